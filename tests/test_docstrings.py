"""Every public function, class and method says what it takes and what it gives.

Ruff checks that a list of arguments is right, but cannot tell which names are public.
"""

import inspect
import re

import pytest

import torchstatvar as tsv

PACKAGES = ["maps", "process", "nn", "distributions", "priors", "models", "inference", "data"]
MODULES = [tsv, tsv.results, tsv.results.plots, *(getattr(tsv, name) for name in PACKAGES)]


def ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("torchstatvar")


def methods(cls):
    """Each where it is first defined, since an override is documented by what it overrides."""
    homes = {name: base for base in cls.__mro__ for name in vars(base) if name[0] != "_"}
    if "forward" in vars(cls):
        homes["forward"] = cls
    for name, home in homes.items():
        member = getattr(home, name, None)
        if ours(home) and (inspect.isroutine(member) or isinstance(member, property)):
            yield f"{cls.__name__}.{name}", member


def public():
    for module in MODULES:
        for name in module.__all__:
            thing = getattr(module, name)
            if callable(thing) and ours(thing):
                yield name, thing
            if inspect.isclass(thing):
                yield from methods(thing)


def arguments(thing):
    if isinstance(thing, property) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return []
    names = list(inspect.signature(thing).parameters)
    # A method of Fit that is written as a function calls its first argument `fit`.
    return [name for name in names if name != "self" and name[0] != "_"]


@pytest.mark.parametrize(("name", "thing"), dict(public()).items(), ids=dict(public()))
def test_a_public_docstring_is_enough_to_call_it(name, thing):
    text = inspect.getdoc(thing)
    assert text
    taken = arguments(thing)
    if "." in name and taken[:1] == ["fit"]:
        taken = taken[1:]
    listed = re.findall(r"^ {4}\*{0,2}(\w+):", text, flags=re.MULTILINE)
    assert [argument for argument in taken if argument not in listed] == []
    if inspect.isfunction(thing) and taken:
        gives = inspect.signature(thing).return_annotation not in (None, "None")
        assert not gives or re.search(r"^(Returns|Yields):", text, flags=re.MULTILINE)
