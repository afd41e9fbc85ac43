"""The page: static files, joined into one document with no build step."""
