"""Sampling rates: what options records announce, and which rate applies to a flow."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from oddflow_plugins.sources.netflow.fields import DataSet, Fields
from oddflow_plugins.sources.netflow.layouts import Integers, Slot
from oddflow_plugins.sources.netflow.sessions import Path, Session

Floats = NDArray[np.float64]

# Each with its lowest number: interface 0 stands for all.
_SCOPES = (
    ("sampler", Slot.SAMPLER, 0),
    ("interface", Slot.INTERFACE_SCOPE, 1),
    ("interface", Slot.IN_INTERFACE, 1),
    ("egress", Slot.OUT_INTERFACE, 1),
    ("template", Slot.TEMPLATE_SCOPE, 1),
)
_PATH = (Slot.SAMPLER, Slot.IN_INTERFACE, Slot.OUT_INTERFACE, Slot.DIRECTION)
_HIGHEST_RATE = 2.0**32
_HIGHEST_TRUE_RATE = 2**24
"""Routers take no higher setting, and most rates pass it when their four bytes are reversed."""
_HIGHEST_USUAL_RATE = 2**16

RateOf = Callable[[str], float | None]
"""From an exporter's address to the rate that the user has set for it."""


def stated_rates(numbers: Integers) -> Floats:
    """The rate that each record states itself, or 0. Those of packets, of time and of flows multiply."""
    stated = numbers[Slot.TAKEN : Slot.FLOWS_SKIPPED + 1]
    if stated.max() <= 0:
        return np.zeros(stated.shape[1])
    taken, skipped, sample, population, probability, *others = stated
    with np.errstate(all="ignore"):
        single = probability.astype(np.uint32).view(np.float32)
        chance = np.where(probability >> 32, probability.view(np.float64), single)
        rates = np.select(
            [(taken > 0) & (skipped > 0), population > 0, probability > 0, skipped == 0],
            [1 + skipped / taken, population / sample.clip(1), 1 / chance, taken > 0],
            taken,  # With no count of skipped packets, an interval can only mean 1 in so many.
        )
        for taken, skipped in (others[:2], others[2:]):
            rates = np.where((taken > 0) & (skipped >= 0), rates.clip(1) * (1 + skipped / taken), rates)
        return np.where((rates >= 1) & (rates <= _HIGHEST_RATE), rates, 0.0)


def announced_rates(numbers: Integers) -> Iterator[tuple[str, float]]:
    """The rates in options records, each with its narrowest scope: "sampler 2", "interface 7", "domain"."""
    for record, rate in zip(numbers.T.tolist(), stated_rates(numbers).tolist(), strict=True):
        if rate:
            scopes = (f"{name} {record[slot]}" for name, slot, least in _SCOPES if record[slot] >= least)
            yield next(scopes, "domain"), rate


@attrs.frozen
class Sampling:
    """Finds each flow's rate. `assumed` is for exporters that announce none, and `forced` overrules all."""

    assumed: RateOf
    forced: RateOf
    caveats: set[str]
    """It adds to these."""

    def rates(
        self, sets: Sequence[DataSet], fields: Fields, sessions: Iterable[Session]
    ) -> tuple[Floats, int]:
        """Each flow's rate, and how many flows seem to be sampled at a rate that is not known."""
        announced, sampled = _announced(sets, fields, sessions)
        stated = stated_rates(fields.numbers)
        rates = np.where(stated > 0, stated, announced)
        addresses = [each.session.address for each in sets]
        exporters = {address: at for at, address in enumerate(dict.fromkeys(addresses))}
        of_flows = fields.spread(list(map(exporters.__getitem__, addresses)))
        assumed, forced = (
            np.array([rate_of(address) or 0.0 for address in exporters])[of_flows]
            for rate_of in (self.assumed, self.forced)
        )
        if (high := (rates > _HIGHEST_USUAL_RATE) & (forced == 0)).any():
            first = int(high.argmax())
            self._doubt(list(exporters)[of_flows[first]], rates[first])
        if (impossible := rates > _HIGHEST_TRUE_RATE).any():
            swapped = np.minimum(rates, 2**32 - 1).astype(np.uint32).byteswap()
            mended = np.where((assumed == 0) & (swapped <= _HIGHEST_USUAL_RATE), swapped, 0)
            rates, sampled = np.where(impossible, mended, rates), sampled | impossible
        rates = np.where(forced > 0, forced, np.where(rates > 0, rates, assumed))
        return np.maximum(rates, 1), int(np.count_nonzero((rates == 0) & sampled))

    def _doubt(self, address: str, rate: float) -> None:
        start = f"{f'Exporter {address}' if address else 'An exporter'} states a sampling rate"
        if rate > _HIGHEST_TRUE_RATE:
            self.caveats.add(
                f"{start} that cannot be true (over 1 in {_HIGHEST_TRUE_RATE:,}). sampling_rate is used if "
                "it is set, and otherwise the rate with its bytes reversed, if that is a usual one."
            )
        else:
            self.caveats.add(
                f"{start} of over 1 in {_HIGHEST_USUAL_RATE:,}. If that is wrong, set override_sampling_rate."
            )


def _announced(
    sets: Sequence[DataSet], fields: Fields, sessions: Iterable[Session]
) -> tuple[Floats, NDArray[np.bool_]]:
    """The rate that headers and options give each flow, or 0; and whether the flow seems to be sampled."""
    announcing: dict[str, list[Session]] = {}
    for session in sessions:
        if session.rates:
            announcing.setdefault(session.address, []).append(session)
    contexts: dict[tuple[Session, int, int], int] = {}
    of_sets = [contexts.setdefault((s.session, s.template, s.sampling), len(contexts)) for s in sets]
    listed, context = list(contexts), fields.spread(of_sets)
    scopes = (scope for own in announcing.values() for session in own for scope in session.rates)
    by_interface = any(scope.startswith(("interface", "egress")) for scope in scopes)

    # Look each combination up once.
    case, examples = context, (np.cumsum(fields.records) - fields.records)[np.unique(of_sets, True)[1]]
    for slot in _PATH if by_interface else _PATH[:1]:
        if (column := fields.numbers[slot]).min() < column.max():
            values, codes = np.unique(column, return_inverse=True)
            _, examples, case = np.unique(case * len(values) + codes, True, True)
    rates, sampled = np.zeros(len(examples)), np.zeros(len(examples), bool)
    for at, row in enumerate(examples):
        session, template, in_header = listed[context[row]]
        path = Path(*fields.numbers[_PATH, row].tolist())
        others = [other for other in announcing.get(session.address, ()) if other is not session]
        rates[at] = in_header or session.rate(path, template) or _from_others(session, path, others) or 0
        # Devices give unsampled flows the sampler 0.
        hinted = session.has_samplers() or (bool(others) and not session.rates)
        sampled[at] = path.sampler > 0 or (path.sampler < 0 and hinted)
    return rates[case], sampled[case]


def _from_others(session: Session, path: Path, others: list[Session]) -> float | None:
    """Some devices announce their samplers in another domain, or all their options from another port."""
    rates = {other.rates.get(f"sampler {path.sampler}") for other in others if other.key != session.key}
    rates |= {other.rate(path, 0) for other in others if other.sends_only_options()}
    rates.discard(None)
    return rates.pop() if len(rates) == 1 else None
