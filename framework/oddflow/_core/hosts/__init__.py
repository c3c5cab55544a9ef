"""Incidents that name hosts, from the detectors that take records."""
