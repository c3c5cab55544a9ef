"""The hooks. They only register components, by name; data never moves through a hook.

An entry point in the group `oddflow` names either a module that implements hooks, or one class, which is
then registered under the entry point's name. With its kind after it, as in `package:Class [detector]`, a
class is not imported by a search among the other kinds.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pluggy

from oddflow._core.contract.kinds import (
    Calibrator,
    Detector,
    Extractor,
    Follower,
    Fuser,
    Policy,
    Sink,
    Source,
    Tracker,
)

hookspec = pluggy.HookspecMarker("oddflow")
hookimpl = pluggy.HookimplMarker("oddflow")


@hookspec
def oddflow_sources() -> Mapping[str, type[Source]] | None:
    """Sources, by name."""


@hookspec
def oddflow_extractors() -> Mapping[str, type[Extractor]] | None:
    """Feature extractors, by name."""


@hookspec
def oddflow_detectors() -> Mapping[str, type[Detector]] | None:
    """Detectors, by name."""


@hookspec
def oddflow_calibrators() -> Mapping[str, type[Calibrator]] | None:
    """Calibrators, by name."""


@hookspec
def oddflow_fusers() -> Mapping[str, type[Fuser]] | None:
    """Decision fusers, by name."""


@hookspec
def oddflow_followers() -> Mapping[str, type[Follower]] | None:
    """Followers, by name."""


@hookspec
def oddflow_trackers() -> Mapping[str, type[Tracker]] | None:
    """Incident trackers, by name."""


@hookspec
def oddflow_policies() -> Mapping[str, type[Policy]] | None:
    """Policies, by name."""


@hookspec
def oddflow_sinks() -> Mapping[str, type[Sink]] | None:
    """Sinks, by name."""


@hookspec
def oddflow_presets() -> Mapping[str, Path] | None:
    """Manifest files, by name. A file's first comment line describes it."""


@hookspec
def oddflow_defaults() -> Mapping[str, str | Sequence[str]] | None:
    """By kind: the name of the plugin that a manifest gets where it names none. For `sink`, several names."""
