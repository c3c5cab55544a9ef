"""The plugins that a manifest gets where it names none."""

import oddflow


@oddflow.hookimpl
def oddflow_defaults() -> dict[str, str | tuple[str, ...]]:
    return {
        "fuser": "n-of-c",
        "tracker": "series",
        "sink": ("scores", "alerts", "report"),
    }
