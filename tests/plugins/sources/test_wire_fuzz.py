"""Damaged captures and exports give records, counts or an `InputError`, and never a read out of bounds.

For a longer run, set NUMBA_BOUNDSCHECK=1 and a new NUMBA_CACHE_DIR, and run this module with ROUNDS SEED.
"""

import contextlib
import os
import random
import subprocess
import sys
from pathlib import Path

import oddflow
from oddflow._core.contract.stateful import restore, snapshot
from oddflow_plugins.sources.netflow import Netflow, SflowCounters
from oddflow_plugins.sources.pcap import Pcap
from tests import captures, exports
from tests.plugins.sources.test_netflow import announce, mixture
from tests.plugins.sources.test_pcap import LINKS, OTHER_LINKS, PACKETS, two_sections
from tests.plugins.sources.test_sflow import poll, samples

ELEMENTS = [
    1,
    2,
    3,
    4,
    6,
    7,
    8,
    10,
    12,
    14,
    21,
    22,
    27,
    34,
    48,
    61,
    85,
    86,
    148,
    150,
    152,
    153,
    155,
    158,
    160,
]
ELEMENTS += [161, 224, 231, 232, 233, 305, 306, 307, 308, 311, 312, 313, 315, 323, 408]


def damaged(dice, content):
    content = bytearray(content)
    for _ in range(dice.randint(1, 4)):
        at = dice.randrange(len(content))
        patch = dice.choice([b"\0", b"\xff", b"\xff\xff", b"\0\0", dice.randbytes(1), dice.randbytes(4)])
        content[at : at + len(patch) + dice.choice([0] * 8 + [-1, 3])] = patch
    return bytes(content[: dice.randrange(len(content)) + 1] if dice.random() < 0.2 else content)


def a_capture(dice):
    if dice.random() < 0.3:
        return damaged(dice, two_sections())
    link, wrap = dice.choice(list((LINKS | OTHER_LINKS).values()))
    extended = captures.ipv6(b"\x2c" + bytes(7) + b"\x11\0\0\x01" + bytes(4) + captures.udp(), 0)
    frame = wrap(dice.choice([*PACKETS, extended]))[: dice.randint(1, 160)]
    # The packet ends the buffer, so that reading past it is reading out of bounds.
    return captures.pcap([dice.choice([frame, damaged(dice, frame)])], link)


def an_export(dice):
    if dice.random() < 0.4:
        return damaged(dice, b"".join([announce(10, (302, 4), [(305, 4), (306, 4)], [1, 1, 9]), *mixture()]))
    version = dice.choice([9, 10])
    widths = [0, 1, 2, 4, 4, 8, 8, 16, exports.VARIABLE]
    fields = [(dice.choice(ELEMENTS), dice.choice(widths)) for _ in range(dice.randint(1, 9))]
    records = [
        [
            dice.randbytes(dice.choice([0, 3, 255]) if width == exports.VARIABLE else width)
            for _, width in fields
        ]
        for _ in range(3)
    ]
    body = exports.data(fields, *records)[4:]
    body = damaged(dice, body) if body and dice.random() < 0.5 else body
    kind = dice.choice(
        [exports.template(version, fields)] * 3 + [exports.options_template(version, [], fields, 256)]
    )
    return exports.message(version, kind, exports.a_set(256, body), exports.a_set(256, body))


def a_captured_export(dice):
    content = exports.carried(an_export(dice))
    halves = captures.ipv4(content[:24], fragment=0x2000), captures.ipv4(content[24:], fragment=3)
    return captures.pcap([dice.choice([half, half, damaged(dice, half)]) for half in halves], 101)


def an_sflow_datagram(dice):
    fields = exports.flow_sample(
        exports.opaque(dice.choice([3, 4]), dice.randbytes(dice.choice([27, 32, 56])))
    )
    last = dice.choice([*samples(), fields])
    # A sample whose own length is right, and which ends the buffer, is the one that reaches the kernel.
    last = exports.opaque(last[3], damaged(dice, last[8:]))
    datagram = exports.sflow(dice.choice(samples()), last, uptime=dice.randrange(2**32))
    return damaged(dice, datagram) if dice.random() < 0.3 else datagram


def fuzz(rounds, seed):
    """Gives the records read from each kind of input, and then the rows of counters."""
    dice = random.Random(seed)
    for source, make in (
        (Pcap, a_capture),
        (Netflow, an_export),
        (Netflow, a_captured_export),
        (Netflow, an_sflow_datagram),
    ):
        reading, records = captures.Reading(source()), 0
        for _ in range(rounds):
            with contextlib.suppress(oddflow.InputError):
                for row in reading.read(make(dice)).to_dicts():
                    assert row["time"] <= row.get("end", row["time"])
                    assert (row["bytes"] or 0) >= 0
                    records += 1
        restore(source(), *snapshot(reading.source))
        yield records
    rows = 0
    for _ in range(rounds):
        given = damaged(dice, b"".join(poll(at, 2000 * at) for at in range(6)))
        for chunk in captures.Reading(SflowCounters()).batches(given):
            assert not (chunk.values < 0).any()
            rows += len(chunk)
    yield rows


def test_fuzzing_with_bounds_checks(request, tmp_path):
    # Numba's cache does not tell checked kernels from unchecked ones, so these have a cache of their own.
    cache = getattr(request.config, "cache", None)
    folder = cache.mkdir("checked-kernels") if cache else tmp_path
    done = subprocess.run(
        [sys.executable, "-Werror::RuntimeWarning", "-m", "tests.plugins.sources.test_wire_fuzz", "300", "0"],
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(folder)},
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert [int(records) > 50 for records in done.stdout.split()] == [True] * 5


if __name__ == "__main__":
    print(*fuzz(*map(int, sys.argv[1:])))
