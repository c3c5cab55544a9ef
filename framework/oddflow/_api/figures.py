"""Matplotlib figures that need no display, and in which users' text stays text."""

from __future__ import annotations

import io
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any


def new_figure(width: float, height: float) -> Any:
    return _figure_class()(figsize=(width, height), layout="constrained")


def legend(parent: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """Matplotlib would drop a label that starts with _, and read one with $ as a formula."""
    texts = parent.legend(handles, ["."] * len(labels), frameon=False, **options).get_texts()
    for text, label in zip(texts, labels, strict=True):
        text.set(text=label if len(label) <= 30 else f"…{label[-29:]}", parse_math=False)


@cache
def _figure_class() -> Any:
    import matplotlib.figure

    class Figure(matplotlib.figure.Figure):
        """A notebook shows it even if pyplot has never been used."""

        def savefig(self, *arguments: Any, **options: Any) -> None:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph")  # A name in a script that the font lacks.
                super().savefig(*arguments, **options)

        def _repr_png_(self) -> bytes:
            self.savefig(picture := io.BytesIO(), format="png")
            return picture.getvalue()

    return Figure
