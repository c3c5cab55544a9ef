"""`oddflow watch udp://127.0.0.1:0`, with checkpoints, fed IPFIX from this process.

First 200,000 flows a second, of which none may be lost, with no kernel compiled and then again with all.
After a third of the time, half of them are a SYN flood from ever new sources, which must be reported. Then,
for a few seconds, as fast as this process can send: each flow must be either received or counted as lost.
Argument: the first part's seconds (default 60).
"""

import ipaddress
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests import exports
from tests.benchmarks.measure import report

RATE = 200_000
START_SECONDS = 5
VICTIM = "198.18.200.1"
FLOWS_IN_DATAGRAM = 28
OVERLOAD_SECONDS, OVERLOAD_DATAGRAMS = 4, 500_000
ELEMENTS = {8: 4, 12: 4, 7: 2, 11: 2, 4: 1, 6: 1, 2: 4, 1: 4, 10: 2, 14: 2, 152: 8, 153: 8}
RECORD = np.dtype([(str(element), f">u{width}") for element, width in ELEMENTS.items()])


class Exporter:
    """Sends flows between 100,000 clients and 5,000 servers, which end as they are sent."""

    def __init__(self, sender, log):
        random, size = np.random.default_rng(0), 2**13 * FLOWS_IN_DATAGRAM
        flows = np.zeros(size, RECORD)
        flows["8"] = 0x0A000000 + random.integers(0, 100_000, size)
        flows["12"] = 0xC6120000 + random.zipf(1.3, size) % 5000
        flows["7"], flows["11"] = random.integers(1024, 65536, size), random.choice([53, 80, 443, 443], size)
        flows["4"], flows["2"] = 6, random.geometric(0.1, size)
        flows["1"] = flows["2"] * random.integers(40, 1500, size)
        flows["6"] = 27
        self.random, self.flood_began, self.log = random, None, log
        self.pool = flows.reshape(-1, FLOWS_IN_DATAGRAM)
        self.sender, self.datagrams = sender, 0
        sender.send(exports.message(10, exports.template(10, list(ELEMENTS.items()))))

    def send(self, datagrams):
        now = time.time()
        burst = self.pool.take(range(self.datagrams, self.datagrams + datagrams), 0, mode="wrap")
        burst["152"], burst["153"] = int(now * 1000) - 300, int(now * 1000)
        if self.flood_began:
            flood = burst[:, ::2]
            flood["8"] = self.random.integers(2**24, 2**32, flood.shape)
            flood["12"], flood["11"] = int(ipaddress.ip_address(VICTIM)), 443
            flood["6"], flood["2"], flood["1"] = 2, 1, 40
        for flows in burst:
            sequence = self.datagrams * FLOWS_IN_DATAGRAM % 2**32
            body = exports.a_set(256, flows.tobytes())
            self.sender.send(exports.message(10, body, sequence=sequence, seconds=int(now)))
            self.datagrams += 1


def steadily(exporter, seconds, rate, delays):
    """The seconds from the flood's first flow to its alert are added to `delays`."""
    began, total = time.monotonic(), -(-int(seconds * rate) // FLOWS_IN_DATAGRAM)
    while exporter.datagrams < total and (elapsed := time.monotonic() - began) < 2 * seconds:
        exporter.send(min(total, int(elapsed * rate / FLOWS_IN_DATAGRAM)) - exporter.datagrams)
        if elapsed > seconds / 3 and not exporter.flood_began:
            exporter.flood_began = time.monotonic()
        if exporter.flood_began and not delays and f"SYN flood on {VICTIM}" in exporter.log.read_text():
            delays.append(time.monotonic() - exporter.flood_began)
        time.sleep(0.002)
    return time.monotonic() - began


def family(process):
    """The ids of the service and of its receiving process."""
    children = subprocess.run(["pgrep", "-P", str(process.pid)], capture_output=True, check=True).stdout
    return [process.pid, *map(int, children.split())]


def overload(exporter, process):
    began = time.monotonic()
    while time.monotonic() - began < OVERLOAD_SECONDS and exporter.datagrams < OVERLOAD_DATAGRAMS:
        exporter.send(500)
    seconds = time.monotonic() - began
    # A collector that gets no processor for a while overflows the system's buffer too.
    receivers = family(process)[1:]
    try:
        for pid in receivers:
            os.kill(pid, signal.SIGSTOP)
        exporter.send(60_000)
    finally:
        for pid in receivers:
            os.kill(pid, signal.SIGCONT)
    # A loss shows in the sequence numbers only once a later datagram gets through.
    for _ in range(10):
        time.sleep(0.5)
        exporter.send(1)
    return seconds


def watch(feed, *options):
    """Gives the flows sent, the seconds that took, the counts, the peak MB and the processor time."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "oddflow", "watch", "udp://127.0.0.1:0", "--bin=1s", "--warmup=20"]
        command += ["--set=lateness=2s", f"-o{folder}/out", f"--state={folder}/state", "--finish", *options]
        log = Path(folder) / "log"
        with log.open("w") as output:
            process = subprocess.Popen(command, stdout=output, stderr=output)
        try:
            deadline = time.monotonic() + 120
            while not (found := re.search(r"Listening on udp://127\.0\.0\.1:(\d+) ", log.read_text())):
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.05)
            with socket.socket(type=socket.SOCK_DGRAM) as sender:
                sender.connect(("127.0.0.1", int(found[1])))
                exporter = Exporter(sender, log)
                seconds = feed(exporter, process)
            statuses = [Path(f"/proc/{pid}/status").read_text() for pid in family(process)]
            before = sum(os.times()[2:4])
            process.terminate()
            assert process.wait(300) == 0, log.read_text()
        finally:
            process.kill()
        lines = re.findall(r"^\S+: ([a-z ]+): ([\d,]+)$", log.read_text(), re.MULTILINE)
    counts = {name: int(amount.replace(",", "")) for name, amount in lines}
    megabytes = sum(int(status.split("VmHWM:")[1].split()[0]) for status in statuses) / 1024
    return exporter.datagrams * FLOWS_IN_DATAGRAM, seconds, counts, megabytes, sum(os.times()[2:4]) - before


def main(seconds=60.0):
    delays = []
    cache = tempfile.TemporaryDirectory()
    os.environ["NUMBA_CACHE_DIR"] = cache.name
    sent, _, counts, megabytes, _ = watch(lambda exporter, _: steadily(exporter, seconds, RATE, []))
    ratio = (counts["flows"] - counts.get("late records", 0)) / sent
    report(
        "collector that compiles, flows counted",
        "flows sent",
        ratio,
        1,
        megabytes=megabytes,
        note=str(counts),
    )
    sent, took, counts, megabytes, busy = watch(lambda exporter, _: steadily(exporter, seconds, RATE, delays))
    report("spoofed flood, seconds to its alert", "5 s", min(delays, default=np.inf) / 5, 1, at_most=True)
    report("collector in that flood, memory", "1,000 MB", megabytes / 1000, 1, at_most=True)
    note = f"{sent / took:,.0f} flows a second for {took:.0f} s; {busy:.1f} s of processor; {counts}"
    whole = counts["flows"] == sent and not counts.get("late records") and sent / took > 0.99 * RATE
    # The queue would hide a collector that falls behind, so its work must also fit in the time.
    whole = whole and busy < took + START_SECONDS
    note = f"no loss at {RATE:,} a second: {'met' if whole else 'MISSED'} | {note}"
    report(
        "collector, flows received", "flows sent", counts["flows"] / sent, 1, megabytes=megabytes, note=note
    )

    sent, _, counts, megabytes, _ = watch(overload, "--set=source.queue_megabytes=16")
    lost = counts.get("lost flows", 0)
    dropped = sum(counts.get(f"datagrams dropped by {each}", 0) for each in ("kernel", "queue"))
    exact = 0 < lost == dropped * FLOWS_IN_DATAGRAM == sent - counts["flows"]
    note = f"sequence gaps and drop counts each equal the loss: {'met' if exact else 'MISSED'} | {counts}"
    ratio = (counts["flows"] + lost) / sent
    report("overloaded collector, received + lost", "flows sent", ratio, 1, megabytes=megabytes, note=note)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
