"""Describes the public surface: names, signatures and the flags of the commands.

``python -m tests.released.surface``, run against commit e4c4c56, wrote ``surface.json``.
"""

import contextlib
import importlib
import inspect
import json
from pathlib import Path
from unittest import mock

import jsonargparse
import lightning

from torchstatvar.cli import main

RECORD = Path(__file__).with_name("surface.json")
PACKAGES = ["maps", "process", "nn", "distributions", "priors", "models", "inference", "data"]
MODULES = ["torchstatvar"] + [
    f"torchstatvar.{name}" for name in [*PACKAGES, "results", "results.plots", "api", "cli"]
]
COMMANDS = ["fit", "summary", "forecast", "backtest", "train"]
_FRAMEWORK = lightning.LightningModule, lightning.LightningDataModule, lightning.Callback


def parameters(x):
    """The name, kind and default of each parameter; None if ``x`` has no signature."""
    try:
        found = inspect.signature(x).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(cls):
    """The public attributes that this package gives a class, without Lightning's hooks."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchstatvar")]
    names = {x for base in ours for x in vars(base) if x == "__call__" or not x.startswith("_")}
    return sorted(names.difference(*(dir(base) for base in _FRAMEWORK if issubclass(cls, base))))


def names():
    """The parameters of everything public, under the path by which it is reached."""
    found, seen = {}, set()
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            path, x = f"{module.__name__}:{name}", getattr(module, name)
            found[path] = parameters(x)
            if inspect.isclass(x) and x not in seen:
                seen.add(x)
                found |= {f"{path}.{key}": parameters(getattr(x, key)) for key in members(x)}
    return found


class _Built(Exception):
    """Carries a command's parser out, before it reads anything."""


def flags(command):
    """What each flag of a command takes. Those of Lightning's ``Trainer`` are not ours."""

    def stop(parser, *args, **kwargs):
        raise _Built(parser)

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(jsonargparse.ArgumentParser, "parse_args", stop))
        stack.enter_context(mock.patch("sys.argv", ["torchstatvar"]))
        try:
            main([command])
        except _Built as built:
            actions = built.args[0]._actions
    positional = [action for action in actions if not action.option_strings]
    return {
        flag: {"default": repr(x.default), "nargs": x.nargs, "choices": list(x.choices or [])}
        for x in actions
        for flag in x.option_strings or [f"argument {positional.index(x)}"]
        if flag.startswith(("-", "argument"))
        and not flag.startswith(("--trainer.", "--print_shtab"))
    }


if __name__ == "__main__":
    every_flag = {f"{name} {flag}": x for name in COMMANDS for flag, x in flags(name).items()}
    lines = [f"{json.dumps(key)}: {json.dumps(x)}" for key, x in (names() | every_flag).items()]
    with RECORD.open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
