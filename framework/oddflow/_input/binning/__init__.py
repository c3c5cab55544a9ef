"""Records into bins, by event time."""
