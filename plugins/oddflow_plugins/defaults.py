"""The plugins that a manifest gets where it names none."""

import oddflow


@oddflow.hookimpl
def oddflow_defaults() -> dict[str, str | tuple[str, ...]]:
    return {
        "calibrator": "usual-peak",
        "fuser": "n-of-c",
        "follower": "hysteresis",
        "policy": "size",
        "tracker": "series",
        "sink": ("scores", "alerts", "report"),
    }
