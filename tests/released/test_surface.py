"""Every call that the first release took is taken still, and means the same. More may be added."""

import json
import pkgutil
from importlib.metadata import version

import jsonargparse
import pytest
from packaging.version import Version

import torchstatvar as tsv
from tests.released import cases, surface
from tests.svi_cases import quiet

RELEASED = json.loads(surface.RECORD.read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(released, present):
    """The ways in which a call that suits the ``released`` parameters could now go wrong."""
    now = {name: (at, kind, default) for at, (name, kind, default) in enumerate(present)}
    for at, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in [other for _, other, _ in present]:
                yield f"*{name} is gone"
        elif name not in now:
            yield f"{name} is gone"
        else:
            new_at, new_kind, new_default = now.pop(name)
            if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
                yield f"{name} has become {new_kind}"
            if kind in POSITIONAL and new_at != at:
                yield f"{name} has moved"
            if default not in (None, new_default):
                yield f"the default of {name} was {default}, and is {new_default}"
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR_"):
            yield f"{name} is new, and has no default"


@pytest.mark.parametrize(
    ("present", "count"),
    [
        (lambda a, b=1, *, c=2: 0, 0),
        (lambda a=0, b=1, c=2, *, d=3: 0, 0),
        (lambda a, b=1: 0, 1),
        (lambda a, b=2, *, c=2: 0, 1),
        (lambda a, *, b=1, c=2: 0, 1),
        (lambda a, d=3, b=1, *, c=2: 0, 1),
        (lambda a, b=1, *, c=2, d: 0, 1),
    ],
)
def test_a_break_is_told_from_an_addition(present, count):
    released = surface.parameters(lambda a, b=1, *, c=2: 0)
    assert len(list(breaks(released, surface.parameters(present)))) == count


@pytest.mark.parametrize("module", surface.MODULES)
def test_names_and_signatures(module):
    paths = [path for path in RELEASED if path.startswith(f"{module}:")]
    exported = {path.split(":")[1].split(".")[0] for path in paths}
    assert exported and exported <= set(pkgutil.resolve_name(module).__all__)
    found = {path: surface.parameters(pkgutil.resolve_name(path)) for path in paths}
    assert not [
        f"{path}: {fault}"
        for path in paths
        if RELEASED[path] is not None
        for fault in breaks(RELEASED[path], found[path])
    ]


@pytest.mark.parametrize("command", surface.COMMANDS)
def test_flags(command):
    present = {f"{command} {flag}": x for flag, x in surface.flags(command).items()}
    released = {flag: x for flag, x in RELEASED.items() if flag.startswith(f"{command} ")}
    if Version(version("jsonargparse")) < Version("4.54"):  # which adds "--model:keep" by itself
        released = {flag: x for flag, x in released.items() if ":" not in flag}
    assert released and set(released) <= set(present)
    for flag, old in released.items():
        new = present[flag]
        assert (new["default"], new["nargs"]) == (old["default"], old["nargs"]), flag
        assert not new["choices"] or set() < set(old["choices"]) <= set(new["choices"]), flag


@pytest.mark.parametrize(
    "path",
    [
        "torchstatvar.inference.Plateau",
        "torchstatvar.inference.VARModule",
        "torchstatvar.inference.VariationalModule",
        "torchstatvar.models.DeepStateSpace",
    ],
)
def test_the_class_paths_of_the_released_configs(path):
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_argument("--kind", type=type)
    assert parser.parse_args([f"--kind={path}"]).kind is pkgutil.resolve_name(path)


# A signature does not show what ``**options`` takes. These are the released names and defaults.
ENGINE_OPTIONS = {
    "nuts": {"sampler": "pyro", "cores": None, "target_accept": None, "max_tree_depth": 10},
    "svi": {"guide": "kronecker", "rank": 20, "learning_rate": 0.1, "particles": 1}
    | {"checkpoint": None, "callbacks": (), "logger": False},
    "mle": {"root": "symmetric", "starts": None, "max_steps": 5000, "tolerance": 1e-3},
}


@quiet
@pytest.mark.parametrize("method", ENGINE_OPTIONS)
def test_the_options_of_the_engines_keep_their_names_and_defaults(method):
    common = {"method": method, "chains": 1, "draws": 4, "warmup": 10, "progress": False}
    common |= {"max_steps": 3} if method == "svi" else {}
    given, left_out = (
        tsv.fit(cases.table(), 1, **common, **options) for options in (ENGINE_OPTIONS[method], {})
    )
    assert given.posterior.equals(left_out.posterior)
