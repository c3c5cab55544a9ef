"""What a manifest describes, and the checks of it."""

from oddflow._core.manifest.model import SOURCE, Manifest, Nodes, Settings, StageSpec

__all__ = ["SOURCE", "Manifest", "Nodes", "Settings", "StageSpec"]
