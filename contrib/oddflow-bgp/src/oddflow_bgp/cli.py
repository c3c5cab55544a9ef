"""`oddflow-bgp`: the operator's commands, and the relay that ExaBGP runs."""

from __future__ import annotations

import argparse
import os
import queue
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime
from ipaddress import ip_network
from pathlib import Path

from oddflow_bgp.daemons import DaemonError, daemon_for
from oddflow_bgp.keeper import LEDGER, REQUEST, Keeper, Ledger, describe

_PATIENCE_SECONDS = 30.0
_RELAYED = (b"announce route ", b"announce flow ", b"withdraw route ", b"withdraw flow ", b"show ")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="oddflow-bgp", description="The routes of oddflow's sink `bgp`.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, help in (
        ("show", "List the routes, and whether the daemon has each."),
        ("withdraw", "Withdraw routes now, and keep them away until their incidents end."),
        (
            "clear",
            "Withdraw what a killed service has left. Its next start brings back what is still needed.",
        ),
    ):
        command = commands.add_parser(name, help=help, description=help)
        command.add_argument(
            "folder", type=Path, help="the service's state folder, or else its output folder"
        )
        if name == "withdraw":
            command.add_argument(
                "target", type=_target, help="an address or prefix, an incident's id, or `all`"
            )
    commands.add_parser("relay", help="For ExaBGP's `run`.").add_argument("socket", type=Path)
    options = parser.parse_args(arguments)
    try:
        if options.command == "relay":
            relay(options.socket)
        elif not (folders := [path.parent for path in sorted(options.folder.glob(f"*.routes/{LEDGER}"))]):
            raise ValueError(f"{options.folder} holds no routes. Give the folder of --state, or else of -o")
        else:
            # A daemon that is away must not keep another's routes from being withdrawn.
            return max(_attempt(options, folder) for folder in folders)
    except (OSError, ValueError) as error:
        print(f"oddflow-bgp: {error}.", file=sys.stderr)
        return 1
    return 0


def _attempt(options: argparse.Namespace, folder: Path) -> int:
    try:
        if options.command == "withdraw":
            withdraw(folder, options.target)
        elif options.command == "clear":
            _settle_alone(folder, clear="the operator's command")
        print(*show(folder), sep="\n")
    except BlockingIOError:
        print("oddflow-bgp: the service is running. Use `withdraw`, or stop it.", file=sys.stderr)
    except (DaemonError, OSError, ValueError) as error:
        print(f"oddflow-bgp: {folder}: {error}.", file=sys.stderr)
    else:
        return 0
    return 1


def show(folder: Path) -> Iterator[str]:
    ledger = Ledger.read(folder)
    daemon, is_real = daemon_for(ledger.settings), ledger.settings.gobgp or ledger.settings.exabgp
    entries = {entry.mark: entry for entry in daemon.entries() if entry.mark is not None}
    yield f"{folder.stem}: {len(entries)} routes in the daemon" if is_real else f"{folder.stem}: a dry run"
    for claim in ledger.claims:
        state = "not announced"
        if daemon.mark(claim.route) in entries and claim.since:
            since = datetime.fromtimestamp(claim.since, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
            state = f"{'announced' if claim.needed else 'held'} since {since}"
        yield f"  incident {claim.incident}: {claim.route} ({state})"
    for mark in entries.keys() - {daemon.mark(claim.route) for claim in ledger.claims}:
        yield f"  no incident: {' '.join(entries[mark].words)}"


def withdraw(folder: Path, target: str) -> None:
    """A running service is asked to do it. If there is none, it is done here."""
    partial, before = folder / uuid.uuid4().hex, Ledger.read(folder)
    partial.write_text(target)
    partial.chmod(0o644)
    request, deadline = partial.replace(partial.with_suffix(REQUEST)), time.monotonic() + _PATIENCE_SECONDS
    while request.exists():
        if time.monotonic() > deadline:
            raise DaemonError("the service has not answered yet. The request stands")
        with suppress(BlockingIOError):
            _settle_alone(folder)
        time.sleep(0.05)
    left = [(claim.incident, claim.route) for claim in Ledger.read(folder).claims]
    if all((claim.incident, claim.route) in left for claim in before.claims):
        print(f"No route of {folder.stem} is for {target}.")


def _settle_alone(folder: Path, clear: str = "") -> None:
    """The hold and the limit are the service's to know, so here neither ends a claim."""
    with closing(Keeper(folder, None, hold=float("inf"), max_routes=sys.maxsize)) as keeper:
        keeper.settle(announce=False, clear=clear)
        for line in keeper.unread:
            print(describe(line))
        if keeper.status["reason"]:
            raise DaemonError(keeper.status["reason"])


def _target(text: str) -> str:
    try:
        return text if text == "all" or text.isdecimal() else str(ip_network(text))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def relay(path: Path) -> None:
    """ExaBGP takes commands only from its own children. This passes on one for each connection."""
    answers: queue.Queue[bytes] = queue.Queue()

    def listen() -> None:
        for line in sys.stdin.buffer:
            answers.put(line)
        os._exit(0)  # ExaBGP has gone.

    threading.Thread(target=listen, daemon=True).start()
    if path.is_socket():
        path.unlink()
    os.umask(0o117)
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(path))
        server.listen()
        while True:
            with server.accept()[0] as client, suppress(OSError, queue.Empty):
                client.settimeout(_PATIENCE_SECONDS)
                with client.makefile("rb") as stream:
                    command = stream.readline(4096)
                if command.startswith(_RELAYED) and command.endswith(b"\n"):
                    while not answers.empty():
                        answers.get()
                    sys.stdout.buffer.write(command)
                    sys.stdout.buffer.flush()
                    lines = [b""]
                    while lines[-1].strip() not in (b"done", b"error"):
                        lines.append(answers.get(timeout=_PATIENCE_SECONDS))
                    client.sendall(b"".join(lines))


if __name__ == "__main__":
    sys.exit(main())
