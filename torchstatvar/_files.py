"""Writing files so that no fault loses what was there before."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def check_writable(path: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """Make the folder of ``path``, and raise now whatever writing there would raise later."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists already. Choose another name, or pass overwrite=True (--overwrite)."
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # Not by tempfile, which on Windows retries almost for ever where it may not write.
        probe = path.with_name(f".{secrets.token_hex(6)}.probe")
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise OSError(error.errno, f"Cannot write in {path.parent}: {error.strerror}") from None
    return path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[BinaryIO]:
    """A new file that becomes ``path`` if the block ends well. A kill leaves ``path`` as it was."""
    path = check_writable(path, overwrite=overwrite).resolve()
    partial = path.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        check_writable(path, overwrite=overwrite)  # another run may have finished meanwhile
        partial.replace(path)
    except OSError as error:
        if error.errno is None:
            raise
        message = f"Cannot write {path}: {error.strerror}. Any earlier file is untouched"
        raise OSError(error.errno, message) from None
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(
    path: str | os.PathLike[str], content: bytes | memoryview, *, overwrite: bool
) -> None:
    """Afterwards ``path`` holds all of ``content``, or is as it was, even after a kill."""
    with replacing(path, overwrite=overwrite) as file:
        file.write(content)
