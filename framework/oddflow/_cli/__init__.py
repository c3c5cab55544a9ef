"""The `oddflow` command. Only the module of the subcommand that is asked for is imported."""

from __future__ import annotations

import errno
import importlib
import logging
import os
import sys
import traceback
from typing import Any

import click

from oddflow._cli.terminal import say
from oddflow._core.contract.messages import InputError, ManifestError, OddflowError, hide_secrets

_COMMANDS = (
    "demo", "run", "watch", "control", "features", "fit", "score", "evaluate", "benchmark", "tune",
    "plugins", "init", "validate", "schema", "new", "check",
)  # fmt: skip
_SHARED_MODULES = {
    "demo": "run",
    "fit": "models",
    "score": "models",
    "init": "manifests",
    "validate": "manifests",
}
"""Any other subcommand is in the module with its name."""


def _remember_debug(context: click.Context, _: click.Parameter, value: bool) -> None:
    context.meta["debug"] = context.meta.get("debug") or value


def _debug_option() -> click.Option:
    return click.Option(
        ["--debug"],
        is_flag=True,
        expose_value=False,
        callback=_remember_debug,
        help="Add the traceback to an error.",
    )


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"Note: {record.getMessage()}")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        members = vars(importlib.import_module(f"{__name__}.{_SHARED_MODULES.get(cmd_name, cmd_name)}"))
        commands = {member.name: member for member in members.values() if isinstance(member, click.Command)}
        command = commands[cmd_name]
        if all(parameter.name != "debug" for parameter in command.params):
            command.params.append(_debug_option())
        return command

    def invoke(self, ctx: click.Context) -> Any:
        logger, handler = logging.getLogger("oddflow"), _Notices()
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.Abort, click.exceptions.Exit):
            raise
        except Exception as error:
            # By its text, because Polars raises a plain OSError.
            if isinstance(error, OSError) and os.strerror(errno.EPIPE) in str(error):
                # The reader has gone, as `head` does. Python would complain again while flushing at exit.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                ctx.exit(1)
            if ctx.meta.get("debug"):
                print(hide_secrets(traceback.format_exc()), end="", file=sys.stderr)
            text = str(error) if isinstance(error, OddflowError) else f"{type(error).__name__}: {error}"
            users_fault = isinstance(error, InputError | ManifestError)
            hint = "" if users_fault or ctx.meta.get("debug") else " (--debug shows the traceback)"
            # An error is one line. One about an input may show, after a blank line, what to write.
            text, *example = hide_secrets(text).split("\n\n", isinstance(error, InputError))
            say(f"Error: {' '.join(text.splitlines())}{hint}")
            for line in "".join(example).splitlines():
                say(f"  {line}")
            ctx.exit(2 if users_fault else 1)
        finally:
            logger.removeHandler(handler)


@click.group(
    cls=_Commands, params=[_debug_option()], context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="oddflow")
def main() -> None:
    """Find anomalies in network-wide traffic as it arrives. Start with `oddflow demo`."""
