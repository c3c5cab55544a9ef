"""What all kinds of plugin have in common: parameters, state, notices."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, ClassVar

import attrs

from oddflow._core.contract.data import Catalogue, Series
from oddflow._core.contract.messages import Journal, hide_secrets, is_secret, remember, secrets_of
from oddflow._core.contract.stateful import Stateful

API_VERSION = 1


def param(
    default: Any = attrs.NOTHING,
    help: str = "",
    *,
    ge: float | None = None,
    gt: float | None = None,
    le: float | None = None,
    lt: float | None = None,
    secret: bool = False,
) -> Any:
    """Declare a parameter: its default, one line of help, and the bounds of a number.

    The annotation is the type that a manifest must give: `bool`, `int`, `float`, `str`, a `Literal` of
    choices, a `Path` (relative to the manifest), a `timedelta` (written "5m"), or tuples, lists, dicts
    and unions of these. With no default, the manifest must give it.

    A `secret` is text, such as a token. For `token` in `[sinks.pager]` it is taken from the environment
    variable ODDFLOW_PAGER_TOKEN, or from the one that the key `token_env` names. Its value is kept out of
    run records, saved state, notices and errors.
    """
    bounds = {name: at for name, at in {"ge": ge, "gt": gt, "le": le, "lt": lt}.items() if at is not None}
    checks: list[Any] = [getattr(attrs.validators, name)(at) for name, at in bounds.items()]

    def within_bounds(instance: Any, field: Any, value: Any) -> None:
        if isinstance(value, int | float):
            for check in checks:
                check(instance, field, value)

    if isinstance(default, list | dict):
        default = attrs.Factory(default.copy)
    metadata = {"help": help, "bounds": bounds, "secret": secret}
    return attrs.field(default=default, validator=within_bounds, repr=not secret, metadata=metadata)


@attrs.frozen
class Setup:
    """What a stage is told before its first data."""

    columns: tuple[str, ...] = ()
    """The columns of its input; for a fuser, the voters. Empty if it takes neither rows nor votes."""
    warmup: int = 0
    seed: int = 0
    """Made from the manifest's seed and the stage's name. Take all randomness from it."""
    false_alarm_rate: float = 0.005
    bin: timedelta | None = None
    """The width of a bin, for a stage that takes records."""
    key: str | None = None
    """The manifest's `nodes.key`: the field whose values are the nodes."""
    sensitivity: float = 1.0
    """How readily to page: at 2, half the evidence is enough. Like `false_alarm_rate` and `accept_after`, it
    may be changed between runs, so keep it in a `transient` attribute."""
    accept_after: timedelta = timedelta(days=1)
    """A change that lasts this long is the new normal. Where there are no times, a day is 288 rows."""
    merge_gap: int = 2
    """Alarms with at most this many rows between them belong together."""
    name: str = ""
    """The stage's name in the manifest."""
    series: Callable[[str], Series] = attrs.field(default=Catalogue().series, eq=False, repr=False)
    """Gives the description of a column by its name. Ask when you need it, as a port's speed may change."""
    describe: Callable[[str, Series | str], None] = attrs.field(
        default=Catalogue().describe, eq=False, repr=False
    )
    """For a source, or an extractor of records, before it gives a column: say what the column is, in place
    of what its name says. Give a `Series`, or a fuller name such as `ifInErrors{instance="r1",ifName="e0"}`.
    Keep both functions in `transient` attributes."""
    live: bool = False
    """For a tracker: it runs under `oddflow watch`, where an incident that is over should close at once."""
    policy: Any = attrs.field(default=None, eq=False, repr=False)
    """For a tracker: the manifest's `Policy`, whose `judge` words an incident and sets its severity."""


class Component(Stateful):
    """A plugin. Its annotated class attributes are its parameters; every other attribute is its state.

    Each subclass is made an attrs class as it is defined, so it needs no decorator and no `__init__`.
    """

    api_version: ClassVar[int] = API_VERSION
    waives: ClassVar[dict[str, str]] = {}
    """Promises that it cannot keep (`causal`, `chunk-invariant`, `bounded`, `resumable`, `honest`,
    `deterministic`), each with the reason. The runner tells the user."""

    _voice: tuple[str, Journal] | None = None

    def __init__(self, **parameters: Any) -> None: ...

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__attrs_attrs__" in vars(cls):
            return
        fields = {}
        for name, annotation in inspect.get_annotations(cls).items():
            if "ClassVar" not in str(annotation):
                value = vars(cls).get(name, attrs.NOTHING)
                fields[name] = value if isinstance(value, type(attrs.field())) else param(value)
        # A subclass may change an inherited default by plain assignment.
        for field in getattr(cls, "__attrs_attrs__", ()):
            if field.name in vars(cls) and field.name not in fields:
                help, bounds = field.metadata.get("help", ""), field.metadata.get("bounds", {})
                cls.__annotations__[field.name] = field.type
                fields[field.name] = param(vars(cls)[field.name], help, secret=is_secret(field), **bounds)
        attrs.define(cls, these=fields, slots=False, kw_only=True, eq=False, on_setattr=attrs.setters.NO_OP)

    def __attrs_post_init__(self) -> None:
        remember(secrets_of(self).values())
        self.validate()

    def validate(self) -> None:
        """Check the parameters against each other; raise `ValueError` with a message that names them."""

    @classmethod
    def for_checks(cls, folder: Path, columns: tuple[str, ...]) -> dict[str, Any]:
        """Parameters for `oddflow check`, where the defaults cannot run. `columns` are its sample's.

        Write any file that they name into `folder`. A source names a sample file under "input".
        """
        return {}

    def start(self, setup: Setup) -> None:
        """Create the state. Called once, before any data, and before saved state is put back."""

    def notice(self, text: str) -> None:
        """Tell the user something. The same text is shown once."""
        if self._voice is not None:
            stage, journal = self._voice
            journal.notice(f"{stage}: {hide_secrets(text)}")

    def count(self, name: str, amount: int = 1) -> None:
        """Add to a count such as `late_records`, shown in the closing summary and in `/metrics`."""
        if self._voice is not None:
            stage, journal = self._voice
            journal.count(stage, name, amount)

    def publish(self, title: str, rows: Sequence[Mapping[str, Any]]) -> None:
        """Show a small table of JSON values in the report and the live page, in place of the last one."""
        if self._voice is not None:
            stage, journal = self._voice
            journal.tables[title], journal.publishers[title] = rows, stage

    def _unsaved(self) -> Sequence[str]:
        return ("_voice", *self.transient, *attrs.fields_dict(type(self)))  # type: ignore[arg-type]
