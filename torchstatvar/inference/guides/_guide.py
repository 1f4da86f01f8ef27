"""The variational distributions for a VAR's parameters."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn
from torch.distributions import biject_to

from ...distributions import constrain
from ...formats import checkpoints
from ._factors import Dense, Diagonal, LowRank, Members, Noise, Start
from ._loadings import Loadings
from ._structured import Bartlett, Coupled, Kronecker
from ._tuning import TUNING, Tuning, read_tuning

GUIDES = ("kronecker", "low_rank", "mean_field")
DEFAULT_RANK = 20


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
        check_kind(kind)
        self._build(starts, kind, rank, tuning or TUNING)

    def _build(self, starts: Mapping[str, Start], kind: str, rank: int, tuning: Tuning) -> None:
        self.kind, self.rank, self.tuning = kind, rank, tuning
        self._supports = {name: start.support for name, start in starts.items()}
        self._shapes = {name: start.loc.shape for name, start in starts.items()}
        self._roles = {name: start.role for name, start in starts.items()}
        whole = functools.partial(LowRank, rank=rank) if kind == "low_rank" else Diagonal
        groups = _structure(starts, tuning) if kind == "kronecker" else [(whole, list(starts))]
        self._groups = [names for _, names in groups]
        self.factors: Any = nn.ModuleList(
            form([starts[name] for name in names], tuning) for form, names in groups
        )
        for carrier in self._carriers():
            noise = {k: biject_to(x.support)(x.loc) for k, x in starts.items() if "sigma" in k}
            carrier.begin(noise, starts["sigma"].rows)

    def _blank(self, sites: Sequence[Any]) -> dict[str, Start]:
        """Starts for the ``sites`` of a layout, whose values are about to be loaded."""
        like = next(self.parameters()).detach()
        return {
            name: Start(self._supports[name], like.new_zeros(shape), like.new_ones(shape), role)
            for name, shape, role in sites
        }

    def _of_kind(self, kind: type) -> list[Any]:
        return [factor for factor in self.factors if isinstance(factor, kind)]

    def _carriers(self) -> list[Loadings]:
        """The factor that moves Sigma with the centre of its prior, if Sigma is to follow one."""
        return self._of_kind(Loadings) if self._roles.get("sigma") == "covariance" else []

    @property
    def supports(self) -> Mapping[str, Any]:
        """The support of each site."""
        return self._supports

    @property
    def size(self) -> int:
        """The number of unconstrained entries in all the sites."""
        return sum(map(math.prod, self._shapes.values()))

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

        What that leaves out is as it is here, but for the tuning, which has defaults of its own.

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
        self._build(self._blank(layout["sites"]), self.kind, layout["rank"], tuning)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A bare state dict has no layout, so that of an earlier default is told by its sizes."""

        def fits(guide: Guide) -> bool:
            shifts = (x for x in guide.state_dict(prefix=prefix).items() if x[0].endswith(".shift"))
            return all(name in state and state[name].shape == x.shape for name, x in shifts)

        checkpoints.rename_guide_tensors(state)
        for sites in () if fits(self) else checkpoints.earlier_sites(self.layout()["sites"]):
            if fits(earlier := Guide(self._blank(sites), self.kind, self.rank, tuning=self.tuning)):
                vars(self).update(vars(earlier))
                break
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"tuning": (tuning := read_tuning({}))} | state)
        if "tuning" not in state:  # its factors are of another make too, but their tensors load
            tensors = self.state_dict()
            self._build(self._blank(self.layout()["sites"]), self.kind, self.rank, tuning)
            self.load_state_dict(tensors)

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
            pyro.sample(name, dist.Delta(value, log_density, value.ndim, validate_args=False))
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

    def loss(self, model: Callable[..., Any], *args: Any, **kwargs: Any) -> Tensor:
        """Minus the ELBO at one draw. The guide knows its joint density, so this needs no trace.

        Args:
            model: a Pyro model with the guide's sites.
            *args: the model's.
            **kwargs: the model's too.

        Returns:
            A scalar.
        """
        values, log_density = self.rsample_with_log_prob()
        with _Scored(values) as scored:
            model(*args, **kwargs)
        return log_density - torch.stack(scored.terms).sum()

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

    def coefficient_spans(self) -> list[tuple[Any, slice]]:
        """Where the structured guide holds coefficients.

        Returns:
            For each set of matrices, and each site of independent entries, its factor and its place
            in that factor's vector.
        """
        spans, end = [(factor, slice(None)) for factor in self._of_kind(Kronecker)], 0
        for name in self._groups[-1] if self.kind == "kronecker" else ():
            start, end = end, end + self._shapes[name].numel()
            if self._roles[name] == "entries":
                spans.append((self.factors[-1], slice(start, end)))
        return spans

    @torch.no_grad()
    def rebase(self) -> None:
        """Move each factor's frame to where its parameters have gone, and set those to zero."""
        for factor in self.factors:
            factor.rebase()

    def realign(self) -> None:
        """Derive again what follows from the frames, as is needed after they were averaged."""
        for factor in self._of_kind(Bartlett):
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

    def _draw(self, noise: Noise, *, scored: bool) -> tuple[dict[str, Tensor], Any]:
        values, draws, terms, root_change = {}, [], [], None
        for names, factor in zip(self._groups, self.factors, strict=True):
            if isinstance(factor, Bartlett):
                is_followed = bool(self._of_kind(Kronecker))
                values[names[0]], root_change, draw = factor.draw(noise, is_followed=is_followed)
            else:
                draw = factor.draw(noise, *[root_change] * isinstance(factor, Kronecker))
                for name, free in self.split(names, draw[0]).items():
                    values[name], stretch = constrain(self._supports[name], free, stretch=scored)
                    terms += stretch
            draws.append((factor, *draw))
        for carrier in self._carriers():
            moved, log_jacobian = carrier.carry(values)
            values |= moved
            terms.append(log_jacobian)
        if not scored:
            return values, None
        # The density has the value that the scores state, and in each draw the slope.
        squares, tilts = [], []
        pulls: list[Tensor] = []
        for factor, z, score in reversed(draws):  # a covariance after the factors that followed it
            with torch.no_grad():
                if pulls and isinstance(factor, Bartlett):
                    found, pulls = score(functools.reduce(torch.add, pulls)), []
                elif (found := score()).root_descent is not None:
                    pulls.append(found.root_descent)
            squares.append(found.squares)
            terms.append(found.log_det)
            tilts.append(z.flatten() @ found.descent.flatten())
        tilt, square = (torch.stack(x).sum() for x in (tilts, squares))
        total = torch.stack([*terms, tilt - tilt.detach()]).sum().add(square, alpha=0.5)
        return values, (-self.size / 2 * math.log(2 * math.pi) - total).to(tilt.dtype)


class _Scored(Messenger):
    """Feeds a model its latent ``values``, and keeps the terms of its log density."""

    def __init__(self, values: dict[str, Tensor]) -> None:
        super().__init__()
        self.values = values
        self.terms: list[Tensor] = []

    def _pyro_sample(self, msg: Any) -> None:
        if not msg["is_observed"] and msg["name"] in self.values:
            msg["value"], msg["done"] = self.values[msg["name"]], True

    def _pyro_post_sample(self, msg: Any) -> None:
        if not (site_is_subsample(msg) or msg["infer"].get("_deterministic")):
            density = scale_and_mask(msg["fn"].log_prob(msg["value"]), msg["scale"], msg["mask"])
            self.terms.append(density.sum() if density.dim() else density)


def _structure(starts: Mapping[str, Start], tuning: Tuning) -> list[tuple[Any, list[str]]]:
    """The factors of the structured guide, each with its sites. Sigma comes before A."""

    def named(role: str) -> list[str]:
        return [name for name, start in starts.items() if start.role == role]

    def matrix_normal(own: list[Start], tuning: Tuning) -> Kronecker:
        p, m, *_ = own[0].loc.shape
        is_coupled = m >= tuning.min_coupled_series and m * p <= tuning.max_coupled_state
        return (Coupled if is_coupled else Kronecker)(own, tuning)

    forms = {
        "covariance": Bartlett,
        "matrices": matrix_normal,
        "members": Members,
        "loadings": Loadings,
    }
    groups = [(form, [name]) for role, form in forms.items() for name in named(role)]
    groups += [
        (matrix_normal, list(x))
        for x in zip(named("diagonal"), named("off_diagonal"), strict=False)
    ]
    for role, room in (("hyper", tuning.max_dense_hyper), ("other", tuning.max_dense_other)):
        dense = []
        for name in sorted(named(role), key=lambda name: starts[name].loc.numel()):
            if (room := room - starts[name].loc.numel()) >= 0:
                dense.append(name)
        groups.append((Dense, dense))
    placed = {name for _, names in groups for name in names}
    groups.append((Diagonal, [name for name in starts if name not in placed]))
    return [group for group in groups if group[1]]
