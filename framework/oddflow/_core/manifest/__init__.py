"""What a checked manifest holds."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

import attrs

from oddflow._core.answers import Threshold
from oddflow._core.contract.component import Setup, param
from oddflow._core.contract.data import Catalogue
from oddflow._core.contract.messages import Journal
from oddflow._core.parameters import Folders
from oddflow._core.registry import Plugin, Registry

SOURCE = "source"


@attrs.frozen
class Settings:
    """The keys at the top of a manifest."""

    warmup: int = param(288, "Rows to learn from before the first score. Missing rows do not count.", ge=0)
    false_alarm_rate: float = param(0.005, "The share of normal rows that may alarm.", gt=0, le=0.5)
    sensitivity: float = param(1.0, "How readily an incident pages: at 2, half the evidence is enough.", gt=0)
    accept_after: timedelta = param(
        timedelta(days=1), "A change that lasts this long becomes the new normal."
    )
    seed: int = param(0, "The seed of all randomness.", ge=0)
    bin: timedelta | None = param(None, "The width of a bin. Records default to 1m; a table keeps its rows.")
    lateness: timedelta | None = param(None, "How long a bin stays open for records that come out of order.")
    merge_gap: int = param(2, "Alarms with at most this many rows between them are one incident.", ge=0)
    max_series: int | None = param(
        None,
        "New series beyond this many are left out. Default: twice the first rows', at least 10,000.",
        ge=1,
    )
    forget_after: timedelta = param(timedelta(days=7), "A series with no value for this long is dropped.")
    inventory: Path | None = param(
        None, "A CSV file of ports: device, port, and any of description, capacity and group."
    )
    requires: tuple[str, ...] = param((), 'Packages that must be installed, such as "oddflow-pyod>=0.3".')
    disable: tuple[str, ...] = param(
        (), "Plugins to leave unloaded: NAME, DISTRIBUTION or DISTRIBUTION:NAME."
    )


@attrs.frozen
class Nodes:
    """The `[nodes]` table. With none of its keys, a column `NODE/NAME` belongs to `NODE`."""

    key: str | None = param(None, "The field or column whose values are the nodes.")
    pattern: str | None = param(
        None, "A regular expression; its first group, in a column's name, is the node."
    )
    groups: dict[str, tuple[str, ...]] = param(
        {}, "Each node's columns, by name or by a pattern with * and ?."
    )


@attrs.frozen
class StageSpec:
    """One stage: a plugin with its parameters and its inputs."""

    key: str
    """Its place in the manifest, such as `detectors.koad`."""
    name: str
    plugin: Plugin
    parameters: Mapping[str, Any] = attrs.field(repr=False)
    inputs: tuple[str, ...] = (SOURCE,)
    variables: Mapping[str, str] = attrs.Factory(dict)
    """The keys that name a secret's environment variable, as the manifest gives them."""
    implied: bool = False
    """It has no table of its own: the runner adds it to do what the manifest's wiring asks."""

    def build(self, journal: Journal | None = None) -> Any:
        component = self.plugin.target(**self.parameters)
        if journal is not None:
            component._voice = (self.name, journal)
        return component


@attrs.frozen(eq=False)
class NamedSource:
    """One of `[sources.NAME]`."""

    name: str
    manifest: Manifest
    """It has this source and its extractors of records or images, and no more."""
    input: Any
    time: str | None
    label: str | None

    @property
    def key(self) -> str:
        return f"sources.{self.name}"

    @property
    def suffixes(self) -> tuple[str, ...]:
        """What stands after the @ in the names of its columns."""
        return self.name, *(spec.name for spec in self.manifest.extractors)

    @property
    def takes_given_input(self) -> bool:
        source = self.manifest.source
        return self.input is None and (source is None or source.plugin.target.needs_input)


@attrs.frozen
class Manifest:
    name: str
    folders: Folders
    document: Mapping[str, Any] = attrs.field(repr=False)
    """The tables as they were written, with `extends` and overrides applied."""
    registry: Registry
    settings: Settings
    source: StageSpec | None
    extractors: tuple[StageSpec, ...]
    """Each comes after its inputs."""
    detectors: tuple[StageSpec, ...]
    fuser: StageSpec | None
    sinks: tuple[StageSpec, ...]
    """Those that it names. The default ones are added when there is an output folder."""
    nodes: Nodes | None = None
    node_fuser: StageSpec | None = None
    warnings: tuple[str, ...] = ()
    rules: Mapping[str, Any] = attrs.Factory(dict)
    """From `[rules.NAME]`: each is an `oddflow.Rule`, which the layers above read and apply."""
    slots: Mapping[str, StageSpec] = attrs.Factory(dict)
    """A stage for each of `SLOTS`, by its table's name. Empty only if there are no detectors."""
    fusers: tuple[StageSpec, ...] = ()
    """From `[fusers.NAME]`. Each comes after its inputs."""
    sources: tuple[NamedSource, ...] = ()
    """From `[sources.NAME]`. If there are any, `source` joins them."""
    record_detectors: tuple[StageSpec, ...] = ()
    """Those that take records. They make incidents of their own, and are not among the voting `detectors`."""
    unvoting_detectors: tuple[StageSpec, ...] = ()
    """Those that take rows but give only departures. They are not among `detectors` either."""
    catalogue: Catalogue = attrs.field(default=Catalogue(), eq=False, repr=False)
    """Where its stages look descriptions up. Each run gets its own."""
    threshold: type[Threshold] = Threshold
    """For the stages that give only scores. A manifest that is loaded has the shared one."""

    def stages(self) -> Iterator[StageSpec]:
        deciding = (*self.fusers, self.fuser, self.node_fuser, *self.slots.values())
        every = (
            self.source,
            *self.extractors,
            *self.detectors,
            *self.record_detectors,
            *self.unvoting_detectors,
            *deciding,
            *self.sinks,
        )
        return (stage for stage in every if stage is not None)

    @property
    def tracker(self) -> StageSpec | None:
        return self.slots.get("incidents")

    @property
    def deciding(self) -> tuple[str, ...]:
        """The voters that decide: those that `[fuser]` names, or else all that nothing reads."""
        if self.fuser is not None and self.fuser.inputs != (SOURCE,):
            return self.fuser.inputs
        read = {name for spec in self.fusers for name in spec.inputs}
        read |= {spec.name for spec in self.extractors if spec.implied}
        return tuple(spec.name for spec in (*self.detectors, *self.fusers) if spec.name not in read)

    @property
    def voting_detectors(self) -> tuple[str, ...]:
        """Those whose votes reach the decision, directly or through fusers."""
        heard = set(self.deciding)
        for spec in reversed(self.fusers):
            heard.update(spec.inputs if spec.name in heard else ())
        return tuple(spec.name for spec in self.detectors if spec.name in heard)

    @property
    def table_makers(self) -> tuple[StageSpec, ...]:
        """The extractors that turn records or images into rows."""
        return tuple(spec for spec in self.extractors if spec.plugin.target.takes != "rows")

    def setup(self, stage: StageSpec, columns: tuple[str, ...] = ()) -> Setup:
        return Setup(
            name=stage.name,
            columns=columns,
            warmup=self.settings.warmup,
            seed=zlib.crc32(f"{self.settings.seed} {stage.name}".encode()),
            false_alarm_rate=self.settings.false_alarm_rate,
            bin=self.settings.bin,
            key=self.nodes.key if self.nodes else None,
            sensitivity=self.settings.sensitivity,
            accept_after=self.settings.accept_after,
            merge_gap=self.settings.merge_gap,
            series=self.catalogue.series,
            describe=self.catalogue.describe,
        )
