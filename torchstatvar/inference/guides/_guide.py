"""The variational distributions for a VAR's parameters."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import biject_to
from torch.distributions.constraints import Constraint

from ...distributions import constrain, covariance
from ...priors import assemble
from ._coupled import Coupled
from ._factors import Dense, Diagonal, LowRank, Noise, Score
from ._loadings import Loadings
from ._members import Members
from ._released import earlier_sites
from ._structured import Bartlett, BartlettDraw, Kronecker
from ._tuning import TUNING, WHEN_ABSENT, Tuning, read_tuning

GUIDES = ("kronecker", "low_rank", "mean_field")
DEFAULT_RANK = 20


class Start(NamedTuple):
    """Where the guide of one site begins.

    Attributes:
        support: the site's support.
        loc: an unconstrained value.
        scale: its sd, entry by entry.
        role: "matrices" for ``(p, m, m)`` coefficients, or for their ``(p, m)`` "diagonal" and
            ``(p, m, m - 1)`` "off_diagonal" entries in two sites that follow one another;
            "entries" for any of those under a prior so strong that the data hardly tie them;
            "covariance" for Sigma; "hyper" for what only the prior sees, and may have far to go;
            "loadings" for those of Sigma's prior; "members" for the ``(member, size)`` parameters
            of a panel; or "other".
        rows: for Sigma, about how many rows of data its value stands for.
    """

    support: Constraint
    loc: Tensor
    scale: Tensor
    role: str
    rows: int = 0


def check_kind(kind: object) -> None:
    """Refuse an unknown family of guides."""
    if kind not in GUIDES:
        raise ValueError(f"guide must be one of {GUIDES}, not {kind!r}.")


class Guide(nn.Module):
    """The approximate posterior that SVI fits, on the scale that was fitted: ``fit.guide``.

    Calling it samples its Pyro sites, which are the model's, and returns their values.

    Args:
        starts: where each site begins, by name.
        kind: "kronecker", "low_rank" or "mean_field".
        rank: of the low-rank guide.
        tuning: the constants of a saved guide; by default, this release's.

    >>> import torchstatvar as tsv
    >>> data, prior = tsv.data.example_table(), tsv.priors.Exchangeable()
    >>> fit = tsv.fit(data, lags=1, prior=prior, method="svi", draws=10, progress=False)
    >>> sorted(fit.guide.sample())
    ['a', 'coef', 'mu', 'omega', 'sigma']
    """

    def __init__(
        self,
        starts: Mapping[str, Start],
        kind: str,
        rank: int = DEFAULT_RANK,
        *,
        tuning: Tuning | None = None,
    ) -> None:
        super().__init__()
        self._build(starts, kind, rank, tuning or TUNING)

    def _build(self, starts: Mapping[str, Start], kind: str, rank: int, tuning: Tuning) -> None:
        check_kind(kind)
        self.kind, self.rank, self.tuning = kind, rank, tuning
        self._supports = {name: start.support for name, start in starts.items()}
        self._shapes = {name: start.loc.shape for name, start in starts.items()}
        self._roles = {name: start.role for name, start in starts.items()}
        groups = _structure(starts, tuning) if kind == "kronecker" else [(kind, list(starts))]
        self._groups = [names for _, names in groups]
        self.factors: Any = nn.ModuleList(
            _factor(form, [starts[name] for name in names], rank, tuning) for form, names in groups
        )
        if carrier := self._carrier():
            noise = {k: x for k, x in starts.items() if k.startswith("sigma")}
            sites = {name: biject_to(x.support)(x.loc) for name, x in noise.items()}
            carrier.begin(sites, starts["sigma"].rows)

    def _carrier(self) -> Loadings | None:
        """The factor that moves Sigma with the centre of its prior, if Sigma is to follow one."""
        found = (x for x in self.factors if isinstance(x, Loadings))
        return next(found, None) if self._roles.get("sigma") == "covariance" else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"tuning": WHEN_ABSENT} | state)

    @property
    def supports(self) -> Mapping[str, Constraint]:
        """The support of each site."""
        return self._supports

    @property
    def size(self) -> int:
        """The number of unconstrained entries in all the sites."""
        return sum(shape.numel() for shape in self._shapes.values())

    def layout(self) -> dict[str, Any]:
        """What gives the state dict its meaning, as plain values.

        Returns:
            The kind, the rank, the tuning, and the name, shape and role of each site.
        """
        sites = [[name, list(shape), self._roles[name]] for name, shape in self._shapes.items()]
        tuning = self.tuning._asdict()
        return {"kind": self.kind, "rank": int(self.rank), "tuning": tuning, "sites": sites}

    def adopt_layout(self, saved: Mapping[str, Any]) -> None:
        """Make ready for the state dict of a guide that had the layout ``saved``.

        What that leaves out is as it is here, but for the tuning, which is then that of format 1.

        Args:
            saved: what that guide's :meth:`layout` gave.
        """
        own, tuning = self.layout(), read_tuning(saved.get("tuning", {}))
        layout = {**own, **saved, "tuning": tuning._asdict()}
        if layout == own:
            return
        shapes = [{name: shape for name, shape, _ in x["sites"]} for x in (layout, own)]
        chosen = self.kind == "low_rank" and self.rank not in (layout["rank"], DEFAULT_RANK)
        if shapes[0] != shapes[1] or layout["kind"] != self.kind or chosen:
            raise ValueError(
                f"The saved guide is {layout['kind']!r} of rank {layout['rank']}, with the sites "
                f"{shapes[0]}; this one is {self.kind!r} of rank {self.rank}, with {shapes[1]}. "
                "Use the prior and the settings that it was trained with."
            )
        starts = self._blank_starts(layout["sites"], next(self.parameters()).detach())
        self._build(starts, layout["kind"], layout["rank"], tuning)

    def _blank_starts(self, sites: Sequence[Any], like: Tensor) -> dict[str, Start]:
        return {
            name: Start(self._supports[name], like.new_zeros(shape), like.new_ones(shape), role)
            for name, shape, role in sites
        }

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A bare state dict has no layout, so that of an earlier default is told by its sizes."""
        like, own = next(self.parameters()).detach(), self.layout()
        for sites in earlier_sites(own["sites"]) if not _fits(self, state, prefix) else ():
            starts = self._blank_starts(sites, like)
            if _fits(Guide(starts, self.kind, self.rank, tuning=self.tuning), state, prefix):
                self._build(starts, self.kind, self.rank, self.tuning)
                break
        super()._load_from_state_dict(state, prefix, *rest)

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Sample every site, inside Pyro.

        Args:
            *args: the model's, which are ignored.
            **kwargs: likewise.

        Returns:
            Each site's value by name, in the site's shape.
        """
        values, log_density = self.rsample_with_log_prob()
        for name, value in values.items():
            # The sites are drawn jointly, so the first one carries the density of all.
            event_dim = value.ndim
            pyro.sample(name, dist.Delta(value, log_density, event_dim, validate_args=False))
            log_density = torch.zeros_like(log_density)
        return values

    @torch.no_grad()
    def sample(self, *, generator: torch.Generator | None = None) -> dict[str, Tensor]:
        """One draw of every site, outside Pyro.

        Args:
            generator: the source of the noise; by default, torch's own.

        Returns:
            Each site's value by name, in the site's shape.
        """
        return self._draw(self._noise(generator), scored=False)[0]

    @torch.no_grad()
    def sample_each(self, generators: Sequence[torch.Generator]) -> dict[str, Tensor]:
        """What ``sample`` gives for each of ``generators``, computed at once along a first axis.

        Args:
            generators: one for each draw.

        Returns:
            Each site's ``(draw, ...)`` values, by name.
        """
        sources = [self._noise(generator) for generator in generators]

        def draw(which: Tensor) -> dict[str, Tensor]:
            def noise(*shape: int, **options: Any) -> Tensor:
                every = torch.stack([source(*shape, **options) for source in sources])
                return every.index_select(0, which[None])[0]

            return self._draw(noise, scored=False)[0]

        places = torch.arange(len(sources), device=next(self.parameters()).device)
        return torch.func.vmap(draw, randomness="same")(places)

    def rsample_with_log_prob(self) -> tuple[dict[str, Tensor], Tensor]:
        """A differentiable draw of every site, outside Pyro, and its joint log density.

        Returns:
            Each site's value by name, in the site's shape, and a scalar.
        """
        return self._draw(self._noise(None), scored=True)

    def parameter_groups(self, rate: float) -> list[dict[str, Any]]:
        """Adam's groups. With a large ``eps`` a location steps in proportion to its gradient.

        In units of its sd, that is a natural-gradient step of length ``rate``, capped at
        ``max_shift * rate`` sds. Plain Adam would cover a hundred sds as slowly as one.

        Args:
            rate: the learning rate.

        Returns:
            Two groups: the spreads, and the locations.
        """
        named, cap = dict(self.named_parameters()), self.tuning.max_shift
        shifts = [named.pop(name) for name in list(named) if name.endswith(".shift")]
        return [
            {"params": list(named.values())},
            {"params": shifts, "lr": cap * rate, "eps": cap - 1 + 1e-8},
        ]

    def matrix_factors(self) -> list[Kronecker]:
        """The factors of the sites that hold coefficient matrices.

        Returns:
            One for A, and one for a moving average; none if the guide is not structured in them.
        """
        return [factor for factor in self.factors if isinstance(factor, Kronecker)]

    def entry_spans(self) -> list[tuple[Diagonal, slice]]:
        """Where the sites are that hold coefficients as independent entries.

        Returns:
            For each, its factor and its place in that factor's vector.
        """
        spans = []
        for names, factor in zip(self._groups, self.factors, strict=True):
            ends = itertools.accumulate((self._shapes[x].numel() for x in names), initial=0)
            for name, (start, end) in zip(names, itertools.pairwise(ends), strict=True):
                if self.kind == "kronecker" and self._roles[name] == "entries":
                    spans.append((factor, slice(start, end)))
        return spans

    def rebase(self) -> None:
        """Move each factor's frame to where its parameters have gone, and set those to zero."""
        for factor in self.factors:
            factor.rebase()

    def realign(self) -> None:
        """Derive again what follows from the frames, as is needed after they were averaged."""
        for factor in self.factors:
            if isinstance(factor, Bartlett):
                factor.realign()

    def split(self, names: list[str], vector: Tensor) -> dict[str, Tensor]:
        """A factor's vector as the unconstrained values of its sites.

        Args:
            names: those of the sites, in order.
            vector: their entries, end to end.

        Returns:
            Views of it by name, in the unconstrained shapes.
        """
        pieces = vector.split([self._shapes[name].numel() for name in names])
        return {name: x.view(self._shapes[name]) for name, x in zip(names, pieces, strict=True)}

    def _noise(self, generator: torch.Generator | None) -> Noise:
        like = next(self.parameters())
        return functools.partial(
            torch.randn, generator=generator, dtype=like.dtype, device=like.device
        )

    def _draw(self, noise: Noise, *, scored: bool) -> tuple[dict[str, Tensor], Tensor]:
        like = next(self.parameters())
        values, scores, stretches = {}, [], []
        # Each covariance's draw, and the descents in its root of the factors that follow that.
        covariances: list[tuple[Bartlett, BartlettDraw, list[Tensor]]] = []
        root_change = None
        for names, factor in zip(self._groups, self.factors, strict=True):
            if isinstance(factor, Bartlett):
                drawn = factor.draw(noise)
                values[names[0]] = factor.covariance(drawn.k)
                if self.matrix_factors():
                    root_change = factor.root_change(drawn.white)
                covariances.append((factor, drawn, []))
                continue
            follows = [root_change] if isinstance(factor, Kronecker) else []
            z, score = factor.draw(noise, *follows, scored=scored)
            scores.append((z, score))
            if scored and follows and covariances:
                covariances[-1][2].append(score.root_descent)
            for name, free in self.split(names, z).items():
                values[name], stretch = constrain(self._supports[name], free, stretch=scored)
                stretches += stretch
        if carrier := self._carrier():
            moved, log_jacobian = carrier.carry(values)
            values |= moved
            stretches.append(log_jacobian)
        if not scored:
            return values, like.new_zeros(())
        for factor, drawn, pulls in covariances:
            scores.append(
                (drawn.k, factor.score(drawn, sum(pulls[1:], pulls[0]) if pulls else None))
            )
        return values, _log_density(scores, stretches).to(like.dtype)


def _fits(guide: Guide, state: Mapping[str, Any], prefix: str) -> bool:
    """Whether ``state`` has the factors of ``guide``, going by the shapes of their locations."""
    own = {prefix + name: x for name, x in guide.named_parameters()}
    shapes = [{k: x.shape for k, x in y.items() if k.endswith(".shift")} for y in (own, state)]
    return shapes[0].items() <= shapes[1].items()


def _log_density(scores: list[tuple[Tensor, Score]], stretches: list[Tensor]) -> Tensor:
    """With the value that the scores state, and in each draw the slope."""
    tilt = torch.stack([z.flatten() @ score.descent.flatten() for z, score in scores]).sum()
    squares = torch.stack([score.squares for _, score in scores]).sum()
    terms = torch.stack([*(score.log_det for _, score in scores), *stretches, tilt - tilt.detach()])
    size = sum(score.size for _, score in scores)
    return -size / 2 * math.log(2 * math.pi) - terms.sum().add(squares, alpha=0.5)


def _structure(starts: Mapping[str, Start], tuning: Tuning) -> list[tuple[str, list[str]]]:
    """The factors of the structured guide, each with its sites. Sigma comes before A."""

    def named(role: str) -> list[str]:
        return [name for name, start in starts.items() if start.role == role]

    groups = [("bartlett", [name]) for name in named("covariance")]
    groups += [("kronecker", [name]) for name in named("matrices")]
    groups += [("members", [name]) for name in named("members")]
    groups += [("loadings", [name]) for name in named("loadings")]
    pairs = zip(named("diagonal"), named("off_diagonal"), strict=False)
    groups += [("kronecker", list(pair)) for pair in pairs]
    for role, room in (("hyper", tuning.max_dense_hyper), ("other", tuning.max_dense_other)):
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


def _factor(form: str, starts: list[Start], rank: int, tuning: Tuning) -> nn.Module:
    first = starts[0]
    if form == "bartlett":
        return Bartlett(biject_to(covariance)(first.loc), float(first.scale[0]), tuning)
    loc = torch.cat([start.loc.flatten() for start in starts])
    scale = torch.cat([start.scale.flatten() for start in starts])
    is_hyper = torch.cat([torch.full_like(s.loc, s.role == "hyper").flatten() for s in starts])
    if form == "kronecker":
        order = _order(starts)
        series, state = order.shape
        coupled = series >= tuning.min_coupled_series and state <= tuning.max_coupled_state
        return (Coupled if coupled else Kronecker)(loc, scale, is_hyper, tuning, order)
    if form == "members":
        return Members(loc, scale, is_hyper, tuning, len(first.loc))
    if form == "loadings":
        return Loadings(loc, scale, is_hyper, tuning, len(first.loc))
    if form == "low_rank":
        return LowRank(loc, scale, is_hyper, tuning, min(rank, len(loc)))
    return (Dense if form == "dense" else Diagonal)(loc, scale, is_hyper, tuning)
