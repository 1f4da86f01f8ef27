"""The variational distributions for a VAR's parameters."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import biject_to
from torch.distributions.constraints import Constraint

from ...distributions import covariance
from ...priors import assemble
from ._coupled import Coupled
from ._factors import Dense, Diagonal, LowRank
from ._structured import Bartlett, Kronecker

GUIDES = ("kronecker", "low_rank", "mean_field")
DEFAULT_RANK = 20
_REACH = 6
_MIN_COUPLED_SERIES, _MAX_COUPLED_STATE = 8, 160  # no gain below, and too dear above
_MAX_DENSE = {"hyper": 48, "other": 1000}  # numbers in a factor that has a full covariance


class Start(NamedTuple):
    """Where the guide of one site begins.

    Attributes:
        support: the site's support.
        loc: an unconstrained value.
        scale: its sd, entry by entry.
        role: "matrices" for ``(p, m, m)`` coefficients, or for their ``(p, m)`` "diagonal" and
            ``(p, m, m - 1)`` "off_diagonal" entries in two sites that follow one another;
            "covariance" for Sigma; "hyper" for what only the prior sees, and may have far to go;
            or "other".
    """

    support: Constraint
    loc: Tensor
    scale: Tensor
    role: str


def check_kind(kind: object) -> None:
    """Refuse an unknown family of guides."""
    if kind not in GUIDES:
        raise ValueError(f"guide must be one of {GUIDES}, not {kind!r}.")


class Guide(nn.Module):
    """The approximate posterior that SVI fits, on the scale that was fitted: ``fit.guide``.

    Calling it samples its Pyro sites, which are the model's, and returns their values.

    >>> import torchstatvar as tsv
    >>> data, prior = tsv.data.example_table(), tsv.priors.Exchangeable()
    >>> fit = tsv.fit(data, lags=1, prior=prior, method="svi", draws=10, progress=False)
    >>> sorted(fit.guide.sample())
    ['a', 'coef', 'mu', 'omega', 'sigma']
    """

    def __init__(self, starts: Mapping[str, Start], kind: str, rank: int = DEFAULT_RANK) -> None:
        super().__init__()
        check_kind(kind)
        self.kind, self.rank = kind, rank
        self._supports = {name: start.support for name, start in starts.items()}
        self._shapes = {name: start.loc.shape for name, start in starts.items()}
        self._roles = {name: start.role for name, start in starts.items()}
        groups = _structure(starts) if kind == "kronecker" else [(kind, list(starts))]
        self._groups = [names for _, names in groups]
        self.factors: Any = nn.ModuleList(
            _factor(form, [starts[name] for name in names], rank) for form, names in groups
        )

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        values, log_density = self._draw(None, scored=True)
        for name, value in values.items():
            # The sites are drawn jointly, so the first one carries the density of all.
            event_dim = value.ndim
            pyro.sample(name, dist.Delta(value, log_density, event_dim, validate_args=False))
            log_density = torch.zeros_like(log_density)
        return values

    @torch.no_grad()
    def sample(self, *, generator: torch.Generator | None = None) -> dict[str, Tensor]:
        """One draw of every site, outside Pyro."""
        return self._draw(generator, scored=False)[0]

    def _parameter_groups(self, rate: float) -> list[dict[str, Any]]:
        """Adam's groups. With a large ``eps`` a location steps in proportion to its gradient.

        In units of its sd, that is a natural-gradient step of length ``rate``, capped at
        ``_REACH * rate`` sds. Plain Adam would cover a hundred sds as slowly as one.
        """
        named = dict(self.named_parameters())
        shifts = [named.pop(name) for name in list(named) if name.endswith(".shift")]
        return [
            {"params": list(named.values())},
            {"params": shifts, "lr": _REACH * rate, "eps": _REACH - 1 + 1e-8},
        ]

    def _rebase(self) -> None:
        for factor in self.factors:
            factor.rebase()

    def _split(self, names: list[str], vector: Tensor) -> dict[str, Tensor]:
        pieces = vector.split([self._shapes[name].numel() for name in names])
        return {name: x.view(self._shapes[name]) for name, x in zip(names, pieces, strict=True)}

    def _draw(
        self, generator: torch.Generator | None, *, scored: bool
    ) -> tuple[dict[str, Tensor], Tensor]:
        like = next(self.parameters())
        noise = functools.partial(
            torch.randn, generator=generator, dtype=like.dtype, device=like.device
        )
        values, log_density = {}, like.new_zeros(())
        tilt = traced_tilt = None
        for names, factor in zip(self._groups, self.factors, strict=True):
            if isinstance(factor, Bartlett):
                k, white = factor.rsample(noise)
                values[names[0]], tilt = factor.covariance(k), factor.tilt(white)
                if scored:
                    term, white = factor.log_prob(k)
                    log_density, traced_tilt = log_density + term, factor.tilt(white)
                continue
            follows = isinstance(factor, Kronecker)
            z = factor.rsample(noise, *[tilt] * follows)
            if scored:
                log_density = log_density + factor.log_prob(z, *[traced_tilt] * follows)
            for name, free in self._split(names, z).items():
                transform = biject_to(self._supports[name])
                values[name] = value = transform(free)
                if scored:
                    log_density = log_density - transform.log_abs_det_jacobian(free, value).sum()
        return values, log_density


def _structure(starts: Mapping[str, Start]) -> list[tuple[str, list[str]]]:
    """The factors of the structured guide, each with its sites. Sigma comes before A."""

    def named(role: str) -> list[str]:
        return [name for name, start in starts.items() if start.role == role]

    groups = [("bartlett", [name]) for name in named("covariance")]
    groups += [("kronecker", [name]) for name in named("matrices")]
    pairs = zip(named("diagonal"), named("off_diagonal"), strict=False)
    groups += [("kronecker", list(pair)) for pair in pairs]
    for role, room in _MAX_DENSE.items():
        dense = []
        for name in sorted(named(role), key=lambda name: starts[name].loc.numel()):
            if (room := room - starts[name].loc.numel()) >= 0:
                dense.append(name)
        groups.append(("dense", dense))
    placed = {name for _, names in groups for name in names}
    groups.append(("mean_field", [name for name in starts if name not in placed]))
    return [group for group in groups if group[1]]


def _order(starts: list[Start]) -> Tensor:
    """Where each entry of ``[A_1 ... A_p]`` is in the vector of these sites."""
    (p, m), size = starts[0].loc.shape[:2], sum(start.loc.numel() for start in starts)
    index = torch.arange(size, device=starts[0].loc.device)
    if len(starts) == 2:
        index = assemble(index[: p * m].view(p, m), index[p * m :].view(p, m, m - 1))
    return index.view(p, m, m).transpose(0, 1).flatten(1)


def _factor(form: str, starts: list[Start], rank: int) -> nn.Module:
    first = starts[0]
    if form == "bartlett":
        return Bartlett(biject_to(covariance)(first.loc), float(first.scale[0]))
    loc = torch.cat([start.loc.flatten() for start in starts])
    scale = torch.cat([start.scale.flatten() for start in starts])
    roaming = torch.cat([torch.full_like(s.loc, s.role == "hyper").flatten() for s in starts])
    if form == "kronecker":
        order = _order(starts)
        coupled = len(order) >= _MIN_COUPLED_SERIES and order.shape[1] <= _MAX_COUPLED_STATE
        return (Coupled if coupled else Kronecker)(loc, scale, roaming, order)
    if form == "low_rank":
        return LowRank(loc, scale, roaming, min(rank, len(loc)))
    return (Dense if form == "dense" else Diagonal)(loc, scale, roaming)
