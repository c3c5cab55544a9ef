"""Where the first `oddflow-kafka`, and sinks that were modelled on it, look for the queue."""

from oddflow import DeliveryError, QueuedSink

__all__ = ["DeliveryError", "QueuedSink"]
