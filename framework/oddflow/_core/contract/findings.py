"""What a detector that takes records may give."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from oddflow._core.contract.data import EMPTY
from oddflow._core.contract.results import Contributor, Severity, Subject

if TYPE_CHECKING:
    import polars as pl


@attrs.frozen
class Finding:
    """Something that a detector of records has seen a host do or suffer.

    Give one as soon as it is known, and more while it goes on. The default tracker makes one incident of the
    findings that have the same first subject or the same subjects, and words it like the strongest of them. A
    finding about a prefix takes in those within it that have its `kind` and `family`.
    """

    record: int
    """The position, in this batch, of the record that made it known."""
    subjects: Sequence[Subject]
    """The hosts that it is about, the main one first. Ports may follow."""
    summary: str
    kind: str = "anomaly"
    score: float = 1.0
    """Higher is stronger."""
    severity: Severity = "warning"
    start: np.datetime64 | None = None
    """When it began, if that was before `end`."""
    end: np.datetime64 | None = None
    """When it was last seen, if not at the record's time."""
    quiet: timedelta = timedelta(minutes=5)
    """Its incident closes after this long with no further finding."""
    contributors: Sequence[Contributor] = ()
    details: Mapping[str, Any] = EMPTY
    """JSON values for the incident's `details`."""
    family: str = ""
    """What sets it apart from others of its kind, such as a flood's vector."""
    sample: Callable[[], pl.DataFrame] | None = attrs.field(default=None, eq=False)
    """Gives some of the records that show it, with a column `weight` that makes their amounts add up to a
    second's. It is called, if at all, before the next batch."""
