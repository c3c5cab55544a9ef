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

    Numbers here are IANA's information elements. Counters are the first that a template has of 1 and 2, 231
    and 298, the totals 85 and 86, the outgoing 23 and 24 (171, 172), those of layer 2 (352, 417, 430; 353,
    420, 431), of the transport layer (401, 402) and of multicast (20, 19; 175, 174). Totals and a firewall's
    updates cover the time since the last record, of up to 131,072 flows. Reverse counters (RFC 5103; 232,
    299) make a second record. A record with no counters is one packet if it has a size (224, 190, 312) or
    quotes one (313, 315, 104). It is a fragment by 88 or 197, or as TCP or UDP with both ports 0. It may
    stand for several flows (3, 375). AS numbers are 16 and 17, or else the neighbours' 129 and 128.

    Times are 150 to 157, or else 158 and 159, uptimes (21, 22), an event's time (322 to 325) or the export.
    Until an IPFIX exporter sends its time of booting (160), a set's last flow is taken to end at its export.
    A rate is 34, 50, 305 and 306, 309 and 310, or 311, times sampling by time (307, 308) and of flows (396 to
    399). Selection by hash, chained selectors and the exporter's own losses only get a notice.

    Templates (of up to 512 fields), rates and sequence numbers belong to a process: an address, port, version
    and domain. A new port whose numbers follow another's is the same process, and one that begins with data
    borrows templates. They last until they are replaced or a v9 exporter restarts. Withdrawals count in files
    only (RFC 7011, 8.4). Data waits for its template in at most 16 MiB, as does data with stray bytes until
    the same template comes again. In a file, damage with over 64 KiB after it is an error.

    An sFlow sample's bytes are the IP header's length times the rate. Its `exporter` is the agent's own
    address, while `allow` checks the sender. A discard or several interfaces is interface 0. Stored datagrams
    are dated by their agent's uptime, from 1970.

    Packets and bytes are multiplied by the first rate found: `override_sampling_rate`; the record's or the v5
    header's; the one announced for the flow's sampler, interface, template or domain; that sampler's in
    another domain, or one from a port of the exporter that sends only options; `sampling_rate`. A rate over 1
    in 65,536 gets a notice. One over 1 in 16,777,216 gives way to `sampling_rate`, or else to itself with its
    bytes reversed, if that is a usual one. While an sFlow agent reports drops, or its pool grows over three
    times too fast, each sample stands for the pool's growth (`samples_of_overloaded_agents`). Samples lost on
    their way are not made up for.

    Once a flow is seen both coming in and going out between two interfaces, only the first direction counts
    there, until it has been silent for ten minutes. `repeated_flows`, `flows_exported_twice` and
    `samples_taken_both_ways` count what was counted already. A clock that is over 15 minutes from the arrival
    gets a notice, and one before the year 2000 gives way to the arrival. sFlow is dated by its arrival.

    A capture is read as flows when most packets in its first 64 KiB are exports. Messages end to end, or one
    a line in hexadecimal, name no sender: give each device a run of its own, or they share their templates.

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
