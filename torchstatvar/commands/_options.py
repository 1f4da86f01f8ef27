"""The parser that the commands share. Most flags come from the functions that they call."""

import ast
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import docstring_parser
from jsonargparse import ArgumentParser, Namespace

from .. import priors
from ..api import fit
from ..data import Names
from ._output import note

# Text comes before anything else, or the series NO would be read as false.
NAMES = list[str | int] | str | None
# Arguments that no flag gives directly: they are read from files, or have been applied to them.
_NO_FLAG = ("self", "fit", "data", "models", "member", "rows_as_steps", "options")
_OF_NUTS = {
    "sampler": (str | None, "whose sampler to run, pyro or nutpie"),
    "cores": (int | None, "processes to use; all cores if not given"),
    "target_accept": (float | None, "raise it to remove divergences"),
    "max_tree_depth": (int | None, "limit on doublings in a transition"),
}


class Parser(ArgumentParser):
    """Takes ``--config FILE.yaml``, and reports bad usage on one line."""

    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(prog=f"torchstatvar {command}", description=description)
        self.add_argument("--config", action="config", help="YAML file of any of these options.")

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        cause = " ".join(message.split(" Errors:")[0].split())
        note(f"torchstatvar: error: {cause} (see {self.prog} --help)")
        raise SystemExit(2)

    def flag(self, name: str, kind: Any, default: Any = None, **settings: Any) -> None:
        """Add ``--name``. One that is off by default takes no value."""
        takes = {"action": "store_true"} if default is False else {"type": kind}
        self.add_argument(f"--{name}", default=default, **takes, **settings)

    def flags_of(self, function: Callable[..., Any], *skipped: str) -> None:
        """Add a flag for each argument that has none yet, with its type, default and docstring."""
        texts = {x.arg_name: x.description for x in docstring_parser.parse(function.__doc__).params}
        for name, argument in inspect.signature(function).parameters.items():
            if name not in (*_NO_FLAG, *skipped) and f"--{name}" not in self._option_string_actions:
                kind = NAMES if argument.annotation == Names else argument.annotation
                text = str(texts.get(name)).replace("``", "").replace("%", "%%")
                self.flag(name, kind, argument.default, help=text)


def keywords(function: Callable[..., Any], args: Namespace, series: Any = ()) -> dict[str, Any]:
    """The arguments of ``function`` that have flags. Names are split unless among ``series``."""
    return {
        name: split_names(args[name], series) if argument.annotation == Names else args[name]
        for name, argument in inspect.signature(function).parameters.items()
        if name in args and name not in _NO_FLAG
    }


def add_model_options(parser: Parser) -> None:
    """Add a flag for each argument of ``fit`` but the prior, under the same name."""
    parser.flag("periods", list[float] | float | str | None, help="Rows in each cycle: 24,168.")
    parser.flag("device", str, "cpu", help="Where the log density is computed.")
    parser.add_argument("--measurement_error", type=bool, default=False, help="In each series.")
    parser.flag("inputs", NAMES, help="Columns of --exog that enter the dynamics; or their file.")
    parser.flags_of(fit, "prior")
    for name, (kind, text) in _OF_NUTS.items():
        parser.flag(name, kind, help=f"NUTS: {text}.")
    parser.flag("options", dict | None, help="More for the engine, such as '{max_steps: 2000}'.")


def fit_arguments(args: Namespace) -> dict[str, Any]:
    """The keywords of ``fit`` that :func:`add_model_options` read."""
    found = keywords(fit, args) | {name: args[name] for name in _OF_NUTS if args[name] is not None}
    if isinstance(text := args.periods, str):
        try:
            found["periods"] = [float(x) for x in text.split(",")]
        except ValueError:
            raise ValueError(f"--periods must be numbers, such as 24,168, not {text!r}.") from None
    if args.inputs and args.exog is None:  # a file of regressors, all of which are inputs
        args.exog, args.inputs = args.inputs, True
    args.inputs = found["inputs"] = args.inputs is True or split_names(args.inputs, ())
    return found | (args.options or {})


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
