"""Numba, set up in one way for every kernel."""

import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar, overload

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


@overload
def compiled(function: Kernel, /) -> Kernel: ...
@overload
def compiled(**options: Any) -> Callable[[Kernel], Kernel]: ...
def compiled(function: Any = None, /, **options: Any) -> Any:
    """`numba.njit` with its cache on, and a line that tells the user why the first run is slow.

    It imports Numba, so keep kernels in a module of their own and import that when the stage starts.
    """
    if function is None:
        return functools.partial(compiled, **options)
    import numba

    _announce_compiling()
    options = {"nogil": True, "error_model": "numpy"} | options
    try:
        # Numba falls back to the user's cache folder when the install folder is read-only.
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither can be written.
        return numba.njit(**options)(function)


@functools.cache
def _announce_compiling() -> None:
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, happening: Any) -> None:
            if not self.said:
                self.said = True
                logging.getLogger("oddflow").info(
                    "Compiling numerical kernels for this machine. Later runs reuse them."
                )

        def on_end(self, happening: Any) -> None: ...

    event.register("numba:compile", Announcer())
