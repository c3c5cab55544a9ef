"""Checkpoints: their schema, their migrations and their store."""
