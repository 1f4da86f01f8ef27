"""The commands, one a file. Nothing here is public."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ._backtest import main as backtest
from ._fit import main as fit
from ._forecast import main as forecast
from ._responses import main as responses
from ._summary import main as summary


class Command(NamedTuple):
    """``main`` takes the arguments after the command's name, and returns the exit code."""

    main: Callable[[Sequence[str]], int]
    purpose: str


def train(argv: Sequence[str]) -> int:
    from ._train import main  # Lightning takes seconds to import

    return main(argv)


COMMANDS = {
    "fit": Command(
        fit, "fit a table, or the built-in example; write the fit, a forecast and a chart"
    ),
    "summary": Command(summary, "print the summary of a saved fit"),
    "forecast": Command(forecast, "forecast from a saved fit"),
    "responses": Command(responses, "print and chart the impulse responses of a saved fit"),
    "backtest": Command(backtest, "compare priors by their forecasts from rolling origins"),
    "train": Command(train, "train a Pyro model under Lightning, from a YAML config"),
}
