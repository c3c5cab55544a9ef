"""The extractors of records: `traffic`, `volume`, `entropy` and `histogram`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import oddflow
from oddflow_plugins.extractors.records.base import RecordExtractor
from oddflow_plugins.extractors.records.leaders import changes

if TYPE_CHECKING:
    from oddflow_plugins.extractors.records.measures import Measure

_FIELDS = ("src_ip", "dst_ip", "src_port", "dst_port")


class Traffic(RecordExtractor):
    """Packets, bytes and flows in each bin, with the entropy and the number of its addresses and ports.

    It is used for records when a manifest names no extractor. A flood shows in the volumes; a scan, which
    is small, in `flows` and in the `_distinct` columns. Entropy is H = -Σ p log2 p, where p is a value's
    share of the bin's packets. An incident lists the addresses and ports that changed most.

    That list is `traffic.changed`. Its `expected` is the median of the 24 bins before. A bin keeps only its
    six leading values of each field, and the sixth stands in for any other, so for a newcomer that is an
    upper bound. Beyond `max_distinct`, further keys become `other` and further values share buckets: totals
    stay exact, but entropies and distinct counts are too low, and a notice says so.

    >>> import polars as pl
    >>> flows = pl.DataFrame(
    ...     {"time": ["2024-05-01 10:00:05", "2024-05-01 10:00:40"], "src_ip": ["10.0.0.1", "10.0.0.2"],
    ...      "dst_ip": "10.0.0.9", "src_port": 40000, "dst_port": 443, "packets": 5, "bytes": 700}
    ... )
    >>> oddflow.features(flows).select("packets", "flows", "src_ip_entropy", "dst_ip_entropy").row(0)
    (10.0, 2.0, 1.0, 0.0)
    """

    def plan(self) -> tuple[Sequence[str], list[Measure]]:
        from oddflow_plugins.extractors.records.measures import Distribution

        names = [f"{field}_{what}" for what in ("entropy", "distinct") for field in _FIELDS]
        measures: list[Measure] = [Distribution(self.max_distinct, field, "packets") for field in _FIELDS]
        return ("packets", "bytes", "flows", *names), measures

    def explain(self, evidence: oddflow.Evidence) -> Mapping[str, Any]:
        return {"changed": changed} if (changed := changes(evidence, _FIELDS)) else {}


class Volume(RecordExtractor):
    """Packets, bytes and flows in each bin, overall or for each key, such as an origin-destination pair.

    A flow that lasts d seconds, s of them in a bin, gives that bin s / d of its packets, of its bytes and
    of one flow. Among packets, the flows are the bin's distinct 5-tuples. With `key = "od"`, followed by
    `unit-norm`, this is the flow vector of the KOAD paper.

    Keys work alike in all extractors of records. `src_net`, `dst_net` and `od` give the name of the longest
    matching prefix, or `outside`; `port` is the lower of the two; `interface` is `EXPORTER|IN_INTERFACE`; a
    field that is not known is `unknown`. The `top` keys by packets in the warm-up get columns, so no row
    appears until it is over. While there is room, a new key gets columns after three bins running with
    records, and loses them after a day with none. An exporter joins at once, and may be absent for a week.
    `other` has the sum of the rest's counts and the mean of their entropies.

    >>> import polars as pl
    >>> flows = pl.DataFrame(
    ...     {"time": "2024-05-01 10:00:05", "src_ip": ["10.1.0.7", "10.2.0.7"], "dst_ip": "10.2.0.9",
    ...      "bytes": [700, 90]}
    ... )
    >>> volume = {"measures": ["bytes"], "prefixes": {"10.1.0.0/16": "oslo", "10.2.0.0/16": "rome"}}
    >>> oddflow.features(flows, {"extractors": {"volume": volume}}).drop("time").row(0, named=True)
    {'oslo>rome/bytes': 700.0, 'rome>rome/bytes': 90.0, 'other/bytes': 0.0}
    """

    measures: tuple[Literal["packets", "bytes", "flows"], ...] = oddflow.param(
        ("packets", "bytes", "flows"), "What to count."
    )

    def validate(self) -> None:
        if not self.measures or len(set(self.measures)) < len(self.measures):
            raise ValueError("measures: name at least one, and each only once.")

    def plan(self) -> tuple[Sequence[str], list[Measure]]:
        return self.measures, []


class Entropy(RecordExtractor):
    """The entropy of fields in each bin, in bits, overall or for each key.

    H = -Σ p log2 p, where p is a value's share of the bin's packets (the column `FIELD_entropy`), flows
    (`FIELD_entropy_by_flows`) or bytes. A scan spreads ports or addresses out and a flood draws them
    together, even where the volume hardly moves. Records in which the field is not known are left out.
    An incident lists the values that changed most.

    >>> import polars as pl
    >>> scan = pl.DataFrame(
    ...     {"time": "2024-05-01 10:00:05", "src_ip": "10.0.0.1", "dst_ip": "10.0.0.9",
    ...      "dst_port": range(1, 9), "packets": 1}
    ... )
    >>> oddflow.features(scan, {"extractors": {"entropy": {"fields": ["dst_ip", "dst_port"]}}}).row(0)[1:]
    (0.0, 3.0)
    """

    fields: tuple[str, ...] = oddflow.param(
        ("src_ip", "dst_ip", "src_port", "dst_port"), "The fields: any that `key` can name."
    )
    weights: tuple[Literal["packets", "bytes", "flows"], ...] = oddflow.param(
        ("packets",), "What the shares are of. A record that does not tell it counts as one."
    )

    def validate(self) -> None:
        for name, values in (("fields", self.fields), ("weights", self.weights)):
            if not values or len(set(values)) < len(values):
                raise ValueError(f"{name}: name at least one, and each only once.")

    def plan(self) -> tuple[Sequence[str], list[Measure]]:
        from oddflow_plugins.extractors.records.measures import Distribution

        measures: list[Measure] = [
            Distribution(self.max_distinct, field, weight) for weight in self.weights for field in self.fields
        ]
        return [measure.names[0] for measure in measures], measures

    def explain(self, evidence: oddflow.Evidence) -> Mapping[str, Any]:
        return {"changed": changed} if (changed := changes(evidence, self.fields)) else {}


class Histogram(RecordExtractor):
    """The packets of each bin, counted by size and by protocol (TCP, UDP, ICMP, other).

    A packet of b bytes is in class min(floor(b / size_step), sizes - 1). The defaults give the 75 + 4
    columns of the ESD paper, which uses `bin = "25ms"`. A flow record's packets all count at its mean size.

    >>> import polars as pl
    >>> flows = pl.DataFrame(
    ...     {"time": "2024-05-01 10:00:05", "src_ip": "10.0.0.1", "dst_ip": "10.0.0.9",
    ...      "protocol": ["tcp", "udp"], "packets": [3, 2], "bytes": [4500, 160]}
    ... )
    >>> histogram = {"sizes": 2, "size_step": 500}
    >>> oddflow.features(flows, {"extractors": {"histogram": histogram}}).drop("time").row(0, named=True)
    {'size_0_499': 2.0, 'size_500_up': 3.0, 'tcp': 3.0, 'udp': 2.0, 'icmp': 0.0, 'other_protocol': 0.0}
    """

    sizes: int = oddflow.param(75, "How many classes of size. The last has no upper end.", ge=1, le=10_000)
    size_step: int = oddflow.param(20, "The width of a class, in bytes at the IP layer.", ge=1)

    def plan(self) -> tuple[Sequence[str], list[Measure]]:
        from oddflow_plugins.extractors.records.measures import Protocols, Sizes

        measures = [Sizes(self.max_distinct, self.sizes, self.size_step), Protocols(self.max_distinct)]
        return [name for measure in measures for name in measure.names], list(measures)
