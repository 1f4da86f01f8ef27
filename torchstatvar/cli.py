"""The ``torchstatvar`` command."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence

from ._version import __version__
from .commands import COMMANDS, run, stored_help

__all__ = ["main"]

_BRIEF = ("summary", "forecast", "responses")
_OBJECTS_PER_COLLECTION = 1_000_000  # more than importing torch and the rest makes
_USAGE = "\n".join(
    [
        "usage: torchstatvar COMMAND [options]\n",
        *(f"  {name:<11}{purpose}" for name, purpose in COMMANDS.items()),
        "\nSee `torchstatvar COMMAND --help`. Set TORCHSTATVAR_DEBUG=1 for tracebacks.",
    ]
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a ``torchstatvar`` command.

    Args:
        argv: the command and its flags, such as ``["fit", "macro.csv"]``; by default those of
            the process.

    Returns:
        The exit code, which is 0, 1 for a failure, 2 for bad usage or 130 after Ctrl-C.
    """
    command, *rest = (sys.argv[1:] if argv is None else argv) or [""]
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else _USAGE)
        return 0
    if command not in COMMANDS:
        unknown = f"torchstatvar: error: no command {command!r}; choose from {', '.join(COMMANDS)}"
        print(unknown if command else _USAGE, file=sys.stderr)
        return 2
    if {"-h", "--help"} & set(rest):
        print(stored_help(command).read_text("utf-8"), end="")
        return 0
    if argv is None and command in _BRIEF:  # a quarter of its time would go on collecting garbage
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            return run(command, rest)
    except KeyboardInterrupt:
        _report("error", "interrupted")
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        if os.environ.get("TORCHSTATVAR_DEBUG"):
            raise
        _report("error", str(error) or type(error).__name__)
        return 1


def _report(kind: str, message: object) -> None:
    from .data import printable

    print(f"torchstatvar: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)
