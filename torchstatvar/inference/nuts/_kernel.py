"""Our sampler as a kernel for ``pyro.infer.MCMC``."""

import functools
import itertools
import math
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
from ..density import (
    ByStrategy,
    StartAt,
    UserDensity,
    UserModel,
    bijection,
    bounds,
    compile_density,
)
from ._chain import ChainJob, Restart
from ._engine import stuck_message
from ._sampler import Tuning, run_nuts
from ._starts import highest_point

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

    Attributes:
        step_size: that of the last transition, in coordinates where the posterior's scale is one.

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
        if not (adapt_step_size and adapt_mass_matrix):
            warnings.warn(
                "This NUTS always tunes its step size and mass matrix during warm-up. "
                "To fix either, use pyro.infer.NUTS.",
                stacklevel=2,
            )
        self.model, self.potential_fn, self.init_strategy = model, potential_fn, init_strategy
        self.transforms: Any = None
        self._chosen = dict(transforms or {})
        self._tuning = Tuning(target_accept_prob, max_tree_depth)
        self.cleanup()

    def cleanup(self) -> None:
        """Forget the last run."""
        self._given: Any = None
        self._params: Any = None
        self._density: Any = None
        self._steps: Any = None
        # Hooks in Pyro's own examples read the energy under this name.
        self.step_size, self._potential_energy_last = math.nan, torch.tensor(math.nan)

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
        given, program = self._given, _model_of_potential if self.model is None else self.model
        self.cleanup()
        if self.potential_fn is not None:
            if given is None:
                raise ValueError("With potential_fn, pass initial_params to MCMC.")
            args, kwargs = (self.potential_fn, given), {}
        starts: list[Any] = [ByStrategy(self.init_strategy)] if self.init_strategy else []
        if given is not None:
            starts = [StartAt(functools.partial(self._constrained, given))]
        with GLOBAL_STATE_LOCK:
            self._density = density = UserDensity(UserModel(program, args, kwargs, starts))
            self._set_transforms(density)
            if given is not None:
                self._start: Any = density.point_under(starts[0], finite=False)
            else:
                self._start = density.start_under(starts[0], "init_strategy") if starts else None
            self._params = self._report(density.start if self._start is None else self._start)
        self._warmup, self._count, self._moves, self._accepted = warmup_steps, 0, 0, 0.0
        self._divergences: list[int] = []

    def _constrained(self, params: Values, site: Any) -> Tensor:
        """A site's value, from the unconstrained ``params``."""
        if (name := site["name"]) not in params:
            raise ValueError(f"initial_params has no value for the site {name!r}.")
        back = self._chosen[name].inv if name in self._chosen else bijection(site["fn"].support)
        if (found := back(params[name].detach())).shape != site["value"].shape:
            raise ValueError(
                f"initial_params gives {name!r} the shape {tuple(found.shape)}, "
                f"but the site has {tuple(site['value'].shape)}."
            )
        return found.to(site["value"])

    def _set_transforms(self, density: UserDensity) -> None:
        """MCMC applies one transform to all draws of a site, and keeps the first dict it sees.

        So a site whose support moves with another is reported as it is.
        """
        with torch.inference_mode(False), torch.enable_grad(), pyro.validation_enabled(False):
            point = torch.tensor(density.start + 0.1, device=density.model.device)
            feed = density.feed(point.requires_grad_(), scored=False)
            elsewhere = density.model.trace(feed).nodes
        moving = {
            name
            for name, support in density.supports.items()
            for x, y in zip(bounds(elsewhere[name]["fn"].support), bounds(support), strict=True)
            if x.requires_grad or not torch.equal(x, y)
        }
        found = {name: bijection(support).inv for name, support in density.supports.items()}
        found |= dict.fromkeys(moving, identity_transform) | self._chosen
        self._indirect = moving | (self._chosen.keys() & density.sites.keys())
        if self.transforms is None:
            self.transforms, self._owner = found, os.getpid()
        elif self._owner != os.getpid():  # a worker cannot change the dict that MCMC has
            for name, value in density.values.items():
                free, old = found[name](value) + 1, self.transforms.get(name)
                if old is None or not torch.equal(old.inv(free), found[name].inv(free)):
                    raise ValueError(
                        "A support has changed since the last run: make a new NUTS and MCMC."
                    )
        self.transforms.update(found)

    def _report(self, z: np.ndarray) -> Values:
        """The point ``z`` in the coordinates of ``transforms``."""
        params = {
            name: torch.from_numpy(z[span].reshape(shape).copy()).to(self._density.values[name])
            for name, (span, shape) in self._density.sites.items()
        }
        values = self._density.constrain(z[None]) if self._indirect else {}
        for name in self._indirect:
            params[name] = self.transforms[name](torch.as_tensor(values[name][0]).to(params[name]))
        return params

    def _transitions(self) -> Iterator[Values]:
        """As many transitions of warm-up as ``MCMC`` expects, and then draws without end."""
        self._density = density = compile_density(self._density)
        seed, last = np.random.SeedSequence(int(torch.randint(2**62, ()))), self._start
        rng = np.random.default_rng(seed.spawn(1)[0])
        rival = highest_point(density, rng) if last is None else None
        settings = self._warmup, sys.maxsize // 2, self._tuning, run_nuts, seed
        events: Any = ChainJob(density, *settings, start=last, wide=True, rival=rival)()
        for event in events:
            if isinstance(event, Restart):
                warnings.warn(stuck_message("A chain"), ConvergenceWarning, stacklevel=3)
                # MCMC has already counted this many transitions of the new warm-up.
                event = next(itertools.islice(events, self._count, None))
            (z, stats), drawn = event, self._count - self._warmup
            for problem in density.problems([z]) if drawn in _CHECKED else ():
                warnings.warn(problem, ConvergenceWarning, stacklevel=3)
            self._accepted = stats.acceptance_rate + (self._accepted if drawn else 0)
            if drawn >= 0:
                self._moves += not np.array_equal(z, last)
                self._divergences += [drawn] * stats.diverging
            self._count, self.step_size, last = self._count + 1, stats.step_size, z
            self._potential_energy_last = torch.tensor(-stats.lp, dtype=torch.float64)
            yield self._report(z)

    def sample(self, params: Values) -> Values:
        """Make one transition.

        Args:
            params: what the last transition gave, or ``initial_params`` before the first.

        Returns:
            Each site's next value, in the shape and the coordinates that its transform gives it.
        """
        if (last := self._params) is None:
            raise RuntimeError("Call setup before sample, as pyro.infer.MCMC does.")
        if params is not last and not all(torch.equal(params[k], x) for k, x in last.items()):
            raise ValueError(
                "This kernel keeps its own state, and cannot be moved between transitions. "
                "Within a Gibbs sampler, use pyro.infer.NUTS."
            )
        with GLOBAL_STATE_LOCK:
            self._steps = self._steps or self._transitions()  # made late, as it cannot be pickled
            self._params = next(self._steps)
        return self._params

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
