"""Making a stream's next detector, and putting it in force."""
