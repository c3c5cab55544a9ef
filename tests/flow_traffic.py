"""Simulated flow records, and ways to put records through binning with no file in between."""

import numpy as np
import polars as pl

import oddflow
from oddflow._core.contract.messages import Journal
from oddflow._input.intake import with_source
from oddflow._input.manifests.loading import load_manifest
from oddflow._input.table import table_builder

EPOCH = 1_714_521_600  # 1 May 2024
SCANNER, SCANNED, FLOODED = "203.0.113.66", "172.16.200.1", "172.16.200.2"


def stamps(seconds):
    return pl.Series(np.rint((EPOCH + np.asarray(seconds, float)) * 1e6).astype(np.int64)).cast(
        pl.Datetime("us")
    )


def records(start, duration=0.0, **fields):
    """Flows that begin so many seconds after `EPOCH`."""
    usual = {"src_ip": "10.0.0.1", "dst_ip": "10.0.0.2", "src_port": 1024, "dst_port": 80, "protocol": 6}
    frame = pl.DataFrame(
        {"time": stamps(start), "end": stamps(np.asarray(start) + duration), "packets": 1, "bytes": 100}
        | usual
        | fields
    )
    return frame.cast(
        {"packets": pl.Float64, "bytes": pl.Float64, "src_ip": pl.String, "dst_ip": pl.String}
        | dict.fromkeys(["src_port", "dst_port", "protocol"], pl.Int32)
    )


def addresses(prefix, numbers):
    octets = pl.DataFrame({"high": numbers // 256 % 256, "low": numbers % 256})
    return octets.select(pl.format(prefix + ".{}.{}", "high", "low")).to_series()


def background(minutes, per_minute, seed=0, first_minute=0, hosts=2000):
    """Hosts of very unequal popularity and flows of heavy-tailed size, in order of their end."""
    rng = np.random.default_rng(seed)
    count = rng.poisson(minutes * per_minute)
    end = 60 * (first_minute + minutes * np.sort(rng.random(count)))
    duration = np.minimum(rng.lognormal(-0.5, 1.8, count), np.minimum(end, 300))
    packets = np.ceil(rng.lognormal(1.8, 1.3, count))
    return records(
        (end - duration).round(3),
        duration.round(3),
        src_ip=addresses("10.1", (hosts * rng.random(count) ** 3).astype(int)),
        dst_ip=addresses("172.16", (hosts * rng.random(count) ** 5).astype(int)),
        src_port=rng.integers(32768, 61000, count),
        dst_port=rng.choice(
            [443, 80, 53, 22, 25, 123, 8080], count, p=[0.55, 0.2, 0.15, 0.03, 0.03, 0.02, 0.02]
        ),
        protocol=rng.choice([6, 17], count, p=[0.8, 0.2]),
        packets=packets,
        bytes=packets * rng.integers(60, 1400, count),
    )


class Given(oddflow.Source):
    gives = "records"
    default_extractor = "traffic"
    needs_input = False


class Front:
    """A manifest's binner and extractors of records, with the rows that they have given."""

    def __init__(self, live=False, **manifest):
        self.journal = Journal()
        self.front = table_builder(
            with_source(load_manifest({"source": {"use": Given}} | manifest), []), self.journal, live
        )
        self.given = []

    def push(self, frame, size=None, unit="flow"):
        for part in frame.iter_slices(size or frame.height):
            self.given += self.front.admit(oddflow.Records(part, unit), "test")
        return self

    def idle(self, seconds):
        self.given += self.front.idle(seconds)
        return self

    def finish(self):
        self.given += self.front.finish()
        return self

    def count(self, name):
        return self.journal.counts["source", name]

    @property
    def table(self):
        return oddflow.Chunk.concat([chunk for chunk, _ in self.given])

    @property
    def seconds(self):
        return (self.table.times.view(np.int64) / 1e6 - EPOCH).tolist() if self.given else []

    def __getitem__(self, column):
        return self.table.values[:, self.table.columns.index(column)]


def with_attacks(minutes, per_minute, scan_at, flood_at, seed=0):
    """Ordinary traffic, a port scan of 3 minutes with 1% of their packets, and a flood of 3 minutes."""
    rng = np.random.default_rng(seed + 1)
    probes, syns = int(0.5 * per_minute), 3 * per_minute
    scan = records(
        60 * (scan_at + 3 * rng.random(probes)),
        src_ip=SCANNER,
        dst_ip=SCANNED,
        src_port=54321,
        dst_port=np.arange(probes) + 1000,
        bytes=44,
    )
    flood = records(
        60 * (flood_at + 3 * rng.random(syns)),
        src_ip=addresses("100.64", rng.integers(0, 65536, syns)),
        dst_ip=FLOODED,
        src_port=rng.integers(1024, 65536, syns),
        packets=5,
        bytes=200,
    )
    return pl.concat([background(minutes, per_minute, seed), scan, flood]).sort("end")
