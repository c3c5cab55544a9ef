"""Folders of still images, one folder for each camera."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

import oddflow

_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
_STAMP = re.compile(r"(?<!\d)(\d{4})-?(\d\d)-?(\d\d)[T_ -]?(\d\d)[-:.]?(\d\d)(?:[-:.]?(\d\d))?(?!\d)")
_EPOCH = datetime(1970, 1, 1)

Frames = dict[Any, dict[str, Path]]
"""Each frame's files by camera, under the frame's time or place."""


class ImageFolders(oddflow.Source):
    """Reads a folder of images from one camera, or a folder that holds one such folder for each camera.

    Pictures make one frame if their names hold the same time (as in 2024-03-01T08-05 or 20240301_080500,
    taken as UTC), or times in the same bin. Without times they are matched by name if the cameras share
    names, and otherwise by place in the order of names. An image that cannot be read counts as missing.

    A camera's first picture in a bin is used, so give `--bin` if the cameras' clocks differ. Among names, 9
    comes before 10. A camera with no picture abstains.
    """

    gives = "images"
    default_extractor = "wavelet"

    @classmethod
    def recognise(cls, input: oddflow.Input) -> float:
        return 0.9 if input.path is not None and input.path.is_dir() and _cameras(input.path) else 0.0

    def read(self, input: oddflow.Input, request: oddflow.Request) -> Iterator[oddflow.Images]:
        cameras = _cameras(input.path) if input.path is not None and input.path.is_dir() else {}
        if not cameras:
            raise oddflow.InputError(
                f"{input.name}: this is not a folder of images, or of folders of images."
            )
        frames = self._by_time(cameras, request.bin) or _by_name(cameras)
        for place in sorted(frames):
            times = np.array([place], "datetime64[us]") if isinstance(place, datetime) else None
            files = [[str(frames[place].get(camera, "")) for camera in cameras]]
            if times is not None and request.after is not None and times[0] <= request.after:
                # The runner drops it, and under `watch` all old frames come again with each new one.
                yield oddflow.Images(tuple(cameras), [[None] * len(cameras)], times, files)
                continue
            pictures = [self._picture(frames[place].get(camera)) for camera in cameras]
            yield oddflow.Images(tuple(cameras), [pictures], times, files)

    def _by_time(self, cameras: dict[str, list[Path]], bin: timedelta | None) -> Frames:
        times = {path: _time_in(path.stem) for paths in cameras.values() for path in paths}
        if untimed := [path for path, time in times.items() if time is None]:
            # A random name can look like a time by chance, but most of them cannot.
            if len(untimed) < len(times) / 2 or bin is not None:
                raise oddflow.InputError(f"{untimed[0]}: there is no time in its name. Rename or remove it.")
            return {}
        frames: Frames = defaultdict(dict)
        for camera, paths in cameras.items():
            for path in paths:
                time = times[path]
                assert time is not None
                frame = frames[time if bin is None else time - (time - _EPOCH) % bin]
                if frame.setdefault(camera, path) != path:
                    self.count("further_images_in_a_frame_skipped")
        if len(cameras) > 1 and sum(map(len, frames.values())) < 1.2 * len(frames):
            self.notice("the cameras' times seldom agree, so they vote in different frames. Give --bin.")
        return frames

    def _picture(self, path: Path | None) -> np.ndarray | None:
        try:
            from PIL import Image
        except ImportError as error:
            raise oddflow.InputError("Images need the `images` extra: pip install '.[images]'.") from error
        if path is None:
            return None
        try:
            with Image.open(path) as image:
                if image.mode.startswith("I"):
                    return np.asarray(image, np.float32) / 65535
                return np.asarray(image.convert("L"), np.float32) / 255
        except Exception as error:  # Each of Pillow's decoders has exceptions of its own.
            self.count("unreadable_images")
            self.notice(f"{path} cannot be read ({type(error).__name__}) and counts as missing.")
            return None


def _cameras(folder: Path) -> dict[str, list[Path]]:
    folders = sorted(
        (path for path in folder.iterdir() if path.is_dir() and path.name[0] != "."), key=_natural
    )
    found = {
        camera.resolve().name if camera is folder else camera.name: _images(camera)
        for camera in (folder, *folders)
    }
    return {camera: paths for camera, paths in found.items() if paths}


def _images(folder: Path) -> list[Path]:
    paths = (path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES and path.name[0] != ".")
    return sorted(paths, key=_natural)


def _natural(path: Path) -> list[tuple[int, str]]:
    """Puts 9.jpg before 10.jpg."""
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", path.name)]


def _time_in(name: str) -> datetime | None:
    if match := _STAMP.search(name):
        year, month, day, hour, minute, second = (int(part or 0) for part in match.groups())
        try:
            return datetime(year, month, day, hour, minute, second) if 1970 <= year < 2200 else None
        except ValueError:
            return None
    return None


def _unprefixed(stem: str, camera: str) -> str:
    """In the folder `1`, `1_17` is frame `_17`, but `17` and `1` are themselves."""
    rest = stem.removeprefix(camera)
    return stem if not rest or (camera.isdecimal() and rest[0].isdecimal()) else rest


def _by_name(cameras: dict[str, list[Path]]) -> Frames:
    stems = {camera: [_unprefixed(path.stem, camera) for path in paths] for camera, paths in cameras.items()}
    names = sorted(
        {stem for some in stems.values() for stem in some}, key=lambda stem: _natural(Path(f"_{stem}"))
    )
    distinct = all(len(set(some)) == len(some) for some in stems.values())
    shared = distinct and len(names) < sum(map(len, stems.values()))
    places = {name: at for at, name in enumerate(names)}
    frames: Frames = defaultdict(dict)
    for camera, paths in cameras.items():
        for at, (stem, path) in enumerate(zip(stems[camera], paths, strict=True)):
            frames[places[stem] if shared else at][camera] = path
    return frames
