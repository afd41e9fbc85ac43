"""One stream's life, as pure functions from a stream and what happens to it to a `Step`."""
