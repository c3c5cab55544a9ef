"""The descriptions of a run's series: from their names, the source, columns of speeds, and the inventory."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np

from oddflow._core.columns import Columns
from oddflow._core.contract.data import Catalogue, Chunk, Floats, Series
from oddflow._core.contract.messages import Journal, ManifestError, suggest
from oddflow._core.manifest import Manifest
from oddflow._core.snapshots import Entries, Saved, entry
from oddflow._input.names import series_named
from oddflow._input.series import Rows

_BITS_A_SECOND = {"b/s": 1.0, "kb/s": 1e3, "Mb/s": 1e6, "Gb/s": 1e9, "B/s": 8.0}
_IF_SPEED_OVERFLOW = 2.0**32 - 1
"""What `ifSpeed` reads on any faster port (RFC 2863)."""
_SPARE_DESCRIPTIONS = 10_000
"""Of columns that are not in the table: those that have just left it, or are about to join."""
_HEADER = re.compile(r"(?!#)(?=.*\bdevice\b)(?=.*\bport\b).*[,;\t|]", re.IGNORECASE)
_CAPACITY = re.compile(r"(\d+\.?\d*(?:[eE]\+?\d+)?) ?(?i:([kmgt]?))(?:b(?:ps|/s)?|(?i:bits?(?:/s)?|e))?")


class Port(NamedTuple):
    """A line of the inventory."""

    device: str
    port: str
    description: str
    capacity: float | None
    """In bits a second."""
    group: str


def described(manifest: Manifest, journal: Journal | None = None) -> Manifest:
    """The manifest for one run, whose stages can look descriptions up."""
    return attrs.evolve(manifest, catalogue=Descriptions(manifest, journal or Journal()))


class Descriptions(Catalogue):
    """What the source says of a column replaces what its name does, and the inventory overrides both."""

    def __init__(self, manifest: Manifest, journal: Journal) -> None:
        path, self._bin, self._notice = manifest.settings.inventory, manifest.settings.bin, journal.notice
        self._inventory = read_inventory(path) if path else {}
        self._suffixes = {suffix for source in manifest.sources for suffix in source.suffixes}
        self._supplied: dict[str, Series | str] = {}
        self._speeds: dict[str, float] = {}
        """The latest in each port's column of speeds, in bits a second."""
        self._known: dict[str, Series] = {}
        self._columns: Columns = ()
        self._revision, self._surveyed = 0, -1
        """How often descriptions have changed: by now, and when the columns were last gone through."""
        self._speed_columns: dict[str, tuple[int, float]] = {}
        """For each port that has one: its position, and what 1 is in bits a second."""

    def series(self, column: str) -> Series:
        if (known := self._known.get(column)) is None:
            known = self._known[column] = self._described(self._bare(column))
        return known

    def describe(self, column: str, about: Series | str) -> None:
        if self._supplied.get(column) != about:
            self._supplied.pop(column, None)
            self._supplied[column] = about
            self._changed()

    def follow(self, rows: Rows) -> Iterable[Rows]:
        """The same rows, cut wherever a port's speed changes, so that no row is judged by a later speed."""
        table, _ = rows
        if self._surveyed != self._revision or table.columns is not self._columns:
            self._survey(table.columns)
        return self._cut(*rows) if self._speed_columns and len(table) else (rows,)

    def _cut(self, table: Chunk, labels: Floats | None) -> Iterator[Rows]:
        ports = list(self._speed_columns)
        speeds = table.values[:, self._speed_places]
        # A port that is down has a speed of 0, but keeps its capacity.
        speeds = np.where((speeds > 0) & (speeds != _IF_SPEED_OVERFLOW), speeds * self._speed_units, np.nan)
        before = np.vstack([[self._speeds.get(port, 0.0) for port in ports], speeds])
        latest = np.maximum.accumulate(np.where(np.isnan(before), 0, np.arange(len(before))[:, None]))
        changed = np.isfinite(speeds) & (speeds != np.take_along_axis(before, latest, 0)[:-1])
        for first, end in itertools.pairwise(sorted({0, *np.flatnonzero(changed.any(1)), len(table)})):
            if len(places := np.flatnonzero(changed[first])):
                self._speeds |= {ports[at]: float(speeds[first, at]) for at in places}
                self._changed()
                self._surveyed = self._revision
            yield table[first:end], None if labels is None else labels[first:end]

    def take_inventory(self, other: Descriptions) -> None:
        """After a reload, since the source and the sinks that go on hold this catalogue."""
        self._inventory = other._inventory
        self._changed()

    def save(self) -> Entries:
        if not (self._supplied or self._speeds):
            return {}
        about = [each if isinstance(each, str) else attrs.astuple(each) for each in self._supplied.values()]
        return {"descriptions": entry(columns=list(self._supplied), about=about, speeds=self._speeds)}

    def load(self, entries: Entries) -> None:
        if "descriptions" in entries:
            saved = Saved(entries["descriptions"])
            about = (each if isinstance(each, str) else Series(*each) for each in saved["about"])
            self._supplied, self._speeds = dict(zip(saved["columns"], about, strict=True)), saved["speeds"]
            self._changed()

    def _changed(self) -> None:
        self._known = {}
        self._revision += 1

    def _bare(self, column: str) -> str:
        """Without the name of the source that it was joined from."""
        name, at, suffix = column.rpartition("@")
        return name if at and suffix in self._suffixes else column

    def _described(self, column: str) -> Series:
        about = self._supplied.get(column, column)
        series = series_named(about) if isinstance(about, str) else about
        if (
            isinstance(about, str)
            and about != column
            and not series.port
            and (own := series_named(column)).port
        ):
            # The user has named the column by labels that are not the usual ones.
            series = attrs.evolve(series if series.measure else own, device=own.device, port=own.port)
        listed = self._listed(column, series) if self._inventory else None
        if listed is not None:
            series = attrs.evolve(
                series,
                device=listed.device or series.device,
                port=listed.port,
                measure=series.measure or "traffic" * (_path("", column) in self._inventory),
                description=listed.description or series.description,
                group=listed.group or series.group,
            )
        if series.measure != "traffic" or not series.port:
            return series
        speed = (listed and listed.capacity) or self._speeds.get(_path(series.device, series.port))
        if not speed:
            return series
        unit = series.unit or "b/s"  # Traffic that names no unit is taken to be in that of capacities.
        if unit in ("b", "B") and isinstance(about, Series) and self._bin:  # Sums for a bin.
            speed *= self._bin.total_seconds() / _BITS_A_SECOND[f"{unit}/s"]
            return attrs.evolve(series, capacity=speed)
        if (unit := f"{unit}/s" if unit in ("b", "B") else unit) not in _BITS_A_SECOND:
            return series
        return attrs.evolve(series, unit=unit, capacity=speed / _BITS_A_SECOND[unit])

    def _listed(self, column: str, series: Series) -> Port | None:
        paths = (_path(series.device, series.port), _path("", column), _path("", column.rpartition("/")[0]))
        return next(filter(None, map(self._inventory.get, paths)), None)

    def _survey(self, columns: Columns) -> None:
        if columns == self._columns and self._surveyed == self._revision:
            self._columns = columns
            return
        every = [self.series(column) for column in columns]
        self._known = dict(zip(columns, every, strict=True))
        if self._inventory and not self._columns and columns:
            listed = (self._listed(self._bare(column), series) for column, series in self._known.items())
            if not any(listed):
                self._notice(
                    f"inventory: none of its ports is among the columns, which begin with {columns[0]!r}. "
                    "Spell devices and ports as they are there."
                )
        self._columns, self._surveyed = columns, self._revision
        # Of a port's two columns, `ifHighSpeed` is the one that holds on fast ports.
        speeds = [at for at, series in enumerate(every) if series.measure == "speed" and series.port]
        self._speed_columns = {
            _path(every[at].device, every[at].port): (at, _BITS_A_SECOND.get(every[at].unit, 1.0))
            for at in sorted(speeds, key=lambda at: every[at].unit == "Mb/s")
        }
        self._speed_places = np.array([at for at, _ in self._speed_columns.values()], np.int64)
        self._speed_units = np.array([unit for _, unit in self._speed_columns.values()])
        self._speeds = {port: speed for port, speed in self._speeds.items() if port in self._speed_columns}
        if len(self._supplied) > len(columns) + _SPARE_DESCRIPTIONS:
            present = set(map(self._bare, columns))
            for column in [name for name in self._supplied if name not in present][:-_SPARE_DESCRIPTIONS]:
                del self._supplied[column]


def read_inventory(path: Path) -> dict[str, Port]:
    """A CSV file with the columns `device`, `port`, and any of `description`, `capacity` and `group`."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ManifestError(f"inventory: {path} cannot be read ({error.strerror}).") from error
    try:
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
    # A spreadsheet may put a title above the header.
    lines = io.StringIO(text, newline="").readlines()
    title = next((at for at, line in enumerate(lines) if _HEADER.match(line)), 0)
    heading = "".join(lines[title : title + 1])
    reader = csv.reader(
        lines[title:],
        delimiter=max(",;\t|", key=heading.count),
        skipinitialspace=True,
        strict=True,
    )
    ports: dict[str, Port] = {}
    header: list[str] = []
    try:
        for cells in (list(map(_tidy, line)) for line in reader):
            if not any(cells):
                continue
            if not header:
                header = _header(cells)
                continue
            port = _port(header, cells)
            if ports.setdefault(_path(port.device, port.port), port) != port:
                raise ValueError(f"{port.device} {port.port} is there already, with other values")
    except (ValueError, csv.Error) as error:
        raise ManifestError(
            f"inventory: {path}, line {title + reader.line_num}: {str(error).rstrip('.')}."
        ) from None
    if not ports:
        raise ManifestError(f"inventory: {path} lists no port. It needs the columns device and port.")
    return ports


def _tidy(cell: str) -> str:
    """On one line and without control characters, since it goes into alerts."""
    return re.sub(r"[\x00-\x1f\x7f]", "", " ".join(cell.split()))


def _header(cells: list[str]) -> list[str]:
    """Other columns are the user's own, unless they look like a misspelling."""
    names = [cell.lower() for cell in cells]
    for name in ("device", "port"):
        if name not in names:
            raise ValueError(f"there is no column {name!r}, only {', '.join(map(repr, cells[:10]))}")
    for name in names:
        if name in Port._fields and names.count(name) > 1:
            raise ValueError(f"the column {name!r} is there twice")
        unused = [field for field in Port._fields if field not in names]
        if name not in Port._fields and unused and (hint := suggest(name, unused)).endswith("?"):
            raise ValueError(f"the column {name!r} is unknown; {hint}")
    return names


def _port(header: list[str], cells: list[str]) -> Port:
    if any(cells[len(header) :]):
        raise ValueError(f"it has {len(cells)} cells for {len(header)} columns. Quote text with commas")
    given = dict(zip(header, cells, strict=False))
    device, port, description, capacity, group = (given.get(name, "") for name in Port._fields)
    if not port:
        raise ValueError("it names no port")
    return Port(device, port, description, _bits_a_second(capacity) if capacity else None, group)


def _bits_a_second(text: str) -> float:
    """
    >>> _bits_a_second("10G"), _bits_a_second("2.5 Mb/s"), _bits_a_second("1e9")
    (10000000000.0, 2500000.0, 1000000000.0)
    """
    if not (found := _CAPACITY.fullmatch(text)) or not 0 < float(found[1]) < np.inf:
        raise ValueError(f'the capacity {text!r} is no speed in bits a second, such as "10G" or "500 Mb/s"')
    return float(found[1]) * 1000.0 ** " kmgt".index(found[2].lower() or " ")


def _path(device: str, port: str) -> str:
    return (f"{device}/{port}" if device else port).casefold()
