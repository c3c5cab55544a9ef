"""Messages in, frames of flows out."""

import zlib
from collections import Counter, defaultdict
from typing import Any

import numpy as np
import polars as pl

import oddflow
from oddflow_plugins.sources.addresses import address_columns
from oddflow_plugins.sources.netflow import sflow
from oddflow_plugins.sources.netflow.fields import DataSet, Fields, records_in
from oddflow_plugins.sources.netflow.flows import SCHEMA, flow_frame
from oddflow_plugins.sources.netflow.holding import Held, Holding, Key
from oddflow_plugins.sources.netflow.layouts import Layout, Slot, Trait, layout_of
from oddflow_plugins.sources.netflow.messages import FIRST_DATA_SET, IPFIX, SFLOW, V5, V9, Malformed, Message
from oddflow_plugins.sources.netflow.processes import Processes, split_by_port
from oddflow_plugins.sources.netflow.repeats import Directions, LongFlows
from oddflow_plugins.sources.netflow.sampling import RateOf, Sampling, announced_rates
from oddflow_plugins.sources.netflow.sections import read_packets
from oddflow_plugins.sources.netflow.sessions import Session
from oddflow_plugins.sources.netflow.templates import TEMPLATE_SETS, V5_TEMPLATE, parse_templates
from oddflow_plugins.sources.netflow.times import flow_times

_MOST_RELEASED_FLOWS = 2**19
_LONGEST_WAIT = 86_400 * 10**6
"""In microseconds: no exporter keeps a flow that has ended for as long."""
_FAR_FROM_EXPORT = (
    "Some flows end over a day before or after their export, and are counted at those times. Check the "
    "exporter's clock."
)
_UNSENT = "An exporter says that it has ignored packets or not sent flows (elements 164 to 168)."
_UNAPPLIED_SELECTION = (
    "An exporter says that it selects only part of what it observes (elements 318 and 319, or 394 and 395), "
    "but has announced no rate. Set sampling_rate."
)
_UNLIKE_OUTGOING = (
    "Some flows have outgoing counters (elements 23 and 24) that differ from the incoming ones. They are "
    "taken for the same traffic, and are not added. If they are the reverse direction, as nProbe's can be, "
    "have each direction exported as a flow."
)


class Decoder(oddflow.Stateful):
    """Notes each message's data sets, and decodes them together. Its state is whole after `frame`.

    `assumed_rate` gives the sampling rate of an exporter that has announced none, and `forced_rate` that of
    one whose announcement is wrong.
    """

    state_version = 2

    def __init__(
        self, most_domains: int, most_templates: int, assumed_rate: RateOf, forced_rate: RateOf
    ) -> None:
        self._most_templates = most_templates
        self.processes = Processes(most_domains)
        self.holding = Holding()
        self.long_flows = LongFlows()
        self.directions = Directions()
        self.samplers = sflow.Samplers()
        self.counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        """By exporter, or else under "". For the caller to take and clear, like `caveats`."""
        self.caveats: set[str] = set()
        """Why the counts may not be what the user expects."""
        self._sampling = Sampling(assumed_rate, forced_rate, self.caveats)
        self.flows = 0
        """How many wait for `frame`."""
        self._sets: list[DataSet] = []
        self._frames: list[pl.DataFrame] = []

    def get_state(self) -> dict[str, Any]:
        saved = ("processes", "holding", "long_flows", "directions", "samplers")
        return {name: vars(self)[name] for name in saved}

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        sessions = [each for saved in state.pop("sessions") for each in split_by_port(saved)]
        self.processes.set_state({"sessions": sessions})
        return state

    def take(self, message: Message, address: str, port: int, now: float) -> None:
        """Take one message, or none of it if it is malformed."""
        version, sets, counts = message.version, message.sets, self.counts[address]
        definitions = {}
        try:
            for at, (number, body) in enumerate(sets):
                if number < FIRST_DATA_SET and (version, number) in TEMPLATE_SETS:
                    definitions[at] = parse_templates(version, number, body)
        except Malformed:
            counts["malformed_datagrams"] += 1
            return
        if address:  # It came by UDP, which may reorder, so withdrawals are ignored (RFC 7011, 8.4).
            definitions = {at: [each for each in found if each[1]] for at, found in definitions.items()}
        if (session := self.processes.session(message, address, port, bool(definitions))) is None:
            counts["datagrams_over_max_exporters"] += 1
            return
        session.heard = now
        if session.restarted(message):
            counts["exporter_restarts"] += 1
        if message.counters:
            counts["counter_samples_ignored"] += len(message.counters)

        records: int | None = 0
        flows = 0
        defined: list[int] = []
        for at, (number, body) in enumerate(sets):
            if number >= FIRST_DATA_SET:
                before = self.flows
                found = self._data(session, number, body, message, sure=number in defined)
                if found is None:
                    counts["sets_ahead_of_template"] += 1
                    held = Held(body, session.process, message.exported, message.uptime, now)
                    self._hold((*session.key, number), held)
                records = None if found is None or records is None else records + found
                flows += self.flows - before
            elif at in definitions:
                self._define(session, definitions[at])
                defined += (number for number, _ in definitions[at])
            else:
                counts["sets_of_unknown_kind"] += 1
        session.follow(message.sequence, 1 if version in (V9, SFLOW) else records, flows, counts)

    def frame(self) -> pl.DataFrame:
        """The flows of the messages taken since the last call."""
        self._decode()
        frames, self._frames, self.flows = self._frames, [], 0
        frame = pl.concat(frames, how="diagonal") if frames else pl.DataFrame(schema=SCHEMA)
        return frame.with_columns(pl.col("flows").fill_null(1.0)) if "flows" in frame.columns else frame

    def give_up(self, arrived_before: float, *, final: bool) -> list[str]:
        """Stop holding the older sets. Gives the exporter of each that is lost.

        Two more ways to read a set are tried first. Its templates may come from a port that sends nothing
        else. And if no more messages can come, the template that it does not quite fit must be its own.
        """
        lost = []
        for key, held in self.holding.expire(arrived_before):
            sessions = self.processes.domains.get(key[:3], {}).values()
            session = next((each for each in sessions if each.process == held.port), None)
            lenders = [each for each in sessions if key[3] in each.templates and not each.last_rate]
            if session is not None and lenders and (session.borrows or not session.templates):
                session.borrow(lenders[0])
            if session is None or not self._late(session, key[3], held, sure=final):
                self.counts[key[0]]["sets_without_template"] += 1
                lost.append(key[0])
        return lost

    def _define(self, session: Session, templates: list[tuple[int, str | None]]) -> None:
        for number, template in templates:
            if template is None:
                session.withdraw(number)
                continue
            # Data that came between two like definitions belongs to them.
            known = session.templates.get(number) == template
            surplus = session.define(number, template, self._most_templates)
            self.counts[session.address]["templates_over_max_templates"] += surplus
            key = *session.key, number
            for held in self.holding.release(key, session.process):
                if self.flows > _MOST_RELEASED_FLOWS:
                    self.counts[session.address]["sets_without_template"] += 1
                elif not self._late(session, number, held, sure=known):
                    self._hold(key, held)

    def _hold(self, key: Key, held: Held) -> None:
        self.counts[key[0]]["sets_without_template"] += self.holding.hold(key, held)

    def _late(self, session: Session, number: int, held: Held, *, sure: bool) -> bool:
        header = Message(session.version, session.domain, 0, held.exported, held.uptime, 0, [])
        decoded = self._data(session, number, held.body, header, sure=sure) is not None
        self.counts[session.address]["sets_decoded_late"] += decoded
        return decoded

    def _data(self, session: Session, number: int, body: bytes, header: Message, *, sure: bool) -> int | None:
        """Gives the number of records, or None if there is no template that fits.

        Stray bytes after the last record suggest another template, unless it is `sure` that this is the one.
        """
        if session.version == SFLOW:
            agent, counts = zlib.crc32(session.address.encode(), session.domain), self.counts[session.address]
            for template, rewritten, records in self.samplers.records(body, agent, counts):
                self._note(session, number, rewritten, records, layout_of(template), header)
            return 0
        known = V5_TEMPLATE if session.version == V5 else session.templates.get(number)
        if known is None:
            return None
        layout = layout_of(known)
        records, stray = records_in(body, layout)
        if stray:
            if not records or not (sure or number in session.untidy):
                return None
            session.untidy.add(number)
            self.counts[session.address]["sets_with_stray_bytes"] += 1
        if records and known.startswith("flows") and not (layout.holds_flows or layout.holds_settings):
            self.counts[session.address]["records_without_flows"] += records
        elif records:
            self._note(session, number, body, records, layout, header)
        return records

    def _note(
        self, session: Session, number: int, body: bytes, records: int, layout: Layout, header: Message
    ) -> None:
        data_set = DataSet(
            body,
            records,
            layout,
            session,
            number,
            header.exported,
            header.uptime,
            session.boot,
            header.sampling,
        )
        if layout.caveats:
            self.caveats.update(layout.caveats)
        if layout.holds_flows:
            self._sets.append(data_set)
            self.flows += records
            self.counts[session.address]["records"] += records
            session.last_rate = session.last_rate or 1.0
        elif layout.holds_settings:
            self._settings(data_set)

    def _settings(self, data_set: DataSet) -> None:
        session, numbers = data_set.session, Fields.of([data_set]).numbers
        if session.version == IPFIX and numbers[Slot.BOOT, -1] > 0:
            session.boot = int(numbers[Slot.BOOT, -1])
        for scope, rate in announced_rates(numbers):
            if session.rates.get(scope) != rate and session.has_room_for(scope):
                self._decode()  # Earlier flows keep the earlier rate.
                session.rates[scope] = rate
        if numbers[Slot.UNSENT].max() > 0:
            self.caveats.add(_UNSENT)
        selects = (numbers[Slot.SELECTED] >= 0) & (numbers[Slot.SELECTED] < numbers[Slot.OBSERVED])
        rate_is_set = self._sampling.assumed(session.address) or self._sampling.forced(session.address)
        if selects.any() and not session.rates and not rate_is_set:
            self.caveats.add(_UNAPPLIED_SELECTION)

    def _decode(self) -> None:
        sets, self._sets = self._sets, []
        if not sets:
            return
        fields, counts = Fields.of(sets), self.counts[""]
        numbers, lasts = fields.numbers, np.cumsum(fields.records) - 1
        useless = read_packets(fields, counts)
        if ((numbers[Slot.OUT_BYTES] > 0) & (numbers[Slot.OUT_BYTES] != numbers[Slot.BYTES])).any():
            self.caveats.add(_UNLIKE_OUTGOING)
        start, end, repaired = flow_times(sets, fields)
        if (abs(end - fields.spread([each.exported for each in sets])) > _LONGEST_WAIT).any():
            self.caveats.add(_FAR_FROM_EXPORT)
        rates, unknown = self._sampling.rates(sets, fields, self.processes)
        for each, rate in zip(sets, rates[lasts].tolist(), strict=True):
            each.session.last_rate = rate

        names: dict[str, int] = {}
        codes = fields.spread([names.setdefault(each.session.address, len(names)) for each in sets])
        exporters = np.array([zlib.crc32(name.encode()) for name in names])[codes]
        repeated = np.zeros(len(end), bool)
        if fields.traits[:, Trait.COUNTING].any():
            origins = fields.spread([zlib.crc32(s.session.address.encode(), s.session.domain) for s in sets])
            counting = fields.of_records(Trait.COUNTING)
            repeated = self.long_flows.subtract(numbers, fields.addresses, origins, counting, (start, end))
        numbers[Slot.DIRECTION, useless] = -1
        halves = fields.addresses.view(np.uint64)
        named = np.minimum(*(halves[:, :, 0] | halves[:, :, 1]).T) > 0
        second = self.directions.seconds(numbers, fields.addresses, named, exporters, end)
        sampled = fields.spread([each.session.version == SFLOW for each in sets]) > 0
        counts.update(
            flows_with_repaired_times=repaired,
            flows_with_unknown_sampling=unknown,
            repeated_flows=int(np.count_nonzero(repeated)),
            flows_exported_twice=int(np.count_nonzero(second & ~sampled)),
            samples_taken_both_ways=int(np.count_nonzero(second & sampled)),
        )
        given = address_columns(fields.addresses, fields.lengths).with_columns(
            exporter=pl.Series([name or None for name in names], dtype=pl.String).gather(codes)
        )
        if numbers[Slot.FLOWS].max() > 1:
            given = given.with_columns(flows=numbers[Slot.FLOWS].clip(1).astype(float))
        left_out = useless | repeated | second
        self._frames.append(flow_frame(numbers, (start, end), rates, given, left_out))
