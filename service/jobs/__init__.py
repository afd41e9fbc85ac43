"""A worker: the changes that it makes for requests, and its fits, silence alarms and delivery."""
