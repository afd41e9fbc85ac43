"""What the service's clock and its operator do to a stream: absence, and maintenance."""
