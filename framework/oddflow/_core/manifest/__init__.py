"""What a manifest describes, and the checks of it."""

from oddflow._core.manifest.model import SOURCE, Manifest, Nodes, Settings, StageSpec
from oddflow._core.manifest.wiring import wired_to

__all__ = ["SOURCE", "Manifest", "Nodes", "Settings", "StageSpec", "wired_to"]
