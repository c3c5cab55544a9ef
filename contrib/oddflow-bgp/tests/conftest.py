"""Real daemons on loopback: the one that the sink talks to, and a GoBGP as the router that is its peer."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

FAMILIES = ("ipv4-unicast", "ipv6-unicast", "ipv4-flowspec", "ipv6-flowspec")
EXABGP = """
process oddflow {{ run {python} -m oddflow_bgp.cli relay {socket}; encoder text; }}
neighbor 127.0.0.1 {{
    router-id 192.0.2.10; local-address 127.0.0.1; connect {port}; local-as 64512; peer-as 64512;
    family {{ ipv4 unicast; ipv6 unicast; ipv4 flow; ipv6 flow; }}
    api {{ processes [ oddflow ]; }}
}}
"""


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def program(name):
    if found := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return found
    required = "oracles" in os.environ.get("ODDFLOW_TEST_REQUIRE", "")
    return (pytest.fail if required else pytest.skip)(f"{name} is not installed")


class Process:
    def __init__(self, command, folder, environment=None):
        self.command, self.folder, self.environment = command, folder, environment

    def start(self):
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log, env=self.environment)

    def kill(self):
        self.process.kill()
        self.process.wait()


class GoBgp(Process):
    def __init__(self, folder, id, listens, neighbor):
        self.api = free_port()
        config = {"as": 64512, "router-id": id, "port": listens, "local-address-list": ["127.0.0.1"]}
        neighbor |= {
            "config": {"neighbor-address": "127.0.0.1", "peer-as": 64512},
            "afi-safis": [{"config": {"afi-safi-name": name}} for name in FAMILIES],
        }
        (path := folder / f"{id}.json").write_text(
            json.dumps({"global": {"config": config}, "neighbors": [neighbor]})
        )
        flags = ["-t", "json", "-f", path, "--api-hosts", f"127.0.0.1:{self.api}", "--pprof-disable"]
        super().__init__([program("gobgpd"), *flags], folder)

    def ask(self, *words):
        command = [program("gobgp"), "-u", "127.0.0.1", "-p", str(self.api), "-j", *words]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout or "{}")

    def table(self, *families):
        """What it has heard from its peer: the attributes by type, under each route's name."""
        return {
            name: {attribute["type"]: attribute for attribute in paths[0]["attrs"]}
            for family in families or ["ipv4"]
            for name, paths in self.ask("global", "rib", "-a", family).items()
        }


class Lab:
    """`keys` lead the sink to `speaker`, whose peer is `router`."""

    def __init__(self, kind, folder):
        port = free_port()
        quick = {"timers": {"config": {"connect-retry": 1, "idle-hold-time-after-reset": 1}}}
        self.router = GoBgp(
            folder, "192.0.2.20", port, quick | {"transport": {"config": {"passive-mode": True}}}
        )
        if kind == "gobgp":
            self.speaker = GoBgp(
                folder, "192.0.2.10", -1, quick | {"transport": {"config": {"remote-port": port}}}
            )
            self.keys = {"gobgp": f"127.0.0.1:{self.speaker.api}"}
        else:
            self.keys = {"exabgp": folder / "relay.sock"}
            config = folder / "exabgp.conf"
            config.write_text(EXABGP.format(python=sys.executable, socket=self.keys["exabgp"], port=port))
            options = {"daemon_drop": "false", "api_cli": "false", "tcp_bind": "", "tcp_port": str(port)}
            options["daemon_user"] = Path.owner(folder)
            environment = os.environ | {f"exabgp_{name}": value for name, value in options.items()}
            self.speaker = Process([program("exabgp"), config], folder, environment)


@pytest.fixture(scope="session")
def labs():
    """Both are started at once, since a session takes seconds to come up. A socket's path must be short."""
    with ExitStack() as stack:
        labs = {}
        for kind in ("gobgp", "exabgp"):
            labs[kind] = lab = Lab(kind, Path(stack.enter_context(tempfile.TemporaryDirectory())))
            for process in (lab.router, lab.speaker):
                process.start()
                stack.callback(process.kill)
        yield labs


@pytest.fixture(params=["gobgp", "exabgp"])
def lab(request, labs):
    return labs[request.param]


@pytest.fixture(name="eventually")
def waiting():
    return eventually
