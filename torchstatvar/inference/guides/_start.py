"""Where a guide begins: at the data's own estimate, with hyperparameters that agree with it."""

import contextlib
import math
from typing import Any

import pyro
import torch
from pyro.infer.autoguide import init_to_median
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from ...distributions import covariance
from ...maps import side_by_side, to_var
from ...models.var import ObservedModel, remove_mean, yule_walker
from ...process.definitions import lagged
from ._guide import Guide, Start

_MATRICES = ("a", "ma_a")
_ENTRIES = ("matrices", "diagonal", "off_diagonal")
_HYPER_SCALE = 0.1
_PRIOR_ROWS = 2
_SETTLING_STEPS = 120
_SETTLING_RATES = (0.5, 0.02)


def starts_from_data(model: ObservedModel, *, settle: bool = True) -> dict[str, Start]:
    """A start for every latent site, from the shrunken Yule-Walker estimate.

    Without ``settle`` hyperparameters stay at their medians, which is enough for a guide whose
    values are about to be loaded.
    """
    guess = yule_walker(model)
    rows, dim = model.y.shape
    if not model.ma_lags:
        guess["sigma"] = _residual_variance(model, guess)
    # Noise of sd s in every entry adds 2 s sqrt(m) to the norm of A, which must stay modest.
    spread = 0.5 / math.sqrt(rows + 4 * dim * (model.lags + model.ma_lags))
    starts, targets = {}, {}
    for name, site in _typical_trace(model, guess).items():
        value = site["value"].detach().double()
        if name in _MATRICES and name in guess and guess[name].shape == value.shape:
            targets[name] = guess[name]
        if not site["is_observed"]:
            starts[name] = _start_of(site, value, model, spread)
    if settle and targets and any(start.role == "hyper" for start in starts.values()):
        with pyro.validation_enabled(False):
            return _settle(model, starts, targets, spread)
    return starts


def _residual_variance(model: ObservedModel, guess: dict[str, Tensor]) -> Tensor:
    """Sigma as a weak conjugate prior would have it. The ridge that A needs hides its shape."""
    y = remove_mean(model)[1]
    errors = y - lagged(y, model.lags) @ side_by_side(to_var(guess["a"], guess["sigma"]).phi).mT
    return (errors.mT @ errors + _PRIOR_ROWS * guess["sigma"]) / (len(y) + _PRIOR_ROWS)


def _typical_trace(model: ObservedModel, guess: dict[str, Tensor]) -> dict[str, Any]:
    def initial(site: Message) -> Tensor:
        fn, name = site["fn"], site["name"]
        if fn.support.is_discrete:  # type: ignore[attr-defined]
            raise ValueError(
                f"The prior's site {name!r} is discrete, and has no gradient. "
                "Sum it out, as with MixtureSameFamily."
            )
        if name in guess and guess[name].shape == fn.shape():  # type: ignore[attr-defined]
            return guess[name]
        median = init_to_median(site, num_samples=15)
        # The noise in so many medians would add up to a process far beyond float64.
        return torch.zeros_like(median) if _role(site, median, model) in _ENTRIES else median

    trace = pyro.poutine.trace(InitMessenger(initial)(model.sample_parameters)).get_trace()
    sites = {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site_is_subsample(site)
    }
    if all(site["is_observed"] for site in sites.values()):
        raise ValueError("The prior samples no site, so there is nothing to infer.")
    return sites


def _role(site: Message, value: Tensor, model: ObservedModel) -> str:
    """What a site is to the guide. Real ``(p, m, m)`` numbers are A, or stand in for it."""
    m, support = model.dim, site["fn"].support  # type: ignore[attr-defined]
    if isinstance(support, type(covariance)):
        return "covariance" if value.shape == (m, m) else "other"
    roles: dict[tuple[int, ...], str] = {(m, m): "matrices", (m, m - 1): "off_diagonal"}
    role = roles.get(value.shape[1:])
    if value.shape[1:] == (m,) and "diagonal" in str(site["name"]):
        role = "diagonal"
    if role and all(support.check(torch.full_like(value, x)).all() for x in (-1e9, 1e9)):
        return role
    return "other" if site["name"] == "coef" else "hyper"


def _start_of(site: Message, value: Tensor, model: ObservedModel, spread: float) -> Start:
    support, role = site["fn"].support, _role(site, value, model)  # type: ignore[attr-defined]
    free = biject_to(support).inv
    loc, noise = free(value), 0.5 / math.sqrt(len(model.y) + model.dim)
    if role in _ENTRIES:
        scale = (free(value + spread) - loc).abs()
    elif site["name"] == "coef":
        scale = noise * model.coef_scale / 2
    else:
        scale = torch.full_like(loc, _HYPER_SCALE if role == "hyper" else noise)
    return Start(support, loc, scale, role)


class _Enough(Exception):
    """The prior has given its matrices, and the costly map that follows is not needed."""


class _Surrogate(Messenger):
    """Sums the prior's log density at ``values``, and a normal one that holds A near a target."""

    def __init__(self, values: dict[str, Tensor], targets: dict[str, Tensor], sd: float) -> None:
        super().__init__()
        self.values, self.targets, self.sd = values, targets, sd
        self.awaited = {*targets, *values.keys() & {"sigma"}}
        self.terms: list[Tensor] = []
        self.seen: list[str] = []

    def _pyro_sample(self, msg: Message) -> None:
        if (name := msg["name"]) in self.values:
            msg["value"] = self.values[name]
            self.terms.append(msg["fn"].log_prob(msg["value"]).sum())  # type: ignore[attr-defined]
        if not (msg["is_observed"] or site_is_subsample(msg)):
            self.seen.append(str(name))
        if name in self.targets and (value := msg["value"]) is not None:
            self.terms.append(-((value - self.targets[name]) / self.sd).square().sum() / 2)
        self.awaited.discard(name)
        if not self.awaited:
            raise _Enough


def _settle(
    model: ObservedModel, starts: dict[str, Start], targets: dict[str, Tensor], spread: float
) -> dict[str, Start]:
    """Fit the prior's sites to the estimate of A, as if that were an observation of it.

    This serves centred and non-centred priors alike, and costs little, since it needs no map.
    """
    fixed = {name: biject_to(start.support)(start.loc) for name, start in starts.items()}

    def run(values: dict[str, Tensor]) -> _Surrogate:
        surrogate = _Surrogate(fixed | values, targets, spread)
        with contextlib.suppress(_Enough), surrogate:
            model.sample_parameters()
        return surrogate

    names = [name for name in run({}).seen if starts[name].role in ("hyper", *_ENTRIES)]
    if not names:
        return starts
    guide = Guide({name: starts[name] for name in names}, "mean_field")
    optimizer = torch.optim.Adam(guide.parameters(), betas=(0.8, 0.9))
    first, last = _SETTLING_RATES
    for step in range(_SETTLING_STEPS):
        optimizer.param_groups[0]["lr"] = first * (last / first) ** (step / _SETTLING_STEPS) ** 2
        optimizer.zero_grad()
        values, log_density = guide._draw(None, scored=True)
        (log_density - torch.stack(run(values).terms).sum()).backward()
        if all(x.grad.isfinite().all() for x in guide.parameters() if x.grad is not None):
            optimizer.step()
        guide._rebase()
    locs, scales = (guide._split(names, x.detach()) for x in guide.factors[0].current())
    return starts | {n: starts[n]._replace(loc=locs[n], scale=scales[n]) for n in names}
