"""The parser that the commands share, and the flags that describe a model."""

import ast
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from jsonargparse import ArgumentParser, Namespace

NAMES = list[str | int] | str | None  # text before anything else, or the series NO would be false
_MODEL: dict[str, dict[str, Any]] = {
    "lags": {"type": int, "default": 4, "help": "Autoregressive order."},
    "ma_lags": {"type": int, "default": 0, "help": "Moving-average order."},
    "periods": {"type": list[float] | float | str | None, "help": "Rows in each cycle: 24,168."},
    "noise": {
        "type": str,
        "default": "gaussian",
        "help": "Law of the errors: gaussian, student_t or stochastic_volatility.",
    },
    "factors": {"type": int | None, "help": "Hidden series that follow the VAR, behind the rest."},
    "measurement_error": {"type": bool, "default": False, "help": "Series are read with errors."},
    "method": {"choices": ["nuts", "svi", "mle"], "default": "nuts", "help": "Engine."},
    "mean": {"type": bool, "default": True, "help": "Whether the mean is a parameter."},
    "standardize": {"type": bool, "default": True, "help": "Fit series in units of their sd."},
    "chains": {"type": int, "default": 4, "help": "Number of chains."},
    "draws": {"type": int, "default": 1000, "help": "Draws in each chain, after warm-up."},
    "warmup": {"type": int | None, "help": "Transitions for tuning; chosen if not given."},
    "seed": {"type": int, "default": 0, "help": "Repeats the run."},
    "device": {"type": str, "default": "cpu", "help": "Where the log density is computed."},
    "progress": {"type": bool, "default": True, "help": "Show progress bars."},
}
_ENGINE: dict[str, dict[str, Any]] = {
    "sampler": {"choices": ["pyro", "nutpie"], "help": "NUTS: whose sampler to run."},
    "cores": {"type": int | None, "help": "NUTS: processes to use; all cores if not given."},
    "target_accept": {"type": float | None, "help": "NUTS: raise it to remove divergences."},
    "max_tree_depth": {"type": int | None, "help": "NUTS: limit on doublings in a transition."},
}


class Parser(ArgumentParser):
    """Takes ``--config FILE.yaml``, and reports bad usage on one line."""

    def __init__(self, command: str, description: str) -> None:
        super().__init__(prog=f"torchstatvar {command}", description=description)
        self.add_argument("--config", action="config", help="YAML file of any of these options.")

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        from ..data import printable

        cause = printable(" ".join(message.split(" Errors:")[0].split()))
        print(f"torchstatvar: error: {cause} (see {self.prog} --help)", file=sys.stderr)
        raise SystemExit(2)

    def read(self, argv: Sequence[str]) -> Namespace | int:
        """The options, or the exit code if there is nothing more to do."""
        try:
            return self.parse_args(list(argv))
        except SystemExit as stop:
            return int(stop.code or 0)


def add_model_options(parser: Parser) -> None:
    """Add a flag for each argument of ``fit`` but the prior, under the same name."""
    group = parser.add_argument_group("The model and its fit")
    for name, settings in (_MODEL | _ENGINE).items():
        group.add_argument(f"--{name}", **settings)
    group.add_argument(
        "--options",
        type=dict[str, Any] | None,
        metavar="MAPPING",
        help="Further options of the engine, such as '{max_steps: 2000}' for SVI.",
    )


def fit_arguments(args: Namespace) -> dict[str, Any]:
    """The keywords of ``fit`` that :func:`add_model_options` read."""
    engine = {name: args[name] for name in _ENGINE if args[name] is not None}
    model = {name: args[name] for name in _MODEL} | {"periods": _split_periods(args.periods)}
    return model | engine | (args.options or {})


def _split_periods(value: list[float] | float | str | None) -> list[float] | float | None:
    try:
        return [float(x) for x in value.split(",")] if isinstance(value, str) else value
    except ValueError:
        raise ValueError(f"--periods must be numbers, such as 24,168, not {value!r}.") from None


def split_names(value: list[str | int] | str | None, known: Sequence[str]) -> list[str] | None:
    """Series from a flag: a list, one name, or names with commas between them."""
    if isinstance(value, str):
        return [value] if value in known else [name.strip() for name in value.split(",")]
    return None if value is None else [str(name) for name in value]


def parse_prior(text: str) -> Any:
    """A prior from its name, or from a call with literal keywords. No code is run.

    >>> parse_prior("exchangeable(f2=0.3)").f2
    0.3
    """
    try:
        tree = ast.parse(text.strip().replace("semi-", "semi"), mode="eval").body
    except SyntaxError:
        tree = None
    if not isinstance(tree, ast.Name | ast.Call):
        raise ValueError(f"Cannot read the prior {text!r}. Write a name, or 'Minnesota(own=0.1)'.")
    return _build(tree)


def _build(node: ast.expr) -> Any:
    from .. import priors

    if not isinstance(node, ast.Name | ast.Call):
        try:
            return ast.literal_eval(node)
        except ValueError:
            raise ValueError(f"{ast.unparse(node)} in a prior is not a plain value.") from None
    name = ast.unparse(node.func if isinstance(node, ast.Call) else node)
    known = {x.lower(): x for x in priors.__all__ if x[0].isupper() and x != "Prior"}
    if (found := known.get(name.lower().replace("_", ""))) is None:
        choices = ", ".join(x for x in known.values() if not x.endswith("Sigma"))
        raise ValueError(f"There is no prior {name!r}; choose from {choices}.")
    if isinstance(node, ast.Name):
        return getattr(priors, found)()
    if node.args or any(keyword.arg is None for keyword in node.keywords):
        raise ValueError(f"Name each option of the prior, as in {found}(option=value).")
    return getattr(priors, found)(**{str(x.arg): _build(x.value) for x in node.keywords})
