"""Kept for plugins that were written before `oddflow.QueuedSink`."""
