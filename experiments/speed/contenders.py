"""Every sampler in the benchmark. Each is imported only in the process that runs it."""

from collections.abc import Callable
from typing import NamedTuple

from .problem import Contender, Problem


class Entry(NamedTuple):
    """A contender in one of its settings.

    Attributes:
        make: from a problem and a device.
        peer: the library, if it is not ours. Only its best setting counts.
        warmups: its warm-up, as a multiple of the others'.
    """

    make: Callable[[Problem, str], Contender]
    peer: str | None = None
    warmups: int = 1


def _ours(**settings: str) -> Entry:
    def make(problem: Problem, device: str) -> Contender:
        from .ours import Ours

        return Ours(problem, device=device, **settings)

    return Entry(make)


def _users_model(**settings: str) -> Entry:
    def make(problem: Problem, device: str) -> Contender:
        from .users_model import UsersModel

        return UsersModel(problem, **settings)

    return Entry(make)


def _stan(**settings: bool) -> Entry:
    def make(problem: Problem, device: str) -> Contender:
        from .stan_peer import Stan

        return Stan(problem, **settings)

    return Entry(make, "Stan")


def _numpyro(**settings: bool) -> Entry:
    def make(problem: Problem, device: str) -> Contender:
        from .jax_peer import NumPyro

        return NumPyro(problem, **settings)

    return Entry(make, "NumPyro")


def _nutpie_on_jax(**settings: bool) -> Entry:
    def make(problem: Problem, device: str) -> Contender:
        from .jax_peer import NutpieOnJax

        return NutpieOnJax(problem, **settings)

    return Entry(make, "nutpie on JAX")


# A dense metric that is learnt from draws needs many more of them than there are parameters. Ten
# series already have 471. At three, twice the warm-up does better than once or four times.
_DENSE = {"warmups": 2}

CONTENDERS = {
    "fit": _ours(sampler="pyro"),
    "fit, nutpie": _ours(sampler="nutpie"),
    "own model": _users_model(sampler="pyro"),
    "own model, nutpie": _users_model(sampler="nutpie"),
    "Stan": _stan(),
    "Stan, dense": _stan(dense=True)._replace(**_DENSE),
    "NumPyro": _numpyro(),
    "NumPyro, dense": _numpyro(dense=True)._replace(**_DENSE),
    "nutpie on JAX": _nutpie_on_jax(),
    "nutpie on JAX, low rank": _nutpie_on_jax(low_rank=True),
}
