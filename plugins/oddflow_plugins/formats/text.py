"""From an input's bytes, however they were saved, to UTF-8 blocks of whole lines, and from a line to cells.

`blocks` is for reading, and `head_text` for recognising a format. Nothing here imports a heavy library.
"""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import attrs
import numpy as np

import oddflow

LONGEST_LINE = 16 * 2**20
BLOCK_BYTES = 4 * 2**20

# UTF-32's marks come first, because one of them begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = bytes(range(256)).decode("cp1252", "replace")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1e]")

MOST_REPEATED_BYTES = 64 * 2**20
# A line that says anything new takes a good part of a compressed byte.
MOST_LINES_A_STORED_BYTE = 32

_SPARE_LINES = 2**20
_LONGEST_PERIOD = 2**16

SPACES = " "
"""As a separator: any run of them."""
SUMMARY = (
    r"(?i)^\s*((grand |sub)?totals?|sums?|summe|gesamt|mean|averages?|avg|min(imum)?|max(imum)?)"
    r"( \(of \d+ values\))?:?\s*$"
)
"""The first cell of a row that sums up the others."""

_WIDE_GAP = re.compile("  +")
_WORD = re.compile(rb'"[^"]*"(?=\s|$)|\S+')
_BEFORE_CLOCK = re.compile(rb"\t(?=\d\d?:\d\d)(?:(?<=[-/.]\d\d\t)|(?<=[-/.]\d{4}\t))")


@attrs.frozen
class Block:
    """One or more whole lines of valid UTF-8, each ending in a line feed. Empty lines are kept.

    Polars takes bytes that begin like a zlib stream (`x^`) for one, so put a header line before them.
    """

    data: bytes
    first_line: int
    """The number of its first line in the input, from 1."""
    lines: int
    unended: bool = False
    """True if this is the input's last line alone, and had no line end: it may have been cut short."""

    def from_line(self, line: int) -> Block:
        skip = max(0, line - self.first_line)
        return Block(
            self.data.split(b"\n", skip)[-1], self.first_line + skip, self.lines - skip, self.unended
        )

    def halves(self) -> tuple[Block, Block]:
        """Of a block of several lines."""
        cut = self.data.rfind(b"\n", 0, len(self.data) // 2) + 1 or self.data.index(b"\n") + 1
        first = Block(self.data[:cut], self.first_line, count_byte(self.data[:cut], b"\n"))
        return first, Block(self.data[cut:], self.first_line + first.lines, self.lines - first.lines)


def from_line(blocks: Iterable[Block], line: int) -> Iterator[Block]:
    """Without the lines before this one."""
    return (block.from_line(line) for block in blocks if block.first_line + block.lines > line)


def head_text(input: oddflow.Input) -> str | None:
    """The start of the input as text with line feeds, or None if it is binary. The last line may be cut."""
    text = input.head.decode(_marked_encoding(input.head) or "utf-8", "replace").removeprefix("\ufeff")
    start = text[:4096]
    if len(_CONTROL.findall(start)) > len(start) / 100:
        return None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def check_encoding(encoding: str | None) -> None:
    """For a source's `validate`, if it has the parameter `encoding`."""
    try:
        b"    ".decode(encoding or "utf-8", "ignore")
    except (LookupError, ValueError) as error:
        raise ValueError(f'encoding: {encoding!r} is unknown. Give a name such as "cp1250".') from error


def blocks(
    input: oddflow.Input,
    notice: Callable[[str], None],
    *,
    encoding: str | None = None,
    size: int | None = None,
) -> Iterator[Block]:
    """The input's lines, about `size` bytes at a time; on a live input, as soon as each is whole.

    A byte-order mark, or the zero bytes of UTF-16, decide the encoding; then `encoding` does. With neither,
    a byte that is not UTF-8 is read as Windows-1252, and `notice` is told. A line longer than
    `LONGEST_LINE` is an `InputError`; on a live input it arrives empty, and `notice` is told.

    >>> import io
    >>> saved = oddflow.Input("a.csv", stream=io.BytesIO("a\\r\\nb\\rc".encode("utf-16")))
    >>> [(block.first_line, block.data, block.unended) for block in blocks(saved, print)]
    [(1, b'a\\nb\\n', False), (3, b'c\\n', True)]
    """
    line, rest, overlong = 1, b"", False

    def block(data: bytes, unended: bool = False) -> Block:
        if line == 1:
            data = data.removeprefix(codecs.BOM_UTF8)
        if not data.isascii():
            data = _as_utf8(data, input.name, notice)
        return Block(data, line, count_byte(data, b"\n"), unended)

    for piece in _pieces(input, encoding, size or BLOCK_BYTES):
        first_end = piece.find(b"\n")
        if overlong or len(rest) + (len(piece) if first_end < 0 else first_end) > LONGEST_LINE:
            fault = f"is longer than {LONGEST_LINE // 2**20} MiB, which is the limit"
            if not input.live:
                raise oddflow.InputError(f"{input.name}: line {line} {fault}. Check that it is a text table.")
            notice(f"{input.name}: a line {fault}. It is skipped.")
            rest, overlong = b"", first_end < 0
            piece = b"" if overlong else piece[first_end:]
        if not (end := piece.rfind(b"\n") + 1):
            rest += piece
            continue
        whole, rest = block(rest + memoryview(piece)[:end]), piece[end:]
        line += whole.lines
        yield whole
    # DOS programs end a file with Ctrl-Z.
    if rest := rest.removesuffix(b"\x1a"):
        yield block(rest + b"\n", unended=True)


def characters(
    input: oddflow.Input, notice: Callable[[str], None], encoding: str | None, size: int
) -> Iterator[str]:
    """Like `blocks`, for text whose lines may be of any length: it is cut anywhere."""
    for text in codecs.iterdecode(_pieces(input, encoding, size), "utf-8", "surrogateescape"):
        yield _without_stray_bytes(text, input.name, notice) if _STRAY_BYTE.search(text) else text


def _pieces(input: oddflow.Input, encoding: str | None, size: int) -> Iterator[bytes]:
    """The text with line feeds, cut anywhere. It is UTF-8 if a mark or `encoding` says what it was."""
    text = _with_line_feeds(_decoded(input, encoding, size))
    return without_filler(input, text) if input.compressed else text


def count_byte(data: bytes, byte: bytes) -> int:
    """Like `data.count(byte)`, and several times faster on a large block."""
    codes, step = np.frombuffer(data, np.uint8), 2**16  # Small steps stay in the cache.
    return sum(int(np.count_nonzero(codes[at : at + step] == byte[0])) for at in range(0, len(codes), step))


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:512:2], head[1:512:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.7 * len(high) and not low.count(0):
            return encoding
    return None


def _decoded(input: oddflow.Input, encoding: str | None, size: int) -> Iterator[bytes]:
    marked = _marked_encoding(input.head)
    encoding = marked or encoding
    errors = "replace" if input.live else "strict"
    decoder = None if encoding is None else codecs.getincrementaldecoder(encoding)(errors)
    with input.open() as file:
        read = file.read1 if input.live else file.read
        try:
            while piece := read(size):
                yield piece if decoder is None else decoder.decode(piece).encode()
            if decoder is not None:
                yield decoder.decode(b"", final=True).encode()
        except UnicodeError as error:
            remedy = "It is damaged or cut short: save it again" if marked else "Correct `source.encoding`"
            raise oddflow.InputError(f"{input.name}: it is not valid {encoding} text. {remedy}.") from error


def _with_line_feeds(pieces: Iterator[bytes]) -> Iterator[bytes]:
    after_return = False
    for piece in filter(None, pieces):
        skip, after_return = after_return, piece.endswith(b"\r")
        if skip:
            piece = piece.removeprefix(b"\n")
        yield piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece


def _as_utf8(data: bytes, name: str, notice: Callable[[str], None]) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError:
        return _without_stray_bytes(data.decode(errors="surrogateescape"), name, notice).encode()
    return data


def _without_stray_bytes(text: str, name: str, notice: Callable[[str], None]) -> str:
    notice(
        f"{name}: it is not UTF-8, so it is read as Windows-1252. If names look wrong, set `source.encoding`."
    )
    return _STRAY_BYTE.sub(lambda byte: _WINDOWS_1252[ord(byte[0]) - 0xDC00], text)


def without_filler(input: oddflow.Input, pieces: Iterator[bytes]) -> Iterator[bytes]:
    """The same pieces, unless they are compressed text that is nothing but filler.

    `Input` limits how far bytes may expand, but a reader would take minutes over the rows up to that limit.
    Those that only repeat themselves are held back until something else follows.
    """
    held: list[bytes] = []
    spare, position = _SPARE_LINES, 0
    for piece in pieces:
        earned, position = MOST_LINES_A_STORED_BYTE * (input.position - position), input.position
        spare = min(spare + earned - piece.count(b"\n"), 8 * _SPARE_LINES)
        held.append(piece)
        if spare < 0:
            raise _refusal(input, f"{MOST_LINES_A_STORED_BYTE} lines for each stored byte")
        if input.live or not _ends_in_repeats(piece):
            yield from held
            held = []
        elif sum(map(len, held)) > MOST_REPEATED_BYTES:
            raise _refusal(input, f"{MOST_REPEATED_BYTES // 2**20} MiB of the same text over and over")
    yield from held


def _ends_in_repeats(piece: bytes) -> bool:
    end = piece[-4 * _LONGEST_PERIOD :]
    period = end.find(end[:_LONGEST_PERIOD], 1)
    return period > 0 and end[period:] == end[:-period]


def _refusal(input: oddflow.Input, limit: str) -> oddflow.InputError:
    return oddflow.InputError(
        f"{input.name}: it expands to more than {limit}, which is the limit. "
        "If that is right, unpack it first."
    )


def cells_of(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def separator_of(header: str) -> str:
    """Of a line that is known to be a header: a spreadsheet may have saved it with another."""
    return max(",;\t|", key=lambda separator: len(cells_of(header, separator)))


def spaces_to_tabs(data: bytes, joins_clock: bool = True) -> bytes:
    """Runs of spaces become one tab, except within quotes and between a date and its time of day."""
    words = _WORD.findall if b'"' in data else bytes.split
    data = b"\n".join(b"\t".join(words(line)) for line in data.split(b"\n"))
    return _BEFORE_CLOCK.sub(b" ", data) if joins_clock else data


@attrs.frozen
class Alignment:
    """Columns that are lined up with spaces, so that a cell may hold a space or be empty.

    >>> lines = ["link   In Octets  Out", "Gi 0/1        12    7", "Gi 0/2              8"]
    >>> list(map(Alignment.of(lines[0], lines[1:], str.isdigit).cells, lines))
    [['link', 'In Octets', 'Out'], ['Gi 0/1', '12', '7'], ['Gi 0/2', '', '8']]
    """

    spans: tuple[tuple[int, int], ...]
    """Where each column starts and ends, in characters."""
    plain: bool = False
    """Whether runs of spaces part the cells, so that places matter only in a row that has an empty one."""

    @staticmethod
    def of(header: str, rows: Sequence[str], is_value: Callable[[str], bool]) -> Alignment | None:
        """None unless blank strips run between the columns of all these lines.

        `is_value` knows a number or a date, which may hold a space.
        """
        width = max(map(len, (header, *rows)))
        filled = np.array([line.ljust(width) for line in (header, *rows)]).view(np.uint32) != ord(" ")
        named, used = filled[:width], filled[width:].reshape(-1, width).any(axis=0)

        def belong_together(left: slice, right: slice) -> bool:
            if not used[right].any():
                return bool(named[left.stop - 1])
            row = next((row for row in rows if row[left].strip() and row[right].strip()), "")
            first, second = row[left].strip(), row[right].strip()
            if is_value(first):
                return is_value(f"{first} {second}") and not is_value(second)
            return not all(named[part].any() and used[part].any() for part in (left, right))

        spans: list[tuple[int, int]] = []
        for start, end in np.flatnonzero(np.diff(named | used, prepend=0, append=0)).reshape(-1, 2).tolist():
            if spans and start - spans[-1][1] == 1 and belong_together(slice(*spans[-1]), slice(start, end)):
                start = spans.pop()[0]
            spans.append((start, end))
        if len(spans) < 2 or not all(named[start:end].any() for start, end in spans[1:]):
            return None
        if any("  " in line[start:end].strip() for line in (header, *rows) for start, end in spans):
            return None
        return Alignment(tuple(spans))

    def cells(self, line: str) -> list[str]:
        """A line that is out of alignment is parted at its spaces."""
        if len(apart := _WIDE_GAP.split(line.strip())) == len(self.spans):
            return apart
        cells = [""] * len(self.spans)
        for word in re.finditer(r"\S+", line):
            over = [
                at for at, (start, end) in enumerate(self.spans) if start < word.end() and word.start() < end
            ]
            if len(over) != 1 or (cells[over[0]] and line[word.start() - 2] == " "):
                return spaces_to_tabs(line.encode()).decode().split("\t")
            cells[over[0]] += f" {word[0]}"
        return [cell.strip() for cell in cells]

    def to_tabs(self, data: bytes) -> bytes:
        parted, tabs = spaces_to_tabs(data) if self.plain else data, len(self.spans) - 1
        if self.plain and count_byte(parted, b"\t") == tabs * count_byte(parted, b"\n"):
            return parted
        lines = parted.decode().split("\n")
        for at, line in enumerate(data.decode().split("\n")):
            short_row = lines[at].count("\t") < tabs and lines[at][:1].isdigit()
            if line.strip() and (short_row or not self.plain):
                lines[at] = "\t".join(self.cells(line))
        return "\n".join(lines).encode()
