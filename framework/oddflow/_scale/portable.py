"""A manifest in a form that can be sent to another process and checked again there."""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from typing import Any

import attrs

from oddflow._core.contract.errors import ManifestError
from oddflow._core.manifest.model import SOURCE, Manifest
from oddflow._core.manifest.wiring import wired_to
from oddflow._core.parameters import Folders
from oddflow._input.manifests.loading import parse_manifest

# A worker is sent the same manifest with every step of a run.
_latest: dict[str, Manifest] = {}


@attrs.frozen
class Portable:
    name: str
    folders: Folders
    document: Mapping[str, Any]
    versions: Mapping[str, str]
    token: str

    @staticmethod
    def of(manifest: Manifest) -> Portable:
        """Sinks stay behind: they run where the command does."""
        document = {key: value for key, value in manifest.document.items() if key != "sinks"}
        if manifest.source is not None and not manifest.sources:
            document[SOURCE] = {"use": manifest.source.plugin.name, **document.get(SOURCE, {})}
        versions = {spec.key: spec.plugin.version for spec in manifest.stages()}
        return Portable(manifest.name, manifest.folders, document, versions, uuid.uuid4().hex)

    def load(self) -> Manifest:
        if (manifest := _latest.get(self.token)) is not None:
            return manifest
        try:
            manifest = parse_manifest(self.name, self.folders, self.document)
            if manifest.source is not None:
                manifest = wired_to(manifest, manifest.source)
            for spec in manifest.stages():
                if (sent := self.versions.get(spec.key, spec.plugin.version)) != spec.plugin.version:
                    raise ManifestError(
                        f"{spec.key}: {spec.plugin.distribution} is at {spec.plugin.version}, not {sent}."
                    )
        except ManifestError as error:
            raise ManifestError(
                f"On a worker: {error} Every worker needs the same plugins and files."
            ) from error
        _latest.clear()
        _latest[self.token] = manifest
        return manifest
