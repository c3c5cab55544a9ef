"""The results of a manifest whose detectors all take records."""

import numpy as np

from oddflow._core.contract.data import Chunk, Floats
from oddflow._core.contract.results import MISSING, OK, Results


def unscored(table: Chunk, labels: Floats | None) -> Results:
    """The table's rows with no scores, so that sinks can still show the traffic."""
    status = np.where(np.isnan(table.values).all(axis=1), MISSING, OK).astype(np.int8)
    blank, calm, none = np.full(len(table), np.nan), np.zeros(len(table), bool), np.empty((len(table), 0))
    first = int(table.rows[0])
    return Results(
        first,
        table.times,
        status,
        blank,
        calm,
        blank,
        (),
        none,
        none.astype(bool),
        none,
        labels=labels,
        table=table,
    )
