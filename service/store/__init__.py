"""The only code that knows Redis: its keys, the stored format and the embedded server."""
