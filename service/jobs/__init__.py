"""What a worker does besides answering requests: fits, silence alarms and delivery."""
