"""Traffic for the tests of `hosts`. Times are in seconds."""

import numpy as np
import polars as pl

import oddflow
from tests.flow_traffic import addresses, records

VICTIM, ATTACKER = "203.0.113.7", "198.51.100.66"
SYN, WHOLE = 2, 27


def flows(start, seconds, count, flags=None, **fields):
    """A field may be a function of a random generator and the count."""
    rng = np.random.default_rng([int(start), count])
    fields = {"dst_ip": VICTIM, "src_port": ephemeral} | fields
    drawn = {name: value(rng, count) if callable(value) else value for name, value in fields.items()}
    frame = records(start + seconds * np.sort(rng.random(count)), **drawn)
    return frame.with_columns(tcp_flags=pl.lit(flags, pl.Int32), fragment=pl.col("src_port") < 0)


def ephemeral(rng, count):
    return rng.integers(32768, 61000, count)


def anyone(rng, count):
    return pl.select(pl.format("100.{}.{}.{}", *map(pl.Series, rng.integers(1, 250, (3, count))))).to_series()


def among(network, hosts):
    return lambda rng, count: addresses(network, 113 * 256 + rng.integers(1, hosts + 1, count))


def web(minutes, per_minute=80):
    servers = among("203.0", 8)
    return flows(
        0, 60 * minutes, minutes * per_minute, WHOLE, src_ip=anyone, dst_ip=servers, packets=12, bytes=9000
    )


def syn_flood(start, seconds=10, count=30_000, **fields):
    return flows(start, seconds, count, SYN, **{"src_ip": anyone, "dst_port": 443, "bytes": 40} | fields)


def reversed_(frame, **changes):
    ends = {"src_ip": "dst_ip", "dst_ip": "src_ip", "src_port": "dst_port", "dst_port": "src_port"}
    return frame.with_columns(**ends).with_columns(
        pl.lit(v, frame[k].dtype).alias(k) for k, v in changes.items()
    )


def together(*parts):
    return pl.concat(parts, how="diagonal").sort("time", maintain_order=True)


def run(frame, *, unit="flow", size=10**9, manifest=None, **parameters):
    class Scene(oddflow.Source):
        gives, default_extractor, needs_input = "records", "volume", False

        def read(self, input, request):
            return (oddflow.Records(part, unit) for part in frame.iter_slices(size))

    manifest = manifest or {"detectors": {"hosts": parameters}}
    return oddflow.run(None, manifest | {"source": {"use": Scene}}).incidents


def paging(*parts, **options):
    return [one for one in run(together(*parts), **options) if one.severity != "info"]


def named(incident):
    return {one["role"]: one["value"] for one in reversed(incident.subjects)}
