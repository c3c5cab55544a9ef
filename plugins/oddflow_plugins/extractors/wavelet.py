"""Wavelet energies of images."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import oddflow


class Wavelet(oddflow.Extractor):
    """Gives the mean energy of each level of an image's 2-D wavelet transform, as columns CAMERA/levelN.

    Level 1 is the finest. A level's energy is the mean square of its horizontal, vertical and diagonal
    detail coefficients, so it changes with how much texture the picture has and hardly with where.
    An incident names its cameras' files, and the report shows them.
    After Ahmed, Oreshkin and Coates, "Machine Learning Approaches to Network Anomaly Detection".

    >>> stripes = np.tile([0.0, 1.0], (8, 4))
    >>> Wavelet(levels=2).transform(oddflow.Images(("north",), [[stripes]])).values.round(3).tolist()
    [[0.333, 0.0]]
    """

    takes = "images"

    levels: int = oddflow.param(
        6, "Levels of the transform; each gives a column for each camera.", ge=1, le=12
    )
    wavelet: str = oddflow.param("haar", "A discrete wavelet, as PyWavelets names it.")

    def start(self, setup: oddflow.Setup) -> None:
        try:
            import pywt
        except ImportError as error:
            raise oddflow.InputError("it needs the `images` extra: pip install '.[images]'.") from error
        if self.wavelet not in pywt.wavelist(kind="discrete"):
            raise oddflow.ManifestError(
                f"wavelet: {self.wavelet!r} is not a discrete wavelet such as haar or db4."
            )

    def transform(self, data: oddflow.Images) -> oddflow.Chunk:
        columns = tuple(
            f"{camera}/level{level + 1}" for camera in data.cameras for level in range(self.levels)
        )
        energies = [[self._energies(picture) for picture in frame] for frame in data.frames]
        values = np.reshape(energies, (len(data), len(columns)))
        if data.files is None:
            return oddflow.Chunk(values, columns)
        channels = {"files": np.array(data.files, str), "cameras": np.array([data.cameras] * len(data), str)}
        return oddflow.Chunk(values, columns, channels=channels)

    def explain(self, evidence: oddflow.Evidence) -> Mapping[str, Any]:
        if (files := evidence.peak.channels.get("files")) is None:
            return {}
        cameras = evidence.peak.channels["cameras"][0].tolist()
        earlier = evidence.before.channels.get("files", files[:0])
        pictures: list[dict[str, Any]] = []
        for camera in dict.fromkeys(
            contributor.column.rpartition("/")[0] for contributor in evidence.contributors
        ):
            if camera in cameras and (file := str(files[0, at := cameras.index(camera)])):
                before = next(filter(None, earlier[::-1, at].tolist()), None)
                pictures.append({"camera": camera, "file": file, "before": before})
        if not pictures:
            return {}
        first, *others = pictures
        also = f"; also {', '.join(other['camera'] for other in others)}" * bool(others)
        summary = f"Camera {first['camera']} looks unusual in {Path(first['file']).name}{also}"
        return {"pictures": pictures, "summary": summary}

    def _energies(self, picture: np.ndarray | None) -> list[float]:
        import pywt

        if picture is None:
            return [np.nan] * self.levels
        with warnings.catch_warnings():
            # A small picture's coarse levels are mostly boundary, but alike in every frame.
            warnings.filterwarnings("ignore", "Level value")
            _, *details = pywt.wavedec2(picture, self.wavelet, level=self.levels)
        return [float(np.mean(np.square(bands), dtype=np.float64)) for bands in reversed(details)]
