"""How inner loops are compiled: cached on disk where that is possible, and free of the interpreter's lock."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache

log = logging.getLogger(__name__)

_compile = njit(nogil=True, no_cfunc_wrapper=True, fastmath={"reassoc", "contract"}, error_model="numpy")


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function with Numba when it is first called."""
    dispatcher = _compile(function)
    try:
        dispatcher._cache = _CacheOfAllModules(function)
    except RuntimeError:  # Numba has found no folder that it can write to
        _say_that_nothing_is_cached()
    return dispatcher


def compiled_modules() -> list[Path]:
    """Return the source files that import this one, and this one."""
    return [path for path in sorted(Path(__file__).parent.rglob("*.py")) if b"dense_ml.compiling" in path.read_bytes()]


class _CacheOfAllModules(FunctionCache):
    """A cache whose entries hold only while every compiled module stays the same.

    A function's machine code includes the functions that it calls and the constants that it reads. Numba checks only
    the function's own file, so after an upgrade it would go on running another module's old code.
    """

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _digest_of_compiled_modules()


@cache
def _digest_of_compiled_modules() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in compiled_modules())).hexdigest()


@cache
def _say_that_nothing_is_cached() -> None:
    log.warning("Compiled code cannot be cached, so each start is slower. Set NUMBA_CACHE_DIR to a writable folder.")
