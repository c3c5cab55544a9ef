"""What `oddflow watch` reads: the inputs that turn up at one location, each when it is ready."""

from __future__ import annotations

import os
import re
import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from oddflow._core.contract.messages import InputError
from oddflow._input.following import POLL_SECONDS, GrowingFile, Host, Pipe, is_text
from oddflow._input.inputs import Input
from oddflow._input.position import Mark, Position, is_read

Stamp = tuple[int, int]
"""A file's size and modification time."""

_UNFINISHED = re.compile(r"^\.|\.(tmp|temp|part|partial|crdownload|swp)$|\.current(\.|$)|~$")
_PARTITIONS = re.compile(r"(?:^|/)(y(?:ear)?=\d{4}(?:/[a-z]+=\d\d(?=/))+)")
_SETTLING_SECONDS = 0.3


def piped(location: str, host: Host) -> Iterator[Input]:
    if location == "-":
        yield Input("standard input", stream=Pipe("standard input", host, sys.stdin.fileno()), live=True)
        return
    # A plain `open` would wait for a writer, deaf to a stop.
    with os.fdopen(os.open(location, os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        yield Input(location, stream=Pipe(location, host, pipe.fileno()), live=True)


def one_file(path: Path, host: Host, position: Position) -> Iterator[Input]:
    """The file at this path, then each one that takes its place."""
    while not host.stopping:
        if _stamp(path)[0]:
            for rotated in _rotated_unread(path, position):
                yield from _followed(rotated, host, position, lambda _: True)
            yield from _followed(path, host, position, lambda _: False)
            _await_rewrite(path, host)
        else:
            _pause(host)


class Folder:
    """The files under a folder in order of name, then each that is added or changed.

    The newest is followed as it grows, if it is text. Any other is read once it has stopped changing.
    """

    def __init__(self, path: Path, host: Host, position: Position, ignored: Sequence[Path]) -> None:
        self._path, self._host, self._position = path, host, position
        self._ignored = {folder.resolve() for folder in ignored}
        self._listing: dict[str, Stamp] = {}
        self._changed_at: dict[str, float] = {}
        self._new: list[str] = []
        self._next_listing = 0.0

    def wait_for_any(self) -> None:
        while not (self._host.stopping or self._unread()):
            _pause(self._host)

    def files(self) -> Iterator[Input]:
        while not self._host.stopping:
            unread = self._unread()
            for name in unread:
                path, stamp = self._path / name, self._listing[name]
                if name == unread[-1] and _holds_text(path):
                    stamp = yield from self._follow(name)
                elif self._settled(name):
                    yield Input(str(path), path=path)
                else:
                    break
                if self._host.stopping:
                    return
                self._position.files[name] = stamp
            _pause(self._host)

    def changes(self) -> Iterator[Input]:
        """The whole folder, again after each change: for a source that makes one frame of several files."""
        while not self._host.stopping:
            unread = self._unread()
            if unread and all(map(self._settled, unread)):
                listing = self._listing
                yield Input(str(self._path), path=self._path, live=True)
                if not self._host.stopping:
                    self._position.files = dict(listing)
            _pause(self._host)

    def _follow(self, name: str) -> Generator[Input, None, Stamp]:
        def superseded(at_line_end: bool) -> bool:
            # Only a new file shows that the writer has left this one, and that its last line is whole.
            others = (other for other in self._unread() if other != name)
            return any(at_line_end or other not in self._position.files for other in others)

        stamp = yield from _followed(self._path / name, self._host, self._position, superseded)
        self._next_listing = 0.0
        return stamp

    def _settled(self, name: str) -> bool:
        stamp = self._listing[name]
        still = max(time.time() - stamp[1] / 1e9, time.monotonic() - self._changed_at.get(name, 0))
        return still > _SETTLING_SECONDS and _stamp(self._path / name) == stamp

    def _unread(self) -> list[str]:
        began = time.monotonic()
        if began >= self._next_listing:
            before, self._listing = self._listing, dict(_listed(self._path, self._ignored))
            self._changed_at = {
                name: self._changed_at[name] if before.get(name) == stamp else began
                for name, stamp in self._listing.items()
            }
            read = self._position.files
            for name in read.keys() - self._listing.keys():
                del read[name]
            self._new = [name for name, stamp in self._listing.items() if read.get(name) != stamp]
            self._new.sort(key=natural_order)
            # A large folder is listed less often, so that listing takes at most a tenth of the time.
            self._next_listing = began + 10 * (time.monotonic() - began)
        return [name for name in self._new if self._position.files.get(name) != self._listing[name]]


def _followed(
    path: Path, host: Host, position: Position, superseded: Callable[[bool], bool]
) -> Generator[Input, None, Stamp]:
    """Yields the file as an input, and returns its stamp as of the last read."""
    if host.stopping:
        return 0, 0
    try:
        stream = GrowingFile(path, host, position.heading, superseded)
    except FileNotFoundError:
        return 0, 0
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error
    with stream:
        yield Input(str(path), stream=stream, live=True)
    return stream.stamp


def _await_rewrite(path: Path, host: Host) -> None:
    """A program that saves the whole file anew gets half a second to put back what was there before."""
    for _ in range(5):
        before = _stamp(path)
        _pause(host)
        _pause(host)
        if host.stopping or (before[0] and before == _stamp(path)):
            return


def _rotated_unread(path: Path, position: Position) -> list[Path]:
    """The file last read, if it has been moved aside with more in it, and those moved aside after it."""

    def marks(file: Path) -> tuple[Mark | None, Mark | None]:
        with suppress(OSError, InputError):
            return position.find(Input(str(file), path=file))
        return None, None

    def form(file: Path) -> str:
        return re.sub(r"\d+", "0", file.name.removesuffix(".gz"))

    if not position.marks or marks(path)[0] is position.marks[-1]:
        return []
    siblings = [file for file in path.parent.iterdir() if file.name.startswith(path.stem) and file != path]
    siblings.sort(key=lambda file: _stamp(file)[1])
    for at in reversed(range(len(siblings))):
        old, new = marks(siblings[at])
        if old is position.marks[-1] and new is not None:
            later = [file for file in siblings[at + 1 :] if form(file) == form(siblings[at])]
            return later if is_read(old, new) else [siblings[at], *later]
    return []


def files_under(folder: Path) -> list[Path]:
    """Those that are complete, in the order in which a watch would read them."""
    return [folder / name for name in sorted(dict(_listed(folder, set())), key=natural_order)]


def _listed(path: Path, ignored: set[Path]) -> Iterator[tuple[str, Stamp]]:
    for parent, folders, names in os.walk(path):
        here = Path(parent)
        folders[:] = [name for name in folders if name[0] != "." and (here / name).resolve() not in ignored]
        prefix = "" if here == path else f"{here.relative_to(path)}/"
        for name in names:
            if not _UNFINISHED.search(name) and (stamp := _stamp(here / name))[0]:
                yield prefix + name, stamp


def _holds_text(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return is_text(file.read(4096))
    return False


def _stamp(path: Path) -> Stamp:
    try:
        status = path.stat()
    except OSError:
        return 0, 0
    return status.st_size, status.st_mtime_ns


def natural_order(name: str) -> list[str | int]:
    """Folders such as `y=2024/m=03/d=04/h=10` order the files, whatever stands before them."""
    name = "".join(_PARTITIONS.findall(name)) + name
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", name))]


def _pause(host: Host) -> None:
    time.sleep(POLL_SECONDS)
    host.waited(POLL_SECONDS)
