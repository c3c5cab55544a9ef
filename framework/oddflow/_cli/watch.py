"""`oddflow watch`."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click

from oddflow._api.commands import logging_journal, manifest_with
from oddflow._cli.options import Function, manifest_option, output_option, reading_options, worker_options
from oddflow._cli.summary import Announcer, Summary
from oddflow._core.manifest import Manifest
from oddflow._core.parameters import parse_duration
from oddflow._scale.workers import open_workers
from oddflow._service.priming import Primer
from oddflow._service.service import CHECKPOINT_SECONDS
from oddflow._service.signals import supervised
from oddflow._service.watcher import Watcher


def _seconds(text: str) -> float:
    try:
        return parse_duration(text).total_seconds()
    except ValueError:
        raise click.BadParameter(f"write a duration such as 30s or 5m, not {text!r}.") from None


def state_options(function: Function) -> Function:
    """`--state`, `--finish` and `--checkpoint`."""
    options = [
        click.option(
            "--state",
            metavar="DIR",
            type=click.Path(path_type=Path),
            help="Keep checkpoints in this folder, and go on from the last one in it.",
        ),
        click.option(
            "--finish", is_flag=True, help="With --state: end the stream for good, and write what is open."
        ),
        click.option(
            "--checkpoint",
            "interval",
            metavar="DURATION",
            type=_seconds,
            default=f"{CHECKPOINT_SECONDS:g}s",
            show_default=True,
            help="With --state: the time between checkpoints.",
        ),
    ]
    for option in reversed(options):
        function = option(function)
    return function


@click.command("watch")
@click.argument("location", metavar="INPUT")
@manifest_option
@output_option
@click.option("--serve", metavar="HOST:PORT", help="Serve the report live, as on 127.0.0.1:8765.")
@click.option("--control", is_flag=True, help="With --serve: allow acknowledging, muting and teaching.")
@click.option(
    "--prime",
    metavar="PATH",
    multiple=True,
    help="First learn from these stored files, so as to start warm. Repeatable; a folder or a quoted glob.",
)
@reading_options
@state_options
@worker_options
def command(
    location: str,
    manifest: str | None,
    output: Path,
    serve: str | None,
    control: bool,
    prime: tuple[str, ...],
    warmup: int | None,
    time: str | None,
    label: str | None,
    bin: str | None,
    overrides: dict[str, Any],
    workers: int | None,
    scheduler: str | None,
    **saving: Any,
) -> None:
    """Detect anomalies as the data arrives, until stopped.

    INPUT is a file that grows or is rotated, a folder of new files, - for standard input, udp://HOST:PORT for
    NetFlow, IPFIX and sFlow, or the URL of a Prometheus server. SIGTERM or Ctrl-C stops it cleanly, and
    SIGHUP reloads the manifest.

    In a folder, the newest file is followed if it is text. Any other, such as Parquet or a camera's picture,
    is read once it has stood still for 0.3 s. A rotated file with no header gets the old one's.
    """

    def load() -> Manifest:
        plain = manifest_with(manifest, overrides, warmup, bin)
        key = next((spec.key for spec in plain.sinks if spec.plugin.name == "report"), "sinks.report")
        page = {f"{key}.{name}": value for name, value in (("serve", serve), ("control", control)) if value}
        return (
            manifest_with(manifest, overrides | page | {f"{key}.enabled": True}, warmup, bin)
            if page
            else plain
        )

    loaded = load()
    summary, journal = Summary(), logging_journal()
    listeners = [summary, Announcer()]
    with open_workers(workers, scheduler) as pool, ExitStack() as stack:
        if prime:
            if saving["state"] is None:
                scratch = stack.enter_context(TemporaryDirectory(prefix="oddflow-"))
                saving |= {"state": Path(scratch), "finish": True}
            primer = Primer(loaded, journal, state=saving["state"], time=time, label=label, workers=pool)
            # The watch reads the manifest again anyway, once this is over.
            with supervised(primer, reload=lambda: None):
                primer.prime(prime)
            if primer.stopping:
                return
        options: dict[str, Any] = {"time": time, "label": label, "listeners": listeners, "workers": pool}
        watcher = Watcher(load() if prime else loaded, journal, directory=output, **options, **saving)
        with supervised(watcher, reload=lambda: watcher.reload(load)):
            watcher.watch(location)
    if watcher.job is not None:
        summary.show(journal, output)
