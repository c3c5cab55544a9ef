"""How detection is run, apart from the manifest."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs

from oddflow._core.detection.figures import FIGURES, Figure
from oddflow._core.manifest import Manifest

_REFIT_ROWS = 288
_MOST_KEPT_CELLS = 2**22


@attrs.frozen
class DetectionOptions:
    tolerant: bool = False
    """Go on without a detector that fails."""
    resumable: bool = False
    """Its state will be saved, and may be loaded under an edited manifest."""
    figures: tuple[Figure, ...] = FIGURES
    """Those that somebody will ask for."""
    side_by_side: Callable[[list[Any]], list[Any]] = list
    """Starts jobs, and gives for each the function that returns its answer: by default, the job itself."""

    @staticmethod
    def refit_rows(manifest: Manifest) -> int:
        """How many rows a stage is fitted on when it is made anew."""
        return manifest.settings.warmup or _REFIT_ROWS

    def kept(self, manifest: Manifest) -> tuple[int, int]:
        """The most rows, and cells, of each stream that a checkpoint holds for fitting edited stages."""
        return self.refit_rows(manifest) * self.resumable, _MOST_KEPT_CELLS
