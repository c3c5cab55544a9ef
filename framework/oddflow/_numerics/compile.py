"""Numba, set up in one way for every kernel, and the cache of what it has compiled.

Numba's own cache looks only at a kernel's file, though the machine code holds a copy of every kernel and
constant that it uses. This one looks at all of those, in any package, and at nothing else.
"""

import functools
import hashlib
import logging
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import EnumMeta
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, overload

import numpy as np

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Their versions stand for their code.
_LIBRARIES = frozenset({"numba", "llvmlite", "numpy", *sys.stdlib_module_names})

on_first_miss: list[Callable[[], None]] = []
"""Each is called once, before the next kernel is compiled into a cache that can be written."""


@overload
def compiled(function: Kernel, /) -> Kernel: ...
@overload
def compiled(**options: Any) -> Callable[[Kernel], Kernel]: ...
def compiled(function: Any = None, /, **options: Any) -> Any:
    """`numba.njit` with a cache that is renewed when the kernel, or anything that it uses, changes.

    It imports Numba, so keep kernels in a module of their own and import that when the stage starts.
    """
    if function is None:
        return functools.partial(compiled, **options)
    import numba

    kernel = numba.njit(**{"nogil": True, "error_model": "numpy"} | options)(function)
    if kernel is not function:  # As it is under NUMBA_DISABLE_JIT.
        kernel._cache = _Cache(kernel)
    return kernel


class _Cache:
    """A file for each signature: a digest of the sources and the machine code, and then that code.

    So a file that is out of date and one that is damaged are alike: it is compiled and written again.
    """

    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel

    @functools.cached_property
    def packer(self) -> Any:
        """Numba's, which also chooses the folder: NUMBA_CACHE_DIR, `__pycache__` or the user's cache."""
        from numba.core.caching import CompileResultCacheImpl

        with suppress(RuntimeError):  # None of them can be written.
            return CompileResultCacheImpl(self.kernel.py_func)

    @property
    def cache_path(self) -> str | None:
        return self.packer and self.packer.locator.get_cache_path()

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):  # Whatever is wrong with the file, compiling mends it.
            content = self._path(signature).read_bytes()
            if content[:32] == self._seal(signature, content[32:]):
                return self.packer.rebuild(context, pickle.loads(content[32:]))
        _say_once(logging.INFO, "Compiling numerical kernels for this machine. Later runs reuse them.")
        while self.packer and on_first_miss:
            on_first_miss.pop()()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        if self.packer and self.packer.check_cachable(result):
            code, path = dumps(self.packer.reduce(result)), self._path(signature)
            partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
            with suppress(OSError):
                try:
                    self.packer.locator.ensure_cache_path()
                    partial.write_bytes(self._seal(signature, code) + code)
                    partial.replace(path)
                    return
                finally:
                    partial.unlink(missing_ok=True)
        elif self.packer or not Path(self.kernel.py_func.__code__.co_filename).is_file():
            return  # No folder would help: it holds addresses, or was typed at a prompt.
        _say_once(
            logging.WARNING,
            "Compiled kernels cannot be saved, so every start compiles them again. "
            "Set NUMBA_CACHE_DIR to a folder that can be written and is kept between runs.",
        )

    def flush(self) -> None:
        """Numba calls it to recompile. Nothing that is out of date would be loaded anyway."""

    def _path(self, signature: Any) -> Path:
        function = self.kernel.py_func
        machine = (sys.implementation.cache_tag, self.kernel.targetctx.codegen().magic_tuple())
        variant = _digest(str(signature), machine, self.kernel.targetoptions, _enclosed(function))
        name = f"{Path(function.__code__.co_filename).stem}.{function.__name__.strip('<>')}"
        return Path(self.packer.locator.get_cache_path(), f"{name}-{variant.hex()[:16]}.nbc")

    def _seal(self, signature: Any, code: bytes) -> bytes:
        import numba

        libraries = (numba.__version__, np.__version__, numba.config.BOUNDSCHECK)
        return _digest(libraries, self.kernel, signature, hashlib.sha256(code).digest())


def _digest(*values: Any) -> bytes:
    """Of the values and all that they reach. Comments, line numbers and files' times are no part of it."""
    digest, seen = hashlib.sha256(), dict[int, tuple[int, Any]]()
    waiting: list[Any] = [values]
    while waiting:
        value = waiting.pop()
        if callable(value):  # Kernels may call each other in a circle.
            if id(value) in seen:
                digest.update(b"again %d" % seen[id(value)][0])
                continue
            seen[id(value)] = len(seen), value
        own, parts = _contents(value)
        digest.update(repr((type(value).__name__, own, len(parts))).encode())
        waiting += parts
    return digest.digest()


def _contents(value: Any) -> tuple[Any, list[Any]]:
    """What a value holds itself, and the values that it leads to."""
    from numba import types

    match value:
        case tuple() | list():
            return getattr(value, "_fields", None), list(value)
        case dict():
            return None, sorted(value.items(), key=lambda item: repr(item[0]))
        case set() | frozenset():
            return None, sorted(value, key=repr)
        case np.ndarray():
            return (value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()), []
        case ModuleType():
            return value.__name__, []
        case CodeType():
            return (value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames), [
                value.co_consts
            ]
        case types.Type():  # An argument's class says where each field lies.
            return str(value), [getattr(value, name, None) for name in ("instance_class", "types", "dtype")]
        case EnumMeta():
            return repr(value.__members__), []
        case _ if not callable(value):
            return value, []
    name = (getattr(value, "__module__", None), getattr(value, "__name__", None))
    if isinstance(value, FunctionType) and not _is_library(name[0]):
        return name, [value.__code__, value.__defaults__, *_used_by(value)]
    # A kernel, an intrinsic or a ufunc wraps a function. A named tuple has fields.
    keys = ("__wrapped__", "targetoptions", "locals", "_fields", "_field_defaults")
    return name, [getattr(value, key, None) for key in keys]


def _used_by(function: FunctionType) -> Iterator[Any]:
    """The globals that it names, also as `module.name`, and what `numba.extending.overload` stands in."""
    from numba.core.typing.templates import builtin_registry

    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    names = dict.fromkeys(name for code in codes for name in code.co_names)
    enclosed = _enclosed(function)
    names, spaces = names | enclosed, [function.__globals__, enclosed]
    for space in spaces:
        for value in (space[name] for name in names if name in space):
            yield value
            is_own_module = isinstance(value, ModuleType) and not _is_library(value.__name__)
            if is_own_module and not any(vars(value) is known for known in spaces):
                spaces.append(vars(value))
    templates = [
        each for stub, kind in builtin_registry.globals if stub is function for each in kind.templates
    ]
    templates += [each for each in builtin_registry.attributes if getattr(each, "_attr", None) in names]
    for template in templates:
        if (body := getattr(template, "_overload_func", None)) and not _is_library(body.__module__):
            yield body


def _enclosed(function: FunctionType) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells}


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@functools.cache
def _say_once(level: int, text: str) -> None:
    logging.getLogger("oddflow").log(level, text)
