"""From the outbox to the sinks: at least once, and in order for each stream and sink."""
