"""Flow and packet records, as sources give them and extractors take them, and what detectors find in them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np

from oddflow._core.contract.data import EMPTY, Floats, Times
from oddflow._core.contract.results import Contributor, Severity, Subject

if TYPE_CHECKING:
    from datetime import timedelta

    import numpy as np
    import polars as pl


@attrs.define(eq=False)
class Records:
    """A batch of records from a source, in the order of arrival.

    | Column of `frame` | Type | Meaning |
    |---|---|---|
    | `time` | `Datetime("us")`, UTC with no zone attached | Start of the flow, or the packet's time |
    | `end` | the same | End of the flow; optional |
    | `packets`, `bytes` | `Float64` | At the IP layer, multiplied by the sampling rate |
    | `src_ip`, `dst_ip` | `String` | Dotted IPv4, or IPv6 as RFC 5952 writes it |
    | `src_port`, `dst_port`, `protocol` | `Int32` | Protocol numbers as IANA assigns them |
    | `flows` | `Float64` | Optional: how many flows the record stands for, if not one |
    | `exporter` | `String` | Optional |
    | `in_interface`, `out_interface` | `Int64` | Optional |
    | `src_as`, `dst_as` | `Int64` | Optional: AS numbers. Routers give 0 for their own AS, or for no route |
    | `tcp_flags` | `Int32` | Optional: all that were seen, as FIN 1, SYN 2, RST 4, PSH 8, ACK 16, URG 32 |
    | `fragment` | `Boolean` | Optional: whether it is of IP fragments |
    | `label` | `Float64` | Optional; the runner removes it before any extractor |

    Any other column may follow. A value that is not known is null; `time` never is.
    """

    frame: pl.DataFrame
    unit: Literal["flow", "packet"] = "flow"
    arrived: np.datetime64 | None = None
    """From a collector: when the batch was received, in UTC. The runner then re-dates the records of an
    exporter whose clock is wrong."""
    lateness: timedelta | None = None
    """How far back later records may reach, if the format tells. Bins wait so long unless the user says."""

    def __len__(self) -> int:
        return self.frame.height


@attrs.define(eq=False)
class Bins:
    """Binned records. Add `frame` to the open bins, then give a row for each of `closed`."""

    frame: pl.DataFrame
    """The columns of `Records` and `bin`, the bin's start. Either it or `closed` may be empty.

    A flow that spans bins comes in parts, which share its `packets`, `bytes` and `flows`. Packets have no
    column `flows`.
    """
    closed: Times
    """Starts of the bins that can take no more records, in order. Some may have had none."""
    unit: Literal["flow", "packet"] = "flow"
    labels: Floats | None = None
    """One for each closed bin. For the runner: an extractor always finds None."""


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
