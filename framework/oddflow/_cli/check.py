"""`oddflow check`."""

from __future__ import annotations

import traceback
from collections import Counter
from pathlib import Path
from typing import Any

import click

from oddflow._cli.options import set_option
from oddflow._cli.terminal import show
from oddflow._input.manifests.documents import override


@click.command("check")
@click.argument("name")
@click.option(
    "--input",
    "sample",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="A sample for a source to read.",
)
@set_option("a parameter of the plugin, as in nu1=0.04")
@click.pass_context
def command(context: click.Context, name: str, sample: Path | None, overrides: dict[str, Any]) -> None:
    """Run the conformance checks on a plugin.

    NAME is an installed plugin, or FILE.py:CLASS. The exit status is 1 if a check fails.
    """
    from oddflow.testing._subject import subjects
    from oddflow.testing._suite import outcomes

    parameters: dict[str, Any] = {}
    for key, value in (overrides | ({} if sample is None else {"input": sample})).items():
        override(parameters, key, value)
    counts: Counter[str] = Counter()
    with subjects(name, parameters) as found:
        for subject in found:
            fed = "".join(f", after {stage.name}" for stage in subject.upstream[::-1])
            show(f"{name} ({subject.kind}{fed})")
            for outcome in outcomes(subject):
                counts[outcome.status] += 1
                status = "FAILED" if outcome.status == "failed" else outcome.status
                show(f"  {status:<8}{outcome.name}{': ' * bool(outcome.detail)}{outcome.detail}")
                if outcome.error is not None and context.meta.get("debug"):
                    traceback.print_exception(outcome.error)
    show(", ".join(f"{count} {status}" for status, count in counts.items()) + ".")
    context.exit(1 if counts["failed"] else 0)
