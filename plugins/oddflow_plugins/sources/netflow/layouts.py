"""Which of a template's fields matter, and where they go. Elements have IANA's numbers."""

import functools
from enum import IntEnum, auto

import attrs
import numpy as np
from numpy.typing import NDArray

from oddflow_plugins.sources.netflow.templates import (
    INTERFACE_SCOPE,
    LINK_TYPE,
    REVERSE,
    TEMPLATE_SCOPE,
    VARIABLE,
    fields_of,
)
from oddflow_plugins.sources.pcap.links import ETHERNET_LINK, RAW_LINK

Integers = NDArray[np.int64]

# A step of a layout skips its bytes, or takes them as an address, a packet or the number of a `Slot`.
SKIP, SRC_ADDRESS, DST_ADDRESS, SECTION = -1, -2, -3, -4


class Slot(IntEnum):
    """The rows of decoded numbers."""

    SRC_PORT = 0
    DST_PORT = auto()
    PROTOCOL = auto()
    IN_INTERFACE = auto()
    OUT_INTERFACE = auto()
    SRC_AS = auto()
    DST_AS = auto()
    TCP_FLAGS = auto()
    REVERSE_TCP_FLAGS = auto()
    FRAGMENT_OFFSET = auto()
    FRAGMENT_FLAGS = auto()
    PACKETS = auto()
    BYTES = auto()
    REVERSE_PACKETS = auto()
    REVERSE_BYTES = auto()
    OUT_BYTES = auto()
    FLOWS = auto()
    DIRECTION = auto()
    START = auto()
    END = auto()
    DURATION = auto()
    BOOT = auto()
    FLOW_ID = auto()
    SAMPLER = auto()
    TAKEN = auto()
    SKIPPED = auto()
    SAMPLE = auto()
    POPULATION = auto()
    PROBABILITY = auto()
    TIME_TAKEN = auto()
    TIME_SKIPPED = auto()
    FLOWS_TAKEN = auto()
    FLOWS_SKIPPED = auto()
    OBSERVED = auto()
    SELECTED = auto()
    UNSENT = auto()
    INTERFACE_SCOPE = auto()
    TEMPLATE_SCOPE = auto()
    IP_SIZE = auto()
    SECTION_AT = auto()
    SECTION_BYTES = auto()
    FRAME_SIZE = auto()
    LINK = auto()
    FRAME_TYPE = auto()
    SECTION_OFFSET = auto()


class Trait(IntEnum):
    """What a layout says of all its records: three `Clock`s, their `Counting`, whether each is one packet
    with no counters, and the link of the packets that they quote."""

    START = 0
    END = auto()
    DURATION = auto()
    COUNTING = auto()
    ONE_PACKET = auto()
    LINK = auto()


class Clock(IntEnum):
    """The ways of giving a time."""

    NONE = 0
    UPTIME = auto()
    SECONDS = auto()
    MILLISECONDS = auto()
    MICROSECONDS = auto()
    NTP = auto()
    BEFORE_EXPORT = auto()


class Counting(IntEnum):
    """What a record's counters cover."""

    OWN_SPAN = 0
    SINCE_START = auto()
    SINCE_LAST_EVENT = auto()


# In each of these tables, an earlier element is preferred.
_PLAIN = {
    Slot.SRC_PORT: (7, 180, 182),
    Slot.DST_PORT: (11, 181, 183),
    Slot.PROTOCOL: (4, 193),
    Slot.IN_INTERFACE: (10, 252),
    Slot.OUT_INTERFACE: (14, 253),
    # The origin's AS, or else the neighbour's.
    Slot.SRC_AS: (16, 129),
    Slot.DST_AS: (17, 128),
    Slot.TCP_FLAGS: (6,),
    Slot.REVERSE_TCP_FLAGS: (REVERSE + 6,),
    Slot.FRAGMENT_OFFSET: (88,),
    Slot.FRAGMENT_FLAGS: (197,),
    Slot.BOOT: (160,),
    Slot.FLOW_ID: (148,),
    Slot.SAMPLER: (48, 302),
    Slot.TAKEN: (305,),
    Slot.SKIPPED: (306,),
    Slot.SAMPLE: (309,),
    Slot.POPULATION: (34, 50, 310),
    Slot.PROBABILITY: (311,),
    Slot.TIME_TAKEN: (307,),
    Slot.TIME_SKIPPED: (308,),
    Slot.FLOWS_TAKEN: (396, 398),
    Slot.FLOWS_SKIPPED: (397, 399),
    Slot.OBSERVED: (318, 394),
    Slot.SELECTED: (319, 395),
    Slot.UNSENT: (167, 166, 168, 164, 165),
    Slot.OUT_BYTES: (23,),
    Slot.FLOWS: (3, 375),
    Slot.DIRECTION: (61,),
    Slot.IP_SIZE: (224, 190),
    Slot.FRAME_SIZE: (312, 103, 242),
    Slot.LINK: (LINK_TYPE,),
    Slot.FRAME_TYPE: (408,),
    Slot.SECTION_OFFSET: (409, 102),
    Slot.INTERFACE_SCOPE: (INTERFACE_SCOPE,),
    Slot.TEMPLATE_SCOPE: (TEMPLATE_SCOPE,),
}
_TIMES = {
    Slot.START: {
        152: Clock.MILLISECONDS,
        154: Clock.NTP,
        156: Clock.NTP,
        150: Clock.SECONDS,
        158: Clock.BEFORE_EXPORT,
        22: Clock.UPTIME,
    },
    Slot.END: {
        153: Clock.MILLISECONDS,
        155: Clock.NTP,
        157: Clock.NTP,
        151: Clock.SECONDS,
        159: Clock.BEFORE_EXPORT,
        21: Clock.UPTIME,
        # The time of an observation, or of a firewall's event.
        323: Clock.MILLISECONDS,
        324: Clock.NTP,
        325: Clock.NTP,
        322: Clock.SECONDS,
    },
    Slot.DURATION: {161: Clock.MILLISECONDS, 162: Clock.MICROSECONDS},
}
# Counters by preference, each with whether it is a running total. The outgoing ones, those of layer 2 and
# those of the transport layer describe the same traffic as the first.
_BYTES = {1: False, 231: False, 85: True, 23: False, 171: True, 352: False, 353: True, 417: False, 420: True}
_BYTES |= {401: False, 20: False, 175: True}
_PACKETS = {2: False, 298: False, 86: True, 24: False, 172: True, 430: False, 431: True, 402: False}
_PACKETS |= {19: False, 174: True}
_RESPONDERS = {231: 232, 298: 299}
_SECTIONS = {315: ETHERNET_LINK, 104: ETHERNET_LINK, 313: RAW_LINK}
_ADDRESSES = {(8, 4): SRC_ADDRESS, (27, 16): SRC_ADDRESS, (12, 4): DST_ADDRESS, (28, 16): DST_ADDRESS}
_FIREWALL_EVENTS = {233, 40005}
_SETTINGS = {Slot.BOOT, *range(Slot.TAKEN, Slot.UNSENT + 1)}
_UNAPPLIED = "An exporter {}, which is not applied. Set sampling_rate."


@attrs.frozen(eq=False)
class Layout:
    """How to decode one template's records."""

    steps: Integers
    """A row for each step: its width, and where its bytes go."""
    size: int
    """The bytes of a record; the fewest, if it is `variable`."""
    variable: bool
    holds_flows: bool
    holds_settings: bool
    """Whether its records can tell of sampling, of losses or of the time of booting."""
    traits: tuple[int, ...]
    """One for each `Trait`."""
    caveats: tuple[str, ...]
    """What the user must know about the counts that come from it."""


@functools.lru_cache(maxsize=8192)
def layout_of(template: str) -> Layout:
    fields = fields_of(template)
    numbers = {element for element, width in fields if 1 <= width <= 8}
    slots: dict[int, int] = {}
    for slot, elements in (_PLAIN | _TIMES).items():
        slots |= dict.fromkeys([each for each in elements if each in numbers][:1], slot)
    counters, totals = _counters(numbers)
    slots |= counters
    section = next(
        (each for each in _SECTIONS for element, width in fields if element == each and width), None
    )

    steps: list[list[int]] = []
    for element, width in fields:
        target = slots.get(element, SKIP) if 1 <= width <= 8 else SKIP
        target = SECTION if element == section else _ADDRESSES.get((element, width), target)
        if steps and target == steps[-1][1] == SKIP and width + steps[-1][0] < VARIABLE:
            steps[-1][0] += width
        else:
            steps.append([width, target])

    counting = Counting.OWN_SPAN
    if totals:
        counting = Counting.SINCE_START
    elif 148 in numbers and numbers & _FIREWALL_EVENTS:
        counting = Counting.SINCE_LAST_EVENT
    clocks = [next((ways[each] for each in ways if each in numbers), Clock.NONE) for ways in _TIMES.values()]
    targets = {target for _, target in steps}
    one_packet = not counters and bool(targets & {SECTION, Slot.IP_SIZE, Slot.FRAME_SIZE})
    holds_flows = template.startswith("flows") and bool(
        counters or targets & {SRC_ADDRESS, DST_ADDRESS, SECTION}
    )
    caveats = []
    if 331 in numbers:
        caveats += [_UNAPPLIED.format("selects packets by a hash (elements 329 to 332)")]
    if sum(element == 302 for element, _ in fields) > 1:
        caveats += [_UNAPPLIED.format("chains its selectors (element 302)")]
    if holds_flows and not one_packet:
        caveats += [
            f"Some flows have no count of {slot.name.lower()}, and add nothing to that sum."
            for slot in (Slot.PACKETS, Slot.BYTES)
            if slot not in targets
        ]
    return Layout(
        steps=np.array(steps, np.int64),
        size=sum(1 if width == VARIABLE else width for _, width in fields),
        variable=any(width == VARIABLE for _, width in fields),
        holds_flows=holds_flows,
        holds_settings=bool(targets & _SETTINGS),
        traits=(*map(int, clocks), int(counting), one_packet, _SECTIONS.get(section or 0, 0)),
        caveats=tuple(caveats),
    )


def _counters(elements: set[int]) -> tuple[dict[int, int], bool]:
    """The slots of the best counters, and whether they are running totals. Bytes decide that."""
    slots: dict[int, int] = {}
    totals = None
    for choices, forward, reverse in (
        (_BYTES, Slot.BYTES, Slot.REVERSE_BYTES),
        (_PACKETS, Slot.PACKETS, Slot.REVERSE_PACKETS),
    ):
        for element, total in choices.items():
            opposite = _RESPONDERS.get(element, REVERSE + element)
            if elements & {element, opposite} and totals in (None, total):
                slots |= {element: forward, opposite: reverse}
                totals = total
                break
    return slots, bool(totals)
