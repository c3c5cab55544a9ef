"""Manifests: reading them, checking them, and what they describe."""

from oddflow._core.manifest.loading import ManifestLike, load_manifest
from oddflow._core.manifest.model import SOURCE, Manifest, Nodes, Settings, StageSpec
from oddflow._core.manifest.wiring import wired_to

__all__ = [
    "SOURCE",
    "Manifest",
    "ManifestLike",
    "Nodes",
    "Settings",
    "StageSpec",
    "load_manifest",
    "wired_to",
]
