"""Bytes to observations. Nothing here guesses in silence: what is ambiguous is refused by name."""
