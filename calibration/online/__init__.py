"""The self-calibrating detector."""
