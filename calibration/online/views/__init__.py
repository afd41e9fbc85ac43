"""What a stream shows of itself, and its export."""
