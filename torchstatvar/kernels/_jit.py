"""How kernels are compiled, where the result is cached, and what the user is told meanwhile."""

import functools
import getpass
import hashlib
import os
import secrets
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_HERE = Path(__file__).parent
# numba's annotations know neither its settings nor all of its options.
_config: Any = numba.config
_njit: Any = numba.njit
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",  # divide by zero quietly
    "fastmath": {"contract", "reassoc", "nsz"},  # NaN survives, but math.isfinite is folded away
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,  # without allocation, views need no reference counts
}


def _candidate_folders() -> Iterator[Path]:
    if _config.CACHE_DIR:
        yield Path(_config.CACHE_DIR)
    yield _HERE / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "torchstatvar"
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    yield Path(tempfile.gettempdir()) / f"torchstatvar-{user}"


def _is_usable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Not by tempfile, which on Windows retries almost for ever where it may not write.
        probe = folder / f".{secrets.token_hex(6)}.probe"
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError:
        return False
    # The cache holds code, so it must not sit where another user could have planted it.
    return not hasattr(os, "getuid") or folder.stat().st_uid in (0, os.getuid())


def _digest(package: Path) -> str:
    """Of every source file: numba watches a kernel's own, but not those that it calls into.

    Kernels import nothing of ours from outside their package, so these are all that matter.
    """
    sources = b"\0".join(file.read_bytes() for file in sorted(package.rglob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:12]


@functools.cache
def _cache_folder() -> Path | None:
    folder = next(filter(_is_usable, _candidate_folders()), None)
    return folder and folder / f"kernels-{_digest(_HERE)}"


class _Announcement(event.Listener):
    """Speaks once a process, and only on a true compilation: loading the cache is no event."""

    made = False

    def on_start(self, event: event.Event) -> None:
        if not self.made:
            self.made = True
            kept = "the result is cached" if _cache_folder() else "no folder can hold a cache"
            print(
                f"torchstatvar: compiling CPU kernels, which takes up to 45 s; {kept}.",
                file=sys.stderr,
            )

    def on_end(self, event: event.Event) -> None:
        pass


_ANNOUNCEMENT = _Announcement()


def announced() -> AbstractContextManager[Any]:
    """Within this, the user is told of any compilation."""
    return event.install_listener("numba:compile", _ANNOUNCEMENT)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only other kernels call."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def _cached(function: Callable[..., Any]) -> Any:
    folder, previous = _cache_folder(), _config.CACHE_DIR
    _config.CACHE_DIR = str(folder or "")  # read once, while decorating
    try:
        return _njit(cache=folder is not None, **_OPTIONS)(function)
    finally:
        _config.CACHE_DIR = previous


def strided_entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """An ``entry`` for arrays of any strides, compiled once for each dtype of its first argument.

    numba would compile it again for each mixture of contiguous, transposed and sliced arrays.
    """
    compiled, versions = _cached(function), {}

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if (dtype := args[0].dtype) not in versions:
            kinds = map(numba.typeof, args)
            loose = (x.copy(layout="A") if isinstance(x, numba.types.Array) else x for x in kinds)
            with announced():
                versions[dtype] = compiled.compile(tuple(loose))
        return versions[dtype](*args)

    return call


def entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile and cache a function that Python calls."""
    compiled = _cached(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if compiled.overloads:
            return compiled(*args)
        with announced():
            return compiled(*args)

    vars(call)["compiled"] = compiled
    return call
