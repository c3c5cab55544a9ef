"""Flow records as separated cells: which lines are none, in CSV and in the logs of Zeek and nfdump."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping

import attrs

from oddflow_plugins.formats.delimited import DelimitedReader, Line, Types
from oddflow_plugins.formats.text import SUMMARY, Block, from_line
from oddflow_plugins.sources.flows.layout import Layout, zeek_columns
from oddflow_plugins.sources.flows.pieces import Faults, Piece

_NO_RECORD = re.compile(r'#|```|--(START|END)\s\(|No\smatch(ing|ed)\sflows|\(\d+ rows?\)$|[-=+:\s,;|"]*$')
_NFDUMP_SUMMARY = re.compile(r'[\s,;|"]*Summary[\s,;|"]*$')
_NFDUMP_SUMMARY_LINES = 3
# Rules, comments, and nfdump's closing lines.
_AROUND_ALIGNED = re.compile(
    r"[-=+_|\s]*$|#|```|(Summary|Time window|Total \w+ processed|Sys): |No match\w+ flows"
)


class Delimited(DelimitedReader):
    """`types` says, from a first record, which columns to parse as numbers. The others arrive as text."""

    def __init__(self, layout: Layout, faults: Faults, types: Callable[[Mapping[str, str]], Types]) -> None:
        zeek = layout.form == "zeek"
        super().__init__(layout.columns, layout.separator, quotes=not zeek, null="-" if zeek else None)
        self._layout, self._faults, self._types = layout, faults, types
        self._summary_left = 0
        self._typed = False

    def pieces(self, blocks: Iterable[Block]) -> Iterator[Piece]:
        blocks = from_line(blocks, self._layout.first_record + 1)
        if self._layout.aligned is not None:
            blocks = map(self._with_tabs, blocks)
        while True:
            for rows in self.read(blocks):
                if rows.unended:
                    self._faults.unended(rows.lines[0])
                yield Piece(rows.frame.rechunk(), rows.lines)
            if self.unread is None:
                return
            block = next(self.unread)
            self.columns = zeek_columns(block.data.partition(b"\n")[0].decode())
            blocks = from_line(itertools.chain([block], self.unread), block.first_line + 1)
            self.unread, self._typed = None, False

    def _with_tabs(self, block: Block) -> Block:
        aligned = self._layout.aligned
        assert aligned is not None
        lines = block.data.decode().replace("\xa0", " ").split("\n")[:-1]
        header = " ".join(aligned.names).split()
        rows = (
            "" if _AROUND_ALIGNED.match(line) or line.split() == header else "\t".join(aligned.cells(line))
            for line in lines
        )
        return attrs.evolve(block, data="".join(f"{row}\n" for row in rows).encode())

    def needs_a_look(self, data: bytes) -> bool:
        return not self._typed or bool(self._summary_left) or b"#" in data

    def may_hold_header(self, data: bytes) -> bool:
        return not (name := max(self.columns, key=len)).isdigit() and name.encode() in data

    def is_end(self, line: Line) -> bool:
        return line.text.startswith("#fields")

    def is_row(self, line: Line) -> bool:
        if _NFDUMP_SUMMARY.match(line.text):  # nfdump ends with a little table of totals.
            self._summary_left = _NFDUMP_SUMMARY_LINES
        if self._summary_left:
            self._summary_left -= 1
            return False
        if _NO_RECORD.match(line.text) or self._is_header(line):
            return False
        if line.fault and line.cells and re.match(SUMMARY, line.cells[0]):
            self._faults.summary(line.number)
        elif line.fault and line.unended:
            self._faults.cut_short(line.number)
        elif line.fault:
            self._faults.report(f"line {line.number}: ", line.fault)
        elif not self._typed:
            self.numbers = self._types(dict(zip(self.columns, map(str.strip, line.cells), strict=False)))
            self._typed = True
        return not line.fault

    def _is_header(self, line: Line) -> bool:
        first = line.cells[0].strip('\ufeff "') if line.cells else ""
        if first[:1].isdigit() or (first != self.columns[0] and not self.columns[0].isdigit()):
            return False
        names = [name for name in self.columns if not name.isdigit()]
        cells = dict.fromkeys(cell.strip() for cell in [first, *line.cells[1:]])
        return bool(names) and [cell for cell in cells if cell] == names
