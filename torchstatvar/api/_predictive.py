"""``predictive``: the data that a user's model makes, from its posterior and from its prior."""

import functools
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pyro
import torch
import xarray as xr
from pyro.poutine.messenger import Messenger
from tqdm.auto import tqdm

from .._checks import check_count
from .._errors import MODEL_ERRORS
from .._limits import check_counts
from .._random import forked_rng
from ._axes import Axes, stored_name

_COPIES = 2  # of the draws, at the peak: as they are made, and stacked


def predictive(
    run: xr.DataTree,
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    sites: Sequence[str] = (),
    draws: int | None = None,
    prior_draws: int = 500,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> xr.DataTree:
    """Draw the data of ``model(*args, **model_kwargs)`` again, from a run and from the prior.

    The sites that the run observed are drawn afresh, so the arguments may be those of the run, data
    included. Others, such as a longer duration or new regressors, give predictions.

    Args:
        run: what :func:`sample` gave for this model.
        model: the Pyro model.
        *args: its arguments.
        model_kwargs: its keyword arguments.
        sites: deterministic sites to compute again, under these arguments.
        draws: how many of each chain's draws to use, evenly spaced; all by default.
        prior_draws: the number of draws from the prior, which may be zero. They are drawn site by
            site, so a ``pyro.factor`` has no part in them.
        dims: as for :func:`sample`. By default axes keep the names that they have in the run.
        coords: as for :func:`sample`. By default an axis of the same length keeps its labels.
        seed: repeats the draws.
        progress: whether to show progress bars.

    Returns:
        A copy of ``run`` with three more groups of ``(chain, draw, ...)`` arrays.
        ``posterior_predictive`` holds ``sites`` and every site that the posterior lacks.
        ``prior_predictive`` holds the same from the prior, as one chain, and ``prior`` the others.

    >>> import pyro.distributions as dist, torchstatvar as tsv
    >>> def model(y):
    ...     loc = pyro.sample("loc", dist.Normal(0, 1))
    ...     with pyro.plate("row", len(y)):
    ...         pyro.sample("y", dist.Normal(loc, 1), obs=y)
    >>> run = tsv.sample(model, torch.ones(3), chains=1, progress=False)
    >>> run = predictive(run, model, torch.ones(3), draws=100, prior_draws=50, progress=False)
    >>> run.posterior_predictive["y"].shape, run.prior_predictive["y"].shape
    ((1, 100, 3), (1, 50, 3))
    """
    if not isinstance(run, xr.DataTree) or "posterior" not in run.children or not callable(model):
        raise TypeError("predictive takes a run from tsv.sample, its model, and their arguments.")
    posterior = run["posterior"].to_dataset()
    total, chains = posterior.sizes["draw"], posterior.sizes["chain"]
    check_count("draws", draws := total if draws is None else draws)
    check_count("prior_draws", prior_draws, 0)
    if draws > total:
        raise ValueError(f"draws={draws} is more than the {total} in each chain. Take fewer.")
    posterior = posterior.isel(draw=np.arange(draws) * total // draws)
    data = run["observed_data"].to_dataset() if "observed_data" in run.children else xr.Dataset()
    forward = _Forward(functools.partial(model, *args, **(model_kwargs or {})), data.data_vars)
    values = {str(name): x.values for name, x in posterior.items()}
    points = [{name: x[at] for name, x in values.items()} for at in np.ndindex(chains, draws)]
    bar = functools.partial(tqdm, disable=not progress, delay=1, mininterval=1)

    with forked_rng(seed, torch.get_default_device()):
        shapes = forward.axes(points[0])
        named = [stored_name(name) for name in ([sites] if isinstance(sites, str) else sites)]
        if unknown := set(named) - shapes.keys():
            raise ValueError(f"sites names {min(unknown)!r}, which is no site. Use {list(shapes)}.")
        new = [name for name in shapes if name in named or _key(name) not in values]
        axes = _axes_like({**posterior, **data}, shapes, dims or {}, coords or {})
        size = sum(np.prod([n for n, _ in shapes[name]]) for name in new)
        held = _COPIES * size * (len(points) + prior_draws)
        check_counts(held, draws=draws, prior_draws=prior_draws)
        found = [forward(point, new) for point in bar(points, "posterior predictive")]
        drawn = forward.from_prior(bar(range(prior_draws), "prior predictive"), shapes)

    def group(found: list[Any], names: Collection[str], chains: int = 1) -> xr.Dataset:
        stacked = {name: np.stack([draw[name] for draw in found]) for name in names if found}
        return axes.label({k: x.reshape(chains, -1, *x.shape[1:]) for k, x in stacked.items()})

    groups = {
        "posterior_predictive": group(found, new, chains).assign_coords(draw=posterior["draw"]),
        "prior": group(drawn, [name for name in shapes if name not in new]),
        "prior_predictive": group(drawn, new),
    }
    return run.drop_nodes(groups, errors="ignore").assign(
        {name: xr.DataTree(x) for name, x in groups.items() if x.data_vars}
    )


def _key(name: str) -> str:
    """A site's name in a dataset, whose first two axes have taken two."""
    return f"{name}_site" if name in ("chain", "draw") else name


def _axes_like(
    known: Mapping[Any, xr.DataArray], sites: Mapping[str, Any], dims: Any, coords: Any
) -> Axes:
    """With the names and labels of the ``known`` variables, wherever they still fit."""
    names, labels = {}, dict[str, Any]()
    for site, axes in sites.items():
        if (x := known.get(site)) is not None and site not in map(stored_name, dims):
            own = [str(name) for name in x.dims if name not in ("chain", "draw")]
            if len(own) == len(axes):
                names[site] = own
                sizes = zip(own, axes, strict=True)
                labels |= {d: x.get_index(d) for d, (n, _) in sizes if x.sizes[d] == n}
    return Axes(sites, names | dict(dims), labels | dict(coords))


class _Forward(Messenger):
    """Runs ``program`` with some latent sites at given values, and draws its ``data`` afresh."""

    def __init__(self, program: Callable[[], Any], data: Collection[Any]) -> None:
        from ..inference import density

        super().__init__()
        self.program, self.data, self.density = program, data, density
        self.likes: dict[str, torch.Tensor] = {}

    def _pyro_sample(self, msg: Any) -> None:
        name = _key(stored_name(msg["name"]))
        if name in self.data:
            msg["value"], msg["is_observed"] = None, False
        elif msg["value"] is None and name in self.point:
            if name not in self.likes:  # for its dtype, device and shape
                self.likes[name] = self.density.near_origin(msg)
            msg["value"] = value = torch.tensor(self.point[name]).to(like := self.likes[name])
            if value.shape != like.shape:
                raise ValueError(
                    f"The latent site {name!r} has the shape {tuple(like.shape)} under these "
                    f"arguments, and {self.point[name].shape} in the run. Keep its shape, and "
                    "give what is new a site of its own."
                )

    def _sites(self, point: Mapping[str, np.ndarray]) -> dict[str, Any]:
        self.point = point
        traced = pyro.poutine.trace()
        with torch.no_grad(), pyro.validation_enabled(False), pyro.poutine.block(), traced, self:
            self.program()
        sites = traced.trace.nodes.items()
        return {stored_name(name): site for name, site in sites if self.density.has_value(site)}

    def axes(self, point: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """Those of the sites that are drawn or derived, as :class:`Axes` takes them."""
        return {
            name: list(zip(site["value"].shape, self.density.plate_axes(site), strict=True))
            for name, site in self._sites(point).items()
            if not site["is_observed"] or self.density.is_derived(site["fn"])
        }

    def __call__(self, point: Any, names: Collection[str]) -> Any:  # type: ignore[override]
        sites = self._sites(point)
        return {name: sites[name]["value"].numpy(force=True).copy() for name in names}

    def from_prior(self, tries: Any, names: Collection[str]) -> list[Any]:
        """A draw for each of ``tries`` at which the model does not fail."""
        found, errors = [], []
        for _ in tries:
            try:
                found.append(self({}, names))
            except MODEL_ERRORS as error:
                errors.append(repr(error))
        if errors:
            warnings.warn(
                f"{len(errors)} of {len(tries)} draws from the prior are left out, as the model "
                f"raised {errors[0]}. Its prior may be improper or too wide: narrow it, or pass "
                "prior_draws=0.",
                RuntimeWarning,
                stacklevel=3,
            )
        return found
