"""From a batch to a new state and events, by the detector that is in force."""
