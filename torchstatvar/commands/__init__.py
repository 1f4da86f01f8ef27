"""The commands, one a file, each with a function ``main(argv)``. Nothing here is public."""

import importlib
from collections.abc import Sequence
from pathlib import Path

COMMANDS = {
    "fit": "fit a table, or the built-in example; write the fit, a forecast and a chart",
    "summary": "print the summary of a saved fit",
    "forecast": "forecast from a saved fit",
    "responses": "print and chart the impulse responses of a saved fit",
    "backtest": "compare priors by their forecasts from rolling origins",
    "train": "train a Pyro model under Lightning, from a YAML config",
}


def stored_help(command: str) -> Path:
    """The file that ``make command-help`` writes, as finding the flags takes seconds of imports."""
    return Path(__file__).with_name("help") / f"{command}.txt"


def run(command: str, argv: Sequence[str]) -> int:
    """Run a command, and give its exit code. No other is imported, as Lightning takes seconds."""
    try:
        return importlib.import_module(f"._{command}", __name__).main(list(argv)) or 0
    except SystemExit as stop:  # after help, or bad usage
        return int(stop.code or 0)
