"""What a stream is: its settings, profile, state, history and alarms."""
