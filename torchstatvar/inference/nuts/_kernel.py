"""Our sampler as a kernel for ``pyro.infer.MCMC``."""

import functools
import itertools
import os
import sys
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pyro
import torch
from pyro.distributions import Normal
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions.transforms import Transform, identity_transform

from ..._errors import ConvergenceWarning
from ..._random import GLOBAL_STATE_LOCK
from ...parts import Values
from ..density import AnyDensity, CapturedDensity, UserDensity, UserModel, compile_density
from ._chain import ChainJob, Draw, Stuck, Tuned
from ._engine import check_options, stuck_message
from ._sampler import Tuning, run_nuts
from ._starts import highest_point
from ._trajectory import Stats

_CHECKED = (0, 10, 100, 1000)  # the draws at which the graph is checked against the model again


def _model_of_potential(potential: Callable[[Values], Tensor], like: Values) -> None:
    laws = {name: Normal(x.detach(), 1.0).to_event() for name, x in like.items()}
    values = {name: pyro.sample(name, law.mask(False)) for name, law in laws.items()}
    with pyro.poutine.block():  # it may run a model of its own
        energy = potential(values)
    pyro.factor("potential energy", -energy)


class NUTS(MCMCKernel):
    """In place of ``pyro.infer.NUTS``: the model is compiled, and the warm-up is that of ``fit``.

    Args:
        model: a Pyro model.
        potential_fn: instead of a model, minus the log density of a dict of unconstrained tensors.
            ``MCMC`` then needs ``initial_params``.
        step_size: ignored; the warm-up finds one.
        adapt_step_size: the step size is always tuned, and False draws a warning.
        adapt_mass_matrix: likewise for the mass matrix.
        full_mass: ignored; the mass matrix is dense wherever that pays.
        use_multinomial_sampling: ignored; it always is.
        transforms: by site, from its support to the coordinates of ``initial_params`` and hooks.
        max_plate_nesting: ignored; it is counted.
        jit_compile: ignored, as are the next two; the model is always compiled.
        jit_options: ignored.
        ignore_jit_warnings: ignored.
        target_accept_prob: the acceptance rate to tune for.
        max_tree_depth: a trajectory has fewer than ``2^max_tree_depth`` steps.
        init_strategy: one of Pyro's ``init_to_*``. By default a chain starts as in Stan, within 2
            of the unconstrained origin, and starts again if it gets stuck far below a better place.

    >>> import pyro.distributions as dist
    >>> def model(y):
    ...     pyro.sample("y", dist.Normal(pyro.sample("loc", dist.Normal(0, 1)), 1), obs=y)
    >>> mcmc = pyro.infer.MCMC(NUTS(model), num_samples=200, disable_progbar=True)
    >>> mcmc.run(torch.tensor(1.0))
    >>> mcmc.get_samples()["loc"].shape
    torch.Size([200])
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[Values], Tensor] | None = None,
        step_size: float = 1,
        adapt_step_size: bool = True,
        adapt_mass_matrix: bool = True,
        full_mass: Any = False,
        use_multinomial_sampling: bool = True,
        transforms: Mapping[str, Transform] | None = None,
        max_plate_nesting: int | None = None,
        jit_compile: bool = False,
        jit_options: Any = None,
        ignore_jit_warnings: bool = False,
        target_accept_prob: float = 0.8,
        max_tree_depth: int = 10,
        init_strategy: Callable[..., Any] | None = None,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("Give exactly one of model and potential_fn.")
        check_options(None, target_accept_prob, max_tree_depth)
        if not (adapt_step_size and adapt_mass_matrix):
            warnings.warn(
                "This NUTS always tunes its step size and mass matrix during warm-up. "
                "To fix either, use pyro.infer.NUTS.",
                stacklevel=2,
            )
        self.model, self.potential_fn, self.init_strategy = model, potential_fn, init_strategy
        self.transforms: dict[str, Transform] | None = None
        self._chosen = dict(transforms or {})
        self._tuning = Tuning(target_accept_prob, max_tree_depth)
        self.cleanup()

    def cleanup(self) -> None:
        """Forget the last run."""
        self._given: Values | None = None
        self._params: Values | None = None
        self._events: Iterator[Tuned | Draw] | None = None
        self._plain: UserDensity | None = None
        self._density: AnyDensity | None = None
        self._stats: Stats | None = None

    @property
    def initial_params(self) -> Values | None:
        """The unconstrained start by site, if one was given; or else the present point."""
        return self._given or self._params

    @initial_params.setter
    def initial_params(self, params: Values | None) -> None:
        self._given = params

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Run the model, and find a start. It is compiled at the first transition.

        Args:
            warmup_steps: the number of transitions for tuning.
            *args: the model's arguments.
            **kwargs: its keyword arguments.
        """
        given, self._given, program = self._given, None, self.model
        if program is None:
            if given is None:
                raise ValueError("With potential_fn, pass initial_params to MCMC.")
            assert self.potential_fn is not None
            program = functools.partial(_model_of_potential, self.potential_fn, given)
            args, kwargs = (), {}
        with GLOBAL_STATE_LOCK:
            self._plain = plain = UserDensity(UserModel(program, args, kwargs))
            self._set_transforms(plain)
            self._start = None
            if given is not None:
                self._start = plain.point_at(given, self._chosen)
            elif self.init_strategy is not None:
                self._start = plain.point_by(self.init_strategy)
            self._params = self._report(plain.start if self._start is None else self._start, plain)
        self._warmup, self._count, self._moves, self._accepted = warmup_steps, 0, 0, 0.0
        self._events, self._stats, self._divergences = None, None, list[int]()

    def _set_transforms(self, plain: UserDensity) -> None:
        """MCMC applies one transform to all draws of a site, and keeps the first dict it sees."""
        fixed = plain.fixed_transforms()
        found = {k: fixed[k].inv if k in fixed else identity_transform for k in plain.sites}
        self._indirect = (plain.sites.keys() - fixed.keys()) | (self._chosen.keys() & found.keys())
        found |= self._chosen
        if self.transforms is None:
            self.transforms, self._owner = {}, os.getpid()
        elif self._owner != os.getpid() and not _agree(self.transforms, found, plain):
            raise ValueError("A support has changed since the last run: make a new NUTS and MCMC.")
        self.transforms.update(found)

    def _report(self, z: np.ndarray, density: AnyDensity) -> Values:
        """The point ``z`` in the coordinates of ``transforms``."""
        assert self._plain is not None and self.transforms is not None
        like = self._plain.model.latent
        params = {
            name: torch.from_numpy(z[span].reshape(shape).copy()).to(like[name]["value"])
            for name, (span, shape) in density.sites.items()
        }
        values = density.constrain(z[None]) if self._indirect else {}
        for name in self._indirect:
            params[name] = self.transforms[name](torch.as_tensor(values[name][0]).to(params[name]))
        return params

    def _transitions(self, plain: UserDensity) -> Iterator[Tuned | Draw]:
        """As many transitions of warm-up as ``MCMC`` expects, and then draws without end."""
        self._density = density = compile_density(plain)
        seed = np.random.SeedSequence(int(torch.randint(2**62, ())))
        job = ChainJob(density, self._warmup, sys.maxsize // 2, self._tuning, run_nuts, seed)
        rival = (
            highest_point(density, np.random.default_rng(seed.spawn(1)[0]))
            if self._start is None
            else None
        )
        events = job._replace(start=self._start, wide=True, rival=rival)()
        for event in events:
            if isinstance(event, Stuck):
                warnings.warn(stuck_message("A chain"), ConvergenceWarning, stacklevel=3)
                # MCMC has already counted this many transitions of the new warm-up.
                event = next(itertools.islice(events, self._count, None))
            assert isinstance(event, Tuned | Draw)
            if self._count - self._warmup in _CHECKED and isinstance(density, CapturedDensity):
                for problem in density.problems([event.position]):
                    warnings.warn(problem, ConvergenceWarning, stacklevel=3)
            yield event

    def sample(self, params: Values) -> Values:
        """Make one transition.

        Args:
            params: what the last transition gave, or ``initial_params`` before the first.

        Returns:
            Each site's next value, in the shape and the coordinates that its transform gives it.
        """
        if self._plain is None or self._params is None:
            raise RuntimeError("Call setup before sample, as pyro.infer.MCMC does.")
        last = self._params
        if params is not last and not all(torch.equal(params[k], x) for k, x in last.items()):
            raise ValueError(
                "This kernel keeps its own state, and cannot be moved between transitions. "
                "Within a Gibbs sampler, use pyro.infer.NUTS."
            )
        with GLOBAL_STATE_LOCK:
            self._events = self._events or self._transitions(self._plain)
            event = next(self._events)
            assert self._density is not None
            self._params, self._stats = self._report(event.position, self._density), event.stats
        self._count += 1
        drawn = self._count - self._warmup
        self._accepted += self._stats.acceptance_rate
        if drawn == 0:
            self._accepted = 0.0
        elif drawn > 0:
            self._moves += any(not torch.equal(x, last[k]) for k, x in self._params.items())
            self._divergences += [drawn - 1] * self._stats.diverging
        return self._params

    @property
    def step_size(self) -> float:
        """That of the last transition, in coordinates where the posterior has a scale of one."""
        return float("nan") if self._stats is None else self._stats.step_size

    def logging(self) -> OrderedDict[str, str]:
        """What a progress bar shows.

        Returns:
            The step size, and the mean acceptance rate of the present stage.
        """
        count = self._count - self._warmup * (self._count > self._warmup)
        rate = self._accepted / max(count, 1)
        return OrderedDict([("step size", f"{self.step_size:.2e}"), ("acc. prob", f"{rate:.3f}")])

    def diagnostics(self) -> dict[str, Any]:
        """What ``MCMC.diagnostics`` reports of a chain.

        Returns:
            The numbers of the divergent draws, and the share of draws that moved.
        """
        rate = self._moves / max(self._count - self._warmup, 1)
        return {"divergences": self._divergences, "acceptance rate": rate}


def _agree(old: Mapping[str, Transform], new: Mapping[str, Transform], plain: UserDensity) -> bool:
    for name, site in plain.model.latent.items():
        free = new[name](site["value"]) + 1
        if name not in old or not torch.equal(old[name].inv(free), new[name].inv(free)):
            return False
    return True
