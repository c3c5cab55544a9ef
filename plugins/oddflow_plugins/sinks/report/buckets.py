"""A series of any length in bounded room, with its peaks kept."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

import oddflow
from oddflow_plugins.maths.columns import places_in

_PICKS = (np.fmax, np.fmin)


class Buckets(oddflow.Stateful):
    """The highest and the lowest known value of each column, in runs of `width` rows.

    When the runs outnumber `most`, neighbours merge and the width doubles. Columns go by name: a new one
    has an unknown past, and one that is no longer given is forgotten. Further layers may follow those two
    in `extremes`: the even ones keep the highest, and the odd ones the lowest.

    >>> buckets = Buckets()
    >>> buckets.add(np.array([[1.0], [9], [2], [np.nan], [4]]), ("load",), most=4)
    >>> buckets.width, buckets.highest.ravel().tolist(), buckets.lowest.ravel().tolist()
    (2, [9.0, 2.0, 4.0], [1.0, 2.0, 4.0])
    """

    def __init__(self) -> None:
        self.width = 1
        self.rows = 0
        self.names: tuple[str, ...] = ()
        self.extremes = np.empty((2, 0, 0))

    def __len__(self) -> int:
        return -(-self.rows // self.width)

    @property
    def highest(self) -> np.ndarray:
        return self.extremes[0, : len(self)]

    @property
    def lowest(self) -> np.ndarray:
        return self.extremes[1, : len(self)]

    def copy(self) -> "Buckets":
        twin = Buckets()
        twin.set_state(self.get_state() | {"extremes": self.extremes[:, : len(self)].copy()})
        return twin

    def add(
        self,
        values: np.ndarray,
        names: tuple[str, ...],
        most: int,
        dtype: DTypeLike = "f8",
        further: Sequence[np.ndarray | None] = (),
    ) -> None:
        """`most` is even. `further` has the rows of each further layer, or None where they are unknown."""
        layers = (values, values, *further)
        while self.rows + len(values) > most * self.width:
            self._double()
        if names != self.names or (len(layers), most) != self.extremes.shape[:2]:
            self._rearrange(names, (len(layers), most, len(names)), dtype)
        head = min(-self.rows % self.width, len(values))
        tail = len(values) - (len(values) - head) % self.width
        for start, end in ((0, head), (head, tail), (tail, len(values))):
            if end > start:
                self._merge(layers, start, end)

    def _rearrange(self, names: tuple[str, ...], shape: tuple[int, int, int], dtype: DTypeLike) -> None:
        sources = places_in(self.names, names)
        old = self.extremes[: shape[0], : len(self)]
        self.names, self.extremes = names, np.full(shape, np.nan, dtype)
        if self.rows:
            self.extremes[: len(old), : len(self), sources >= 0] = old[:, :, sources[sources >= 0]]

    def _merge(self, layers: Sequence[np.ndarray | None], start: int, end: int) -> None:
        """These rows are either whole runs or part of one."""
        first, length = self.rows // self.width, min(self.width, end - start)
        with np.errstate(over="ignore"):
            for at, layer in enumerate(layers):
                if layer is not None:
                    runs, pick = layer[start:end].reshape(-1, length, layer.shape[1]), _PICKS[at % 2]
                    held = self.extremes[at, first : first + len(runs)]
                    pick(held, pick.reduce(runs, axis=1), out=held, casting="same_kind")
        self.rows += end - start

    def _double(self) -> None:
        for at, extreme in enumerate(self.extremes):
            half = len(extreme) // 2
            extreme[:half] = _PICKS[at % 2](extreme[0::2], extreme[1::2])
            extreme[half:] = np.nan
        self.width *= 2
