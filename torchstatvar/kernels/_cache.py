"""The cache of machine code on disk, for kernels and for captured graphs alike.

A file's name is a digest of all that its code depends on, the processor included, and its contents
begin with their checksum. So a file that is cut, overwritten, half written or made for another
machine is never loaded. Whatever goes wrong here costs a compilation and nothing else.
"""

import contextlib
import functools
import getpass
import hashlib
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.registry import cpu_target

_HERE = Path(__file__).parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_config: Any = numba.config  # numba's annotations do not list its settings


def processor() -> tuple[str, str, str]:
    """The system, the processor and its features that numba compiles for."""
    return cpu_target.target_context.codegen().magic_tuple()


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
    """A digest of every source file, since a kernel's code includes all that it calls.

    Kernels import nothing of ours from outside their package, so these are all that matter.
    """
    sources = b"\0".join(file.read_bytes() for file in sorted(package.rglob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:12]


@functools.cache
def cache_folder() -> Path | None:
    """The first folder in which code can be kept, if there is one."""
    name = f"kernels-{_digest(_HERE)}"
    return next(
        (x / name for x in _candidate_folders() if _is_usable(x) and _is_usable(x / name)), None
    )


def _file(key: str) -> Path | None:
    tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    folder = cache_folder()
    return folder and folder / hashlib.sha256(repr((key, tools, processor())).encode()).hexdigest()


def _checksum(file: Path, code: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + code).digest()


def read_code(key: str) -> bytes | None:
    """The code that was stored under ``key``, or None if it is missing or damaged."""
    if file := _file(key):
        with contextlib.suppress(OSError):
            stored = file.read_bytes()
            if _checksum(file, stored[_CHECKSUM_BYTES:]) == stored[:_CHECKSUM_BYTES]:
                return stored[_CHECKSUM_BYTES:]
    return None


def write_code(key: str, code: bytes) -> None:
    """Store ``code`` under ``key``, if the disk allows it."""
    if file := _file(key):
        with contextlib.suppress(OSError):
            file.parent.mkdir(mode=0o700, exist_ok=True)
            file.unlink(missing_ok=True)  # a damaged file may be read-only too
            file.write_bytes(_checksum(file, code) + code)
