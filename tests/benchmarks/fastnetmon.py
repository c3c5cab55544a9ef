"""oddflow beside FastNetMon, on one live IPFIX export over loopback. It takes about ten minutes.

python -m tests.benchmarks.fastnetmon [alerts | speed]

It needs Debian's package `fastnetmon`. Its usage reports, its API and its metrics are switched off.
"""

import contextlib
import ipaddress
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests import exports
from tests.benchmarks.speed import collector

NETWORK, OUTSIDE = "198.18.0.0/15", "100.64.0.0/10"
QUIET_SECONDS, EVENT_SECONDS, APART_SECONDS, STEP = 270, 20, 25, 0.1
LIMITS = {"flows": 3500, "tcp_pps": 200_000, "udp_pps": 100_000, "udp_mbps": 900, "icmp_pps": 5000}
CAREFUL = {f"threshold_{name}": most for name, most in (LIMITS | {"mbps": 3000, "pps": 300_000}).items()}
CAREFUL |= {f"ban_for_{name.replace('mbps', 'bandwidth')}": "on" for name in LIMITS}
"""Limits for each protocol, above the largest ordinary traffic of any host here."""


class Traffic(NamedTuple):
    name: str
    src: str
    dst: str
    ports: tuple[int, int]
    """0 is any high port."""
    protocol: int
    flags: int
    packets: float
    """In a second, like `records`."""
    size: int
    records: int
    answered: bool = False


USUAL = Traffic("usual", "100.64.0.0/22", "198.18.0.0/22", (443, 0), 6, 27, 40_000, 1200, 500, True)
EVENTS = (
    Traffic("SYN flood, 50 kp/s", OUTSIDE, "198.18.8.1", (0, 443), 6, 2, 50_000, 44, 5000),
    Traffic("SYN flood, 5 kp/s", OUTSIDE, "198.18.9.1", (0, 443), 6, 2, 5000, 44, 5000),
    Traffic("NTP reflection, 2 Gb/s", "100.80.0.0/20", "198.18.10.1", (123, 0), 17, 0, 530_000, 468, 2000),
    Traffic("ACK flood from 4 hosts, 80 kp/s", "100.81.0.0/30", "198.18.1.1", (0, 80), 6, 16, 8e4, 40, 800),
    Traffic("DNS on a /24, 2 Gb/s", "100.82.0.0/20", "198.18.11.0/24", (53, 0), 17, 0, 18e4, 1400, 2000),
    Traffic("UDP flood from inside, 1 Gb/s", "198.18.2.1", "100.83.0.1", (0, 80), 17, 0, 250_000, 500, 500),
    Traffic("HTTPS, 1.5 Gb/s", "100.84.0.1", "198.18.12.1", (443, 50_000), 6, 24, 13e4, 1450, 10, True),
    Traffic("QUIC, 700 Mb/s", "100.85.0.1", "198.18.13.1", (443, 50_000), 17, 0, 68_000, 1280, 10, True),
    Traffic(
        "A /24's HTTPS, 3 Gb/s", "100.86.0.0/24", "198.18.14.0/24", (443, 0), 6, 24, 26e4, 1450, 1000, True
    ),
)


def flows_of(traffic, random, now):
    """Those of one step, and their acknowledgements."""
    flows = np.zeros(round(traffic.records * STEP), collector.RECORD)
    for element, text in (("8", traffic.src), ("12", traffic.dst)):
        network = ipaddress.ip_network(text)
        flows[element] = int(network[0]) + random.integers(0, network.num_addresses, len(flows))
    for element, port in zip(("7", "11"), traffic.ports, strict=True):
        flows[element] = port or random.integers(32768, 61000, len(flows))
    flows["4"], flows["6"], flows["2"] = traffic.protocol, traffic.flags, traffic.packets / traffic.records
    flows["1"], flows["152"], flows["153"] = flows["2"] * traffic.size, (now - STEP) * 1000, now * 1000
    back = flows[: len(flows) * traffic.answered].copy()
    for element, other in (("8", "12"), ("12", "8"), ("7", "11"), ("11", "7")):
        back[element] = flows[other][: len(back)]
    back["2"] = random.integers(1, back["2"] // 3 + 2)
    back["1"] = back["2"] * 60
    return np.concatenate([flows, back], dtype=collector.RECORD)


@contextlib.contextmanager
def running(limits):
    """FastNetMon with these limits, or with None oddflow. Gives its process, a socket and its alerts."""
    with tempfile.TemporaryDirectory() as name, socket.socket(type=socket.SOCK_DGRAM) as sender:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        folder, log = Path(name), Path(name, "alerts")
        command = [sys.executable, "-m", "oddflow", "watch", f"udp://127.0.0.1:{port}", f"-o{folder}/out"]
        command += [f'--set=detectors.hosts.networks=["{NETWORK}"]']
        with log.open("a") as output:
            if limits is not None:
                command, output = fastnetmon(folder, port, log, limits), subprocess.DEVNULL
            process = subprocess.Popen(command, stdout=output, stderr=output)
        try:
            while dropped(port) is None or (limits is None and "from now on" not in log.read_text()):
                assert process.poll() is None, log.read_text()
                time.sleep(0.2)
            sender.connect(("127.0.0.1", port))
            yield process, sender, log
        finally:
            process.terminate()
            process.wait()


def fastnetmon(folder, port, log, limits):
    (folder / "networks").write_text(f"{NETWORK}\n")
    (script := folder / "notify").write_text(f'#!/bin/sh\ncat > /dev/null\necho "critical $1 " >> {log}\n')
    script.chmod(0o755)
    own = {"disable_usage_report": "on", "enable_api": "off", "prometheus": "off", "netflow": "on"}
    own |= {"netflow_host": "127.0.0.1", "netflow_port": port, "monitor_local_ip_addresses": "off"}
    own |= {"networks_list_path": folder / "networks", "notify_script_path": script}
    own |= {f"cli_stats{six}_file_path": folder / f"stats{six}" for six in ("", "_ipv6")}
    lines = (line.partition("=") for line in Path("/etc/fastnetmon.conf").read_text().splitlines())
    shipped = {key.strip(): value.strip() for key, sign, value in lines if sign and not key.startswith("#")}
    (folder / "conf").write_text(
        "".join(f"{key} = {value}\n" for key, value in (shipped | own | limits).items())
    )
    return [
        "fastnetmon",
        "--disable_pid_logic",
        f"--configuration_file={folder}/conf",
        f"--log_file={folder}/log",
    ]


def dropped(port):
    """The datagrams that the system had no room for. None until the port is open."""
    sockets = (line.split() for line in Path("/proc/net/udp").read_text().splitlines()[1:])
    return next((int(fields[-1]) for fields in sockets if fields[1].endswith(f":{port:04X}")), None)


def alerts():
    """An alert counts if it is above `info`. A ban of FastNetMon's is as oddflow's `critical`."""
    programs = {"oddflow": None, "FastNetMon as shipped": {}, "FastNetMon with care": CAREFUL}
    random, first, sequence = np.random.default_rng(0), {}, 0
    template = exports.template(10, list(collector.ELEMENTS.items()))
    with contextlib.ExitStack() as stack:
        started = {name: stack.enter_context(running(limits)) for name, limits in programs.items()}
        began = time.time()
        starts = {event: began + QUIET_SECONDS + APART_SECONDS * at for at, event in enumerate(EVENTS)}
        for step in range(round((QUIET_SECONDS + APART_SECONDS * len(EVENTS)) / STEP)):
            time.sleep(max(began + step * STEP - time.time(), 0))
            now = time.time()
            current = [event for event in EVENTS if 0 <= now - starts[event] < EVENT_SECONDS]
            flows = np.concatenate(
                [flows_of(kind, random, now) for kind in (USUAL, *current)], dtype=collector.RECORD
            )
            for part in np.array_split(flows, -(-len(flows) // collector.FLOWS_IN_DATAGRAM)):
                sets = template, exports.a_set(256, part.tobytes())
                for _, sender, _ in started.values():
                    sender.send(exports.message(10, *sets, sequence=sequence, seconds=int(now)))
                sequence += len(part)
            for name, (_, _, log) in started.items():
                for line in log.read_text().splitlines():
                    first.setdefault((name, line), time.time())
    print(f"| Traffic | {' | '.join(programs)} |\n|---|---|---|---|")
    told = [(name, line, at) for (name, line), at in first.items() if "critical" in line or "warning" in line]
    for event in EVENTS:
        own = (event.dst if event.dst.startswith("198") else event.src).rpartition(".")[0] + "."
        cells = []
        for program in programs:
            found = [(at - starts[event], line) for name, line, at in told if name == program and own in line]
            critical = [delay for delay, line in found if "critical" in line]
            cells.append(
                f"{min(critical):.1f} s" if critical else f"warning, {found[0][0]:.1f} s" if found else "none"
            )
        print(f"| {event.name} | {' | '.join(cells)} |")
    print(*(f"{name}: {line}" for name, line, _ in told), sep="\n", file=sys.stderr)


def speed(seconds=20):
    """Processor time, so that it matters less what else the machine is doing."""

    def busy(pids):
        fields = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
        return sum(int(own[11]) + int(own[12]) for own in fields) / os.sysconf("SC_CLK_TCK")

    for name, limits in {"oddflow": None, "FastNetMon": CAREFUL}.items():
        with running(limits) as (process, sender, log):
            pids = collector.family(process) if limits is None else [process.pid]
            before, exporter = busy(pids), collector.Exporter(sender, log)
            collector.steadily(exporter, seconds, collector.RATE, [])
            spent = before
            while busy(pids) > spent + 0.2:  # Until it has worked off its queue.
                spent = busy(pids)
                time.sleep(2)
            lost = dropped(sender.getpeername()[1])
            taken = (exporter.datagrams - lost) * collector.FLOWS_IN_DATAGRAM
            print(
                f"{name}: {taken / (spent - before):,.0f} flows a processor second; {lost:,} datagrams lost"
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("alerts", "speed"):
        {"alerts": alerts, "speed": speed}[part]()
