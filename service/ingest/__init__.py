"""From what senders send to the batches and rows that a detector takes."""
