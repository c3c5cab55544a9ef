"""From a source to the table."""
