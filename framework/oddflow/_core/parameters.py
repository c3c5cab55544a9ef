"""From a manifest's values to an attrs class's fields, strictly: nothing is coerced."""

from __future__ import annotations

import math
import numbers
import os
import re
import types
import typing
from collections.abc import Iterable, Mapping
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any, Literal

import attrs
import cattrs

from oddflow._core.contract.messages import ManifestError, is_secret, suggest

_UNITS = {"w": 604800.0, "d": 86400.0, "h": 3600.0, "m": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6}
_NAMES: dict[Any, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
    timedelta: 'a duration such as "5m"',
}
_BOUND_WORDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}


def parse_duration(text: str) -> timedelta:
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*(min|ms|us|[wdhms])\s*", text)
    if match is None:
        raise ValueError(text)
    return timedelta(seconds=float(match[1]) * _UNITS[match[2].replace("min", "m")])


def format_duration(duration: timedelta) -> str:
    unit = next(
        unit for unit, size in _UNITS.items() if unit != "w" and not duration % timedelta(seconds=size)
    )
    return f"{duration // timedelta(seconds=_UNITS[unit])}{unit}" if duration else "0s"


def fields_of(cls: type) -> list[attrs.Attribute[Any]]:
    """The parameters of a class, with annotations written as text resolved."""
    return [field for field in attrs.fields(attrs.resolve_types(cls)) if field.init]


def public_fields(cls: type) -> list[attrs.Attribute[Any]]:
    """The parameters whose values may be written down."""
    return [field for field in fields_of(cls) if not is_secret(field)]


def variable_keys(cls: type) -> dict[str, attrs.Attribute[Any]]:
    """For each secret, the key that names its environment variable."""
    return {f"{field.alias}_env": field for field in fields_of(cls) if is_secret(field)}


def keys_of(cls: type) -> set[str]:
    return {*(str(field.alias) for field in fields_of(cls)), *variable_keys(cls)}


def default_of(field: attrs.Attribute[Any]) -> Any:
    factory = getattr(field.default, "factory", None)
    return field.default if factory is None else factory()


def choices_of(annotation: Any) -> list[Any]:
    """The members of a union, without None; for any other type, itself alone."""
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return [member for member in typing.get_args(annotation) if member is not type(None)]
    return [annotation]


def describe_type(annotation: Any) -> str:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(map(describe_type, choices_of(annotation)))
    if origin is Literal:
        return " or ".join(f'"{choice}"' if isinstance(choice, str) else str(choice) for choice in arguments)
    if origin in (list, tuple):
        return f"a list (each {describe_type(arguments[0])})"
    if origin is dict:
        return "a table" if arguments[1] is Any else f"a table (each {describe_type(arguments[1])})"
    return _NAMES.get(annotation, "any value")


def describe_bounds(field: attrs.Attribute[Any]) -> str:
    return " and ".join(
        f"{_BOUND_WORDS[name]} {at:g}" for name, at in field.metadata.get("bounds", {}).items()
    )


def to_manifest(value: Any) -> Any:
    """A parameter's value as a manifest writes it."""
    if isinstance(value, timedelta):
        return format_duration(value)
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, list | tuple):
        return [to_manifest(item) for item in value]
    if isinstance(value, Mapping):
        return {key: to_manifest(item) for key, item in value.items()}
    return value


@attrs.frozen
class Folders:
    """What paths are relative to: the manifest's folder, or the current one for a key that was overridden."""

    manifest: Path
    by_key: Mapping[str, Path] = attrs.Factory(dict)

    def of(self, key: str) -> Path:
        within = (folder for start, folder in self.by_key.items() if f"{key}.".startswith(f"{start}."))
        return next(within, self.manifest)


class Reader:
    """Checks the tables of one manifest."""

    def __init__(self, folders: Folders) -> None:
        self._folders = folders
        self._folder = folders.manifest
        self._converter = converter = cattrs.Converter(detailed_validation=False)
        converter.register_structure_hook(bool, _exactly)
        converter.register_structure_hook(str, _text)
        converter.register_structure_hook(int, lambda value, _: int(_number(value, numbers.Integral)))
        converter.register_structure_hook(float, lambda value, _: float(_number(value, numbers.Real)))
        converter.register_structure_hook(
            Path, lambda value, _: (self._folder / Path(value).expanduser()).absolute()
        )
        converter.register_structure_hook(
            timedelta, lambda value, _: value if isinstance(value, timedelta) else parse_duration(value)
        )
        converter.register_structure_hook_func(lambda type_: choices_of(type_) != [type_], self._first_fit)
        converter.register_structure_hook_func(lambda type_: type_ is object, lambda value, _: value)
        converter.register_structure_hook_func(
            lambda type_: typing.get_origin(type_) in (list, tuple), self._sequence
        )

    def read(self, cls: type, table: Mapping[str, Any], key: str, also: Iterable[str] = ()) -> dict[str, Any]:
        """Arguments for `cls`. `key` is the table's place in the manifest; `also` are keys read elsewhere."""
        fields = {str(field.alias): field for field in fields_of(cls)}
        prefix = f"{key}." if key else ""
        secrets = variable_keys(cls)
        also = (*also, *secrets)
        arguments = {}
        for name, field in secrets.items():
            if (secret := _secret(table, key, name, field)) is not None:
                arguments[str(field.alias)] = secret
        for name, value in table.items():
            if name in also or name in arguments:
                continue
            if name not in fields:
                raise ManifestError(f"{prefix}{name}: unknown key; {suggest(name, [*fields, *also])}")
            arguments[name] = self._value(fields[name], value, prefix + name)
        for name, field in fields.items():
            if name not in arguments and field.default is attrs.NOTHING:
                raise ManifestError(
                    f"{prefix}{name}: this key is required. Give {describe_type(field.type)}."
                )
        return arguments

    def _value(self, field: attrs.Attribute[Any], given: Any, key: str) -> Any:
        self._folder = self._folders.of(key)
        try:
            value = self._converter.structure(given, field.type or Any)
        except Exception as error:
            words = [
                word
                for member in choices_of(field.type)
                if typing.get_origin(member) is Literal
                for word in typing.get_args(member)
            ]
            hint = suggest(given, map(str, words)) if words and isinstance(given, str) else ""
            end = f"; {hint}" if hint.endswith("?") else "."
            raise ManifestError(f"{key}: expected {describe_type(field.type)}, not {given!r}{end}") from error
        if field.metadata.get("bounds") and field.validator is not None:
            try:
                field.validator(None, field, value)
            except ValueError as error:
                raise ManifestError(f"{key}: must be {describe_bounds(field)}, not {given!r}.") from error
        return value

    def _first_fit(self, value: Any, union: Any) -> Any:
        if value is None and type(None) in typing.get_args(union):
            return None
        for member in choices_of(union):
            try:
                return self._converter.structure(value, member)
            except Exception:
                continue
        raise ValueError(value)

    def _sequence(self, value: Any, annotation: Any) -> Any:
        if not isinstance(value, list | tuple):
            raise TypeError(value)
        members = typing.get_args(annotation)
        origin = typing.get_origin(annotation)
        if origin is list or members[-1] is Ellipsis:
            members = members[:1] * len(value)
        return origin(
            self._converter.structure(item, type_) for item, type_ in zip(value, members, strict=True)
        )


def _secret(table: Mapping[str, Any], key: str, naming: str, field: attrs.Attribute[Any]) -> str | None:
    """From the table itself, from the variable that its key `naming` names, or from the usual variable."""
    name = str(field.alias)
    usual = re.sub(r"[^A-Z0-9]", "_", f"ODDFLOW_{key.split('.', 1)[-1]}_{name}".upper())
    if table.get(name) is not None:
        if naming in table:
            raise ManifestError(f"{key}.{name}: give either `{name}` or `{naming}`, not both.")
        if not isinstance(table[name], str):
            raise ManifestError(f"{key}.{name}: expected text. Better, put it in the variable {usual}.")
        return str(table[name])
    if secret := os.environ.get(str(table.get(naming, usual)), "").strip():
        return secret
    # The variable's name is not repeated: the secret itself may have been put there by mistake.
    if naming in table:
        raise ManifestError(f"{key}.{naming}: the environment variable that it names is not set. Set it.")
    if field.default is attrs.NOTHING:
        raise ManifestError(
            f"{key}.{name}: this secret is required. Set the environment variable {usual}, "
            f"or name another with `{naming}`."
        )
    return None


def _text(value: Any, _: type) -> str:
    """TOML's dates and times are written with no quotes."""
    return value.isoformat() if isinstance(value, date | time) else _exactly(value, str)


def _exactly(value: Any, type_: type) -> Any:
    if not isinstance(value, type_):
        raise TypeError(value)
    return value


def _number(value: Any, type_: type) -> Any:
    if isinstance(value, bool) or not math.isfinite(_exactly(value, type_)):
        raise TypeError(value)
    return value
