"""The `netflow` source."""

from __future__ import annotations

import functools
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

import oddflow
from oddflow_plugins.sources.netflow.collector import Collector, by_prefix
from oddflow_plugins.sources.netflow.files import sample
from oddflow_plugins.sources.netflow.health import Health

if TYPE_CHECKING:
    from oddflow_plugins.sources.netflow.decoder import Decoder

_BATCH_FLOWS = 2**16


class Netflow(Collector):
    """Collects NetFlow v5 and v9, IPFIX and sFlow on udp://HOST:PORT, or reads them from files and captures.

    Templates, sampling rates and sequence numbers are kept for each exporting process. Data that is ahead of
    its template waits for it. Counters are multiplied by the sampler's rate, running totals become
    increases, traffic exported both in and out counts once, and a biflow becomes a record for each
    direction. Whatever is skipped or lost is counted.

    >>> import io
    >>> message = bytes.fromhex(
    ...     "000a0038 65920080 00000000 00000001"
    ...     "00020014 01000003 00080004 00010004 00220004"  # a template: source, bytes, sampling rate
    ...     "01000014 c0000201 000005dc 00000064 00000000"
    ... )
    >>> (records,) = Netflow().read(oddflow.Input("example", stream=io.BytesIO(message)), oddflow.Request())
    >>> records.frame.select("src_ip", "bytes").row(0)
    ('192.0.2.1', 150000.0)
    """

    gives = "records"
    default_extractor = "traffic"

    sampling_rate: float | dict[str, float] = oddflow.param(
        1.0,
        "N of 1-in-N sampling where none is announced: one number, or one for each address or prefix.",
        ge=1,
    )
    override_sampling_rate: float | dict[str, float] | None = oddflow.param(
        None, "Like `sampling_rate`, but in place of a rate that is announced wrongly.", ge=1
    )
    template_wait: timedelta = oddflow.param(
        timedelta(minutes=2), "How long the collector holds data that is ahead of its template."
    )
    max_exporters: int = oddflow.param(4096, "The most exporters; each domain of one counts.", ge=1)
    max_templates: int = oddflow.param(128, "The most templates in one domain of an exporter.", ge=1)

    def validate(self) -> None:
        super().validate()
        for name in ("sampling_rate", "override_sampling_rate"):
            if isinstance(rates := getattr(self, name), dict):
                by_prefix(name, rates)
                if not all(1 <= rate < math.inf for rate in rates.values()):
                    raise ValueError(f"{name}: each rate must be 1 or more. For 1 in 1000, write 1000.")

    @classmethod
    def recognise(cls, input: oddflow.Input) -> float:
        if input.url is not None:
            return float(input.url.lower().startswith("udp:"))
        return 0.98 * sample(input)[1]  # `sflow-counters` is surer of an input that has nothing else.

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"decoder": self.decoder}

    # Made on first use, because it imports Numba and Polars, and the port must be bound before that.
    @functools.cached_property
    def decoder(self) -> Decoder:
        from oddflow_plugins.sources.netflow.decoder import Decoder

        assumed = None if self.sampling_rate == 1 else self.sampling_rate
        rates = _by_exporter(assumed), _by_exporter(self.override_sampling_rate)
        return Decoder(self.max_exporters, self.max_templates, *rates)

    def read(self, input: oddflow.Input, request: oddflow.Request) -> Iterator[oddflow.Records]:
        if input.url is not None:
            return self._collect(input)
        return (records for records in self._replay(input) if len(records))

    def flush(self) -> list[oddflow.Records]:
        """Data that still waits for its template will never have it."""
        self._give_up(math.inf, final=True)
        return [self._records()]

    def _replay(self, input: oddflow.Input) -> Iterator[oddflow.Records]:
        decoder = self.decoder
        awaited = set(decoder.holding.waiting)
        unnamed = {key: ports for key, ports in decoder.processes.domains.items() if not key[0]}
        for received in self._messages(input):
            if received is not None:
                message, address, port, _ = received
                if unnamed and port in (ports := unnamed.pop((address, message.version, message.domain), {})):
                    ports[port] = ports[port].for_next_file(message)
                decoder.take(*received)
            if received is None or decoder.flows >= _BATCH_FLOWS:
                yield self._records()
        if missing := sorted({key[3] for key in decoder.holding.waiting.keys() - awaited}):
            self.notice(
                f"{input.name}: its data for template {', '.join(map(str, missing[:10]))} waits for a later "
                "input to have the template. Name the file of templates first."
            )

    def _collect(self, input: oddflow.Input) -> Iterator[oddflow.Records]:
        health, published = Health(), 0.0
        for received in self._messages(input):
            decoder = self.decoder
            if received is not None:
                decoder.take(*received)
                if decoder.flows < _BATCH_FLOWS:
                    continue
            now = time.time()
            self._give_up(now - self.template_wait.total_seconds())
            decoder.processes.make_room(now)
            for address, counts in decoder.counts.items():
                health.add(address, counts, now)
            records = self._records()
            if abs(now - published) >= 1:
                self.publish("Exporters", health.rows(decoder.processes, published := now))
            records.arrived = np.datetime64(round(now * 1e6), "us")
            yield records
        self._give_up(math.inf)
        yield self._records()

    def _give_up(self, arrived_before: float, *, final: bool = False) -> None:
        for address, _ in Counter(self.decoder.give_up(arrived_before, final=final)).most_common(3):
            self.notice(
                f"Data from {address or 'a file'} was dropped for want of its template. "
                "Have the exporter send templates every minute."
            )

    def _records(self) -> oddflow.Records:
        decoder = self.decoder
        frame = decoder.frame()
        total = Counter(flows=frame.height)
        for counts in decoder.counts.values():
            total.update(counts)
        del total["records"]
        self._report(total)
        for caveat in sorted(decoder.caveats):
            self.notice(caveat)
        decoder.counts.clear()
        decoder.caveats.clear()
        return oddflow.Records(frame)


def _by_exporter(rate: float | dict[str, float] | None) -> Callable[[str], float | None]:
    return by_prefix("", rate) if isinstance(rate, dict) else lambda _: rate
