"""The ways in which people write a number, its unit or the lack of one, and which an input uses."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from oddflow_plugins.sources.table.context import Context, listed
from oddflow_plugins.sources.table.sheets import Batch, Sheet

_RATES = "(?:ops|req|io|c|rd|wr|evt|msg|rec|rows)/[sm]"
UNIT = (
    r"^[$€£] ?| ?(?:[%$€£]|[kKMGT]?i?(?:[bB]ps|(?:[bB]|bits?|[bB]ytes?|p)(?:/s)?|pps)"
    r"|[mµun]?s|[kKMGT]|dBm?|°C)$"
    rf"| (?:P?i?[bB](?:/s)?|m[bBp]/s|Mil|Bil|Tri|[mkMG]?(?:Hz|W)"
    rf"|(?:min|hour|day|week)s?)$|(?: ?[KMBT])? {_RATES}$"
)

_SECONDS_IN = {"ns": 1e-9, "µs": 1e-6, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "hour": 3600, "day": 86400}
_SECONDS_IN |= {"week": 604800}
_POWERS = {"m": -1, "k": 1, "K": 1, "M": 2, "Mil": 2, "G": 3, "B": 3, "Bil": 3, "T": 4, "Tri": 4, "P": 5}
_PREFIXED = re.compile(r"(Mil|Bil|Tri|[kKMGTP]|B(?= )|m(?=[bBpHW]))(i?) ?(.*)")

_BLANKS = (
    "na n/a n.a. n.a nan -nan null none nil <na> <nil> nat missing undefined \\n u ? . .. ... - -- --- – — ―"
)
_SPREADSHEET_ERRORS = "#n/a #nv #div/0! #value! #ref! #num! #name? #null!"
MISSING = frozenset(["", *_BLANKS.split(), *_SPREADSHEET_ERRORS.split()])

_TYPOGRAPHY = dict(
    zip("０１２３４５６７８９．，－＋−’\u00a0\u202f\u2009", "0123456789.,-+-'   ", strict=True)
)
_TRANSLATION = str.maketrans(_TYPOGRAPHY)
_TRUTH = {"true": "1", "false": "0"}
_OCTET = "(?:25[0-5]|2[0-4][0-9]|1?[0-9]?[0-9])"
_ADDRESS = rf"^{_OCTET}(?:\.{_OCTET}){{3}}$"
# Accountants write -5 as (5) or 5-.
_NEGATIVE = r"^\(([0-9][0-9., ']*)\)$|^([0-9][0-9., ']*)-$"
_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]*)?")


class Unit(NamedTuple):
    base: str
    """Without a prefix; empty for a plain number."""
    factor: float


def unit_of(text: str) -> Unit:
    """What a unit comes to without its prefix.

    >>> unit_of("kb/s"), unit_of("MiB").factor, unit_of("mins")
    (Unit(base='b/s', factor=1000.0), 1048576.0, Unit(base='s', factor=60))
    """
    if seconds := _SECONDS_IN.get(text) or _SECONDS_IN.get(text.removesuffix("s")):
        return Unit("s", seconds)
    if prefixed := _PREFIXED.fullmatch(text):
        return Unit(prefixed[3], (1024.0 if prefixed[2] else 1000.0) ** _POWERS[prefixed[1]])
    return Unit(text, 1.0)


def mixes_prefixes(units: Mapping[int, Counter[str]]) -> bool:
    """Whether any unit comes in two sizes, in one column or in several."""
    sizes = {unit_of(text) for counts in units.values() for text in counts}
    return len(sizes) > len({unit.base for unit in sizes})


def _notation(point: str, group: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+|[1-9][0-9]?(?:,[0-9][0-9])+,[0-9]{{3}}"
    return rf"^[-+]?(?:(?:[0-9]+|{grouped})(?:[{point}][0-9]*)?|[{point}][0-9]+)(?:e[-+]?[0-9]+)?$"


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}
_NUMBER = f"{_NOTATIONS['.']}|{_NOTATIONS[',']}|^[-+]?inf(?:inity)?$"
_NUMBER_PATTERN, _UNIT_PATTERN = re.compile(_NUMBER), re.compile(UNIT)


def is_number(cell: str) -> bool:
    """In any notation, with or without a unit."""
    if _PLAIN.fullmatch(cell):
        return True
    plain = re.sub(_NEGATIVE, r"-\1\2", _UNIT_PATTERN.sub("", cell.translate(_TRANSLATION))).lower()
    return plain in _TRUTH or _NUMBER_PATTERN.match(plain) is not None


class Notation:
    """How one input writes its numbers. `observe` shows it cells, and `settle` picks the decimal mark."""

    def __init__(self, context: Context, separator: str | None) -> None:
        self._context, self._separator = context, separator
        self.decimal: str | None = context.options.decimal
        given = [cell.strip().lower() for cell in context.options.missing]
        self._missing = [*MISSING, *given]
        self._sentinels = (
            pl.Series(given, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls().to_list()
        )
        self._votes: Counter[str] = Counter()
        self._doubtful: str | None = None
        self.units: dict[int, Unit] = {}
        """For each column whose cells have units, the one that its values are given in."""

    @property
    def plain(self) -> bool:
        """Whether a cell that Polars can read as a float is that float."""
        return self.decimal == "." or (self.decimal is None and self._separator != ";")

    @property
    def in_doubt(self) -> bool:
        """Whether the rest of the file is worth a look before `settle`."""
        if self.decimal or self._votes:
            return False
        doubt = self._doubtful is not None and ("," in self._doubtful or self._separator not in (",", None))
        return doubt or not self.plain

    def classify(self, cells: pl.Series) -> tuple[NDArray[np.bool_], NDArray[np.bool_], pl.Series]:
        """Which cells are numbers, which are other text, and each number's unit."""
        floats = cells.cast(pl.Float64, strict=False)
        number, text = (
            floats.is_not_nan().fill_null(False).to_numpy(writable=True),
            np.zeros(len(cells), bool),
        )
        units = pl.repeat(None, len(cells), dtype=pl.String, eager=True)
        if len(odd := (floats.is_null() & cells.is_not_null()).arg_true()):
            tidy, at = _tidy(cells.gather(odd)), odd.to_numpy()
            bare = tidy.str.replace(UNIT, "").str.to_lowercase().replace(_TRUTH)
            absent = tidy.str.to_lowercase().is_in(self._missing)
            found = bare.str.contains(_NUMBER) & ~bare.str.contains(_ADDRESS) & ~absent
            number[at], text[at] = found.to_numpy(), (~found & ~absent).to_numpy()
            units = units.scatter(odd, tidy.str.extract(UNIT, 0).set(~found, None))
        return number, text, units

    def observe(self, cells: pl.Series) -> None:
        if self.decimal is not None:
            return
        marked = _tidy(cells.filter(cells.str.contains("[.,]"))).str.replace(UNIT, "").str.to_lowercase()
        point, comma = (marked.str.contains(_NOTATIONS[mark]) for mark in ".,")
        self._votes += Counter({".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())})
        if self._doubtful is None or "," not in self._doubtful:
            doubtful = marked.filter(point & comma)
            with_comma = doubtful.filter(doubtful.str.contains(",", literal=True))
            self._doubtful = next(iter(with_comma), self._doubtful or next(iter(doubtful), None))

    def settle(self) -> None:
        if self.decimal is None and self._votes:
            self.decimal = self._votes.most_common(1)[0][0]
        elif self.in_doubt and self.plain and self._doubtful and "." in self._doubtful:
            self._context.notice(
                f"the point in {self._doubtful!r} is taken as a decimal point. "
                'If it separates thousands, set `source.decimal` to ",".'
            )

    def parse(self, cells: pl.Series) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """The values, with NaN for a missing cell, and which cells are neither."""
        easy = (
            cells if self.plain else cells.set(cells.str.contains(".", literal=True).fill_null(False), None)
        )
        easy = easy.str.replace(",", ".", literal=True) if self.decimal == "," else easy
        floats = easy.cast(pl.Float64, strict=False)
        values, bad = floats.to_numpy(writable=True), np.zeros(len(cells), bool)
        if len(odd := (floats.is_null() & cells.is_not_null()).arg_true()):
            tidy = _tidy(cells.gather(odd)).str.to_lowercase().replace(_TRUTH)
            absent = tidy.is_in(self._missing)
            floats = self._floats(tidy).set(absent, None)
            values[odd.to_numpy()], bad[odd.to_numpy()] = (
                floats.to_numpy(),
                (floats.is_null() & ~absent).to_numpy(),
            )
        return values, bad

    def without_unit(self, cells: pl.Series, column: int) -> tuple[pl.Series, NDArray[np.float64]]:
        """The cells, and what to multiply each by. A unit of another kind stays, and makes a fault."""
        tidy, wanted = _tidy(cells), self.units[column]
        written = tidy.str.extract(UNIT, 0).str.strip_chars().fill_null("")
        units = {text: unit_of(text) for text in written.unique()}
        factors = {
            text: unit.factor / wanted.factor
            for text, unit in units.items()
            if text and unit.base == wanted.base
        }
        bare = tidy.str.replace(UNIT, "").zip_with(written.is_in([*factors]), tidy)
        return bare, written.replace_strict(
            {"": 1.0, **factors}, default=1.0, return_dtype=pl.Float64
        ).to_numpy()

    def blank_sentinels(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.where(np.isin(values, self._sentinels), np.nan, values) if self._sentinels else values

    def fault(self, cell: str) -> str:
        """The end of a message about a cell that `parse` could not read."""
        cell = cell.strip()
        shown, tidy = repr(cell[:60]), cell.translate(_TRANSLATION).lower()
        readable = [mark for mark, notation in _NOTATIONS.items() if re.match(notation, tidy)]
        if len(readable) == 2:
            remedy = 'Set `source.decimal` to "." or ",".'
            return f"{shown} may have a decimal mark or a thousands separator. {remedy}"
        if readable:
            return f"{shown} has another decimal mark than the rest. Correct it, or set `source.decimal`."
        if is_number(cell):
            return f"{shown} has another unit than the rest. Save the numbers in one unit."
        return f"{shown} is not a number. Correct it, or add it to `source.missing` if it means no value."

    def _floats(self, tidy: pl.Series) -> pl.Series:
        mark = self.decimal or "."
        valid = tidy.str.contains(_NOTATIONS[mark]) | tidy.str.contains("^[-+]?inf(inity)?$")
        if self.decimal is None:
            doubtful = tidy.str.contains(_NOTATIONS[","]) & tidy.str.contains("," if self.plain else "[.,]")
            valid &= ~doubtful
        digits = tidy.str.replace_all("[, ']" if mark == "." else "[. ']", "").str.replace(
            ",", ".", literal=True
        )
        return digits.cast(pl.Float64, strict=False).set(~valid, None)


def _tidy(cells: pl.Series) -> pl.Series:
    return cells.str.replace_many(_TYPOGRAPHY).str.strip_chars().str.replace(_NEGATIVE, "-${1}${2}")


class CellCounts:
    """How many cells of each text column are numbers, how many are words, and which units they have."""

    def __init__(self, notation: Notation) -> None:
        self.notation = notation
        self.numbers, self.words = Counter[int](), Counter[int]()
        self.units: defaultdict[int, Counter[str]] = defaultdict(Counter)

    def add(self, batch: Batch, columns: Sequence[int]) -> None:
        if not columns or not (height := batch.frame.height):
            return
        number, word, units = self.notation.classify(batch.joined(columns))
        for counts, mask in ((self.numbers, number), (self.words, word)):
            counts.update(dict(zip(columns, mask.reshape(-1, height).sum(axis=1).tolist(), strict=True)))
        for at in np.unique(units.is_not_null().arg_true().to_numpy() // height).tolist():
            self.units[columns[at]].update(
                dict(units.slice(at * height, height).drop_nulls().value_counts().rows())
            )

    def is_text(self, column: int) -> bool:
        return self.words[column] > self.numbers[column]

    def is_empty(self, column: int) -> bool:
        return not self.words[column] and not self.numbers[column]


def count_cells(sheet: Sheet, sample: Batch, notation: Notation, strings: list[int]) -> CellCounts:
    """A column that starts with numbers is numbers. Any other is judged by all its cells."""
    counts = CellCounts(notation)
    counts.add(sample, strings)
    if unsure := [at for at in strings if counts.is_text(at) or counts.is_empty(at)]:
        for at in unsure:
            del counts.numbers[at], counts.words[at]
        for batch in sheet.ahead(unsure):
            counts.add(batch, unsure)
    return counts


def settle_notation(
    context: Context, sheet: Sheet, sample: Batch, counts: CellCounts, columns: Mapping[int, str]
) -> None:
    """Picks the decimal mark and the units. `columns` are those of values, with their names."""
    notation, dtypes = counts.notation, sample.frame.dtypes
    if strings := [at for at in columns if dtypes[at] == pl.String]:
        notation.observe(sample.joined(strings))
        if notation.in_doubt:
            for batch in sheet.ahead(strings):
                notation.observe(batch.joined(strings))
        notation.settle()
    _settle_units(context, sheet, notation, {at: columns[at] for at in strings if at in counts.units})


def _settle_units(context: Context, sheet: Sheet, notation: Notation, names: Mapping[int, str]) -> None:
    """Prefixes are multiplied out if they differ. A unit that all cells share is only dropped."""
    memory, columns = context.memory, list(names)
    counts = CellCounts(notation)
    for batch in sheet.ahead(columns) if columns else ():
        counts.add(batch, columns)
    written = {
        at: Counter({unit.strip(): count for unit, count in units.items()})
        for at, units in counts.units.items()
        # The K of 1.1K, beside a plain 900, may be 1,000 or 1,024.
        if units.total() >= 0.9 * counts.numbers[at] or not any(unit in "kKMGT" for unit in units)
    }
    if not written:
        return
    if memory.scales_units is None:
        # Grafana picks a prefix for each cell, so its next export will have others.
        grafana = "Time" in sheet.names and any(
            unit.endswith(("/s", "iB")) for units in written.values() for unit in units
        )
        bare = any(
            units.total() < counts.numbers[at] and not unit_of(min(units)).base
            for at, units in written.items()
        )
        memory.scales_units = grafana or bare or mixes_prefixes(written)
    for at, units in written.items():
        unit = unit_of(units.most_common(1)[0][0])
        factor = memory.unit_factors.setdefault(names[at], 1.0 if memory.scales_units else unit.factor)
        notation.units[at] = unit._replace(factor=factor)
    shown = listed([names[at] for at in written])
    if memory.scales_units:
        context.notice(
            f"the prefixes of the units in {shown} are multiplied out: k is 1,000, and Ki is 1,024."
        )
    else:
        context.notice(f"the unit written in the cells of {shown} is dropped; the numbers are not scaled.")
