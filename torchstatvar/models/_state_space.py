"""The deep state-space model and its structured guide. Its methods for tables are by topic."""

import json
import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from types import NoneType
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.nn import PyroModule
from torch import Tensor, nn
from torch.nn.functional import pad

from .._checks import check_count, check_finite, check_positive, check_tensor, value_check
from .._device import checks_are_deferred, needs_no_sync
from .._limits import check_counts
from ..data import TableNames
from ..formats import deep
from ..maps import Root, map_fields
from ..nn import as_periods, discretize
from ..priors import Prior
from ..process import kalman_log_likelihood
from ._answers import dynamics, elbo, forecast, impute, log_likelihood, reconstruct, states
from ._dynamics import LatentDynamics, Shared
from ._fitting import fit
from ._hidden import Hidden, HiddenPath
from ._levels import Levels
from ._modes import Modes
from ._networks import Decoder, Drive, Encoder, Perceptron, Summary
from ._observations import Observations, Standardizer
from ._running import Batch, check_output, full_precision, run_network, show_parameters
from ._saving import save
from ._scoring import score
from ._start import initialize
from ._state import filter_rows
from ._tables import CALENDAR

_check_finite = value_check(check_finite, faults=lambda x: ~x.isfinite())
_GAPS = " and continuous=True (whose last covariate is the time since the row before)"
_WIDTH = 32  # of the networks that read or describe a whole sequence


class Encoding(NamedTuple):
    """Each row's factor, with NaN in z for an empty row; and the law of each embedding."""

    z: Tensor
    w: Any
    mean: Any
    log_sd: Any


class DeepStateSpace(PyroModule):
    """A hidden stationary VAR(p), seen through a neural network::

        x ~ VAR(dynamics)
        y[t] ~ observations(decoder(x[t], covariates[t]))

    Its guide is ``q(x) ∝ p(x) prod_t exp(-|z[t] - W[t] x[t]|^2 / 2)``: an encoder makes a Gaussian
    factor of each row, and the exact smoother combines the factors with the dynamics.

    A series that is too persistent for the ``dim`` hidden series also gets a hidden AR(1) of its
    own, so that its forecasts start from where it stands. The first data decide which series do.
    With ``own_states`` every series has two.

    ``model`` and ``guide`` take tensors. The other methods take as ``data`` a table, a
    ``(sequence, time, series)`` array, or a list or dict of tables of any lengths, and answer in
    kind. NaN means "not observed". Columns are matched by name, covariates by date, and members by
    key; the state dict holds the names. The parameters never enter Pyro's global store.

    Attributes:
        initialized: whether it has measured its data's units.
        validation_elbo: that of the held-out data at each step at which the last ``fit`` took it.

    Args:
        series: the number of observed series.
        dim: the number of hidden series, m.
        lags: their order, p.
        observations: "gaussian", "student_t", "poisson", "negative_binomial", "bernoulli",
            "categorical", or a function or module from the decoder's output to a distribution of
            the cells or of the rows.
        categories: how many values a categorical series can take; they are 0, 1, and so on. The
            networks then see ``series * categories`` cells in place of ``series``.
        continuous: whether rows come at uneven times, which are read from each table's index. The
            hidden series are then a :class:`~torchstatvar.nn.StationaryOU`, with no ``lags``,
            ``periods`` or ``prior``.
        own_states: whether each series keeps a slow and a fast state of its own. If the model is
            also linear and Gaussian it has no encoder, and is trained by its exact likelihood.
        periods: the lengths of cycles, in rows. The hidden series then get wandering levels, and
            cycles of these periods and of the harmonics of the shortest.
        hidden: the widths of the default networks' layers. Empty makes them linear.
        covariate_dim: the number of covariates, which are known at every time.
        drive: whether they also drive the hidden VAR, through a linear map to its shocks; or a
            module for that, from ``(batch, time, covariate_dim)`` to ``(batch, time, dim)``.
        context_dim: the number of known features of a sequence, on which its dynamics depend.
        embedding_dim: the number of such features that are inferred; their prior is N(0, I).
        prior: a prior for the shared dynamics, from ``tsv.priors``. Without one they are estimated.
        unit_variance: whether Gamma_0 is fixed at the identity, which pins the hidden scale.
        root: as in :func:`~torchstatvar.to_var`. With "cholesky", a step takes fewer operations.
        decoder: maps ``(batch, time, dim + covariate_dim)`` to ``(batch, time, series)``, the
            standardised mean or log mean, or the change in the logits; or to whatever your own
            ``observations`` take.
        encoder: maps ``(batch, time, 2 * series + covariate_dim)``, the standardised cells, their
            mask and the covariates, to ``(batch, time, 2 * dim)`` means and log sds; or to z and W.
        dynamics_net: maps ``(batch, context_dim + embedding_dim)`` to ``lags * dim * dim`` numbers
            a sequence, which are added to the shared A.

    >>> import pandas as pd
    >>> table = pd.DataFrame(torch.randn(40, 3).numpy(), columns=["gdp", "prices", "rate"])
    >>> model = DeepStateSpace(series=3, dim=2)
    >>> elbo = model.fit(table, steps=5)
    >>> model.forecast(table, 8, samples=100).samples.sel(series="gdp").shape
    (100, 8)
    """

    validation_elbo: Any = None
    continuous = own_states = False

    def __init__(
        self,
        series: int,
        dim: int,
        lags: int = 1,
        *,
        observations: str | Callable[[Tensor], Any] = "gaussian",
        categories: int | None = None,
        continuous: bool = False,
        own_states: bool = False,
        periods: float | Sequence[float] = (),
        hidden: Sequence[int] = (32,),
        covariate_dim: int = 0,
        drive: bool | nn.Module = False,
        context_dim: int = 0,
        embedding_dim: int = 0,
        prior: Prior | None = None,
        unit_variance: bool = True,
        root: Root = "symmetric",
        decoder: nn.Module | None = None,
        encoder: nn.Module | None = None,
        dynamics_net: nn.Module | None = None,
    ) -> None:
        super().__init__()
        sizes = {"series": series, "dim": dim, "lags": lags, "covariate_dim": covariate_dim}
        sizes |= {"context_dim": context_dim, "embedding_dim": embedding_dim}
        for name, size in sizes.items():
            check_count(name, size, 0 if "_dim" in name else 1)
            setattr(self, name, size)
        if not isinstance(hidden, Sequence):
            raise ValueError(f"hidden must list the layers' widths, as in (32,), not {hidden!r}.")
        for width in hidden:
            check_count("each width in hidden", width)
        features, widths = context_dim + embedding_dim, [series + covariate_dim, *hidden, dim]
        weights = 2 * sum(map(math.prod, pairwise(widths))) + (series + lags * dim) * dim
        check_counts(weights + _WIDTH * features, **sizes, hidden=max(hidden, default=0))
        if not features and dynamics_net is not None:
            raise ValueError("dynamics_net has no input: set context_dim or embedding_dim.")
        if not isinstance(drive, bool | nn.Module):
            raise TypeError(f"drive must be True, False or a torch module, not {drive!r}.")
        if drive is not False and not covariate_dim:
            raise ValueError("drive has no input: set covariate_dim.")
        if features and dynamics_net is None:
            dynamics_net = Perceptron([features, _WIDTH, lags * dim * dim])
        self.periods, self.continuous, self.own_states = as_periods(periods), continuous, own_states
        if continuous and (lags > 1 or self.periods or prior or not unit_variance):
            raise ValueError(
                "continuous=True takes no lags, periods, prior or unit_variance=False. Raise dim "
                "for a longer memory, and pass the sine and cosine of a cycle as covariates."
            )
        self.latent = LatentDynamics(
            dim, lags, prior, unit_variance, dynamics_net, root, continuous
        )
        self.observations = Observations(observations, series, categories)
        width = self.observations.width
        self.decoder: Any = decoder
        if decoder is None:
            self.decoder = Decoder(dim + covariate_dim, hidden, width)
        self.encoder: Any = encoder
        if encoder is None and (hidden or not own_states or observations != "gaussian"):
            self.encoder = Encoder(width, covariate_dim, hidden, dim)
        if own_states and not self._starts_from_data:
            raise ValueError(
                "own_states needs the default decoder and encoder, and observations that are "
                "real values or counts."
            )
        if embedding_dim:
            self.summary = Summary(2 * width + covariate_dim, _WIDTH, embedding_dim)
        self.modes = Modes(dim, self.periods) if self.periods else None
        self.levels: Any = None  # until the data show that some series need them
        self.drive = (
            Drive(covariate_dim, dim) if drive is True else None if drive is False else drive
        )
        self.covariate_units = Standardizer(covariate_dim + continuous)
        self.context_units = Standardizer(context_dim)
        self.initialized, self._untrained = False, True
        self._names: dict[str, Any] = {}

    initialize, fit, save = initialize, fit, save
    forecast, impute, states, dynamics = forecast, impute, states, dynamics
    reconstruct = reconstruct
    elbo, log_likelihood, score, filter = elbo, log_likelihood, score, filter_rows

    @property
    def column_names(self) -> TableNames:
        """The columns of "data", "covariates" and "context", in the order of its tensors."""
        return {part: names for part, names in self._names.items() if part != CALENDAR}

    def model(
        self,
        y: Tensor,
        covariates: Tensor | None = None,
        context: Tensor | None = None,
        *,
        scale: float = 1.0,
    ) -> None:
        """The Pyro model. Its sites are the prior's, and per sequence "embedding", "x" and "y".

        Args:
            y: ``(batch, time, series)`` or ``(time, series)``, with NaN where it is not observed.
            covariates: ``(batch, time, covariate_dim)``; the batch axis may be left out. In
                continuous time they have one more column, the last: the time since the row before.
            context: ``(batch, context_dim)``.
            scale: how many times larger than this minibatch the whole data are. It weights the
                sequences' sites, and not the prior's.
        """
        self._run(y, covariates, context, scale=scale, is_guide=False)

    def guide(
        self,
        y: Tensor,
        covariates: Tensor | None = None,
        context: Tensor | None = None,
        *,
        scale: float = 1.0,
    ) -> Tensor:
        """The Pyro guide.

        Args:
            y: as in ``model``.
            covariates: as there.
            context: as there.
            scale: as there.

        Returns:
            The ``(batch, time, dim)`` hidden paths that it drew. A model with no encoder
            integrates them out, has no site "x", and returns an empty tensor.
        """
        return self._run(y, covariates, context, scale=scale, is_guide=True)[..., : self.dim]

    def forward(self, *args: Any, **kwargs: Any) -> None:
        """The same as ``model``.

        Args:
            *args: those of ``model``.
            **kwargs: its keywords.
        """
        self.model(*args, **kwargs)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # PyroModule's own call would file the parameters in the global store.
        return nn.Module.__call__(self, *args, **kwargs)

    def variational_objective(self, module: Any) -> Any:
        """What a ``VariationalModule`` must know to train this model.

        Args:
            module: the one that trains it.

        Returns:
            An ``Objective``.
        """
        from ._training import DeepObjective, DeepStart  # Lightning is slow to import

        # A subclass with programs of its own may take other arguments, or have other sites.
        programs = type(self).model, getattr(module.guide, "__func__", None)
        is_plain = programs == (DeepStateSpace.model, DeepStateSpace.guide)
        return (DeepObjective if is_plain else DeepStart)(module)

    def reset_parameters(self) -> None:
        """Make the model as new, as is needed after ``to_empty``."""
        for part in reversed(list(self.modules())[1:]):  # each after its own parts
            if hasattr(part, "reset_parameters"):
                part.reset_parameters()  # type: ignore[operator]
        self.initialized, self._untrained, self.levels = False, True, None

    # The state dict also holds whether it is initialised, which is no buffer, since weight
    # averaging cannot average a boolean; and the names as bytes, since tools expect tensors.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        names = list(json.dumps(self._names).encode())
        destination[prefix + "initialized"] = self._like.new_full((), self.initialized).bool()
        destination[prefix + "_extra_state"] = torch.tensor(names, dtype=torch.uint8, device="cpu")
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        deep.upgrade_weights(state, prefix + "observations.", counts=self.observations.counts)
        if (names := state.pop(prefix + "_extra_state", None)) is not None:
            # They may have been cast or averaged.
            self._names = json.loads(bytes(names.double().round().long().tolist())) or self._names
        if (flag := state.pop(prefix + "initialized", None)) is not None:
            if not flag.is_meta:
                self.initialized, self._untrained = bool(flag), not flag
            # A whole model's state says whether it has levels, and how many.
            selection = state.get(prefix + "levels.selection")
            self._make_levels(None if selection is None else selection.shape[1])
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(deep.model_attributes(state))

    def _make_levels(self, count: int | None) -> None:
        """Have so many levels, or with None no such part. One that fits keeps its parameters."""
        if count != (self.levels and self.levels.count):
            self.levels = None if count is None else Levels(self.series, count).to(self._like)

    @property
    def _like(self) -> Tensor:
        """A tensor in the model's precision and on its device."""
        return self.context_units.centre

    @property
    def _starts_from_data(self) -> bool:
        """Whether its networks start at a linear model that is already a good one."""
        default = type(self.decoder) is Decoder and type(self.encoder) in (Encoder, NoneType)
        return default and self.observations.starts_linear

    @property
    def _is_random(self) -> bool:
        """Whether the guide draws the dynamics."""
        return bool(self.embedding_dim or getattr(self.latent, "prior", None))

    @property
    def _path_width(self) -> int:
        """The columns of a hidden path: the shared series, and then the levels of single ones."""
        return self.dim + (0 if self.levels is None else self.levels.count)

    @property
    def _states(self) -> int:
        """The size of the filter's state, but for older lags."""
        return self._path_width + (0 if self.modes is None else self.modes.scales.dim)

    def _checked(self, *args: Any, scale: float = 1.0, **kwargs: Any) -> Batch:
        """The arguments of ``model`` as in ``_shaped``, if the model can take their values."""
        check_positive("scale", scale)
        y, covariates, context = self._shaped(*args, **kwargs)
        self.observations.check(y)
        # Rows that only pad a sequence need no covariates.
        padding = y.isnan().all(-1, keepdim=True) & covariates.isnan()
        covariates = torch.where(padding, self.covariate_units.centre, covariates)
        _check_finite("covariates", covariates)
        _check_finite("context", context)
        if self.continuous:
            _check_gaps("covariates", covariates[..., -1])
        return Batch(y, covariates, context)

    def _shaped(self, y: Tensor, covariates: Any = None, context: Any = None) -> Batch:
        """The arguments with a batch axis, in the model's precision."""
        check_tensor("y", y)
        if y.dim() not in (2, 3) or y.shape[-1] != self.series or not y.numel():
            raise ValueError(
                f"y must have shape (batch, time, {self.series}) or (time, {self.series}), and not "
                f"be empty, but has {tuple(y.shape)}."
            )
        y = y.to(self._like.dtype).reshape(-1, *y.shape[-2:])
        size = f"covariate_dim={self.covariate_dim}" + _GAPS * self.continuous
        width = self.covariate_dim + self.continuous
        covariates = _extra("covariates", size, covariates, y, *y.shape[:2], width)
        size = f"context_dim={self.context_dim}"
        context = _extra("context", size, context, y, len(y), self.context_dim)
        return Batch(y, covariates, context)

    def _run(self, *args: Any, scale: float, is_guide: bool) -> Tensor:
        """``model`` or ``guide``, on arguments as the user gave them."""
        batch = self._checked(*args, scale=scale)
        show_parameters(self)
        with full_precision(batch.y.device):
            encoding = self._encode(batch) if is_guide else None
            return self._program(batch, encoding, float(scale), marginal=self.encoder is None)

    def _program(
        self,
        batch: Batch,
        encoding: Encoding | None,
        scale: float = 1.0,
        *,
        marginal: bool = False,
        expected: bool = False,
    ) -> Tensor:
        """The guide's sites, given an ``encoding``, and otherwise the model's. Returns the path.

        If ``marginal`` the path is integrated out, and if ``expected`` it is the guide's mean.
        """
        y, shared = batch.y, self.latent.guide() if encoding else self.latent.model()
        zeros = y.new_zeros(len(y), self.embedding_dim)
        z, w, *code = encoding or (torch.full_like(y[..., :1], math.nan), None, zeros, zeros)
        with (
            pyro.plate("sequences", len(y), dim=-1, device=str(y.device)),
            poutine.scale(scale=scale),
        ):
            dyn = self._sample_dynamics(shared, batch.context, *code)
            if marginal:
                if not encoding:
                    pyro.factor("y", self._log_marginal(dyn, batch))
                return y[..., :0]
            hidden = self._hidden(dyn, batch.covariates, whole=True)
            path = HiddenPath(hidden, z, w)
            x = hidden.read(path.mean[None] if expected else pyro.sample("x", path))
            if not encoding:
                law, filled = self._observed(x, batch)
                pyro.sample("y", law, obs=filled)
        return x

    def _log_marginal(self, dyn: Any, batch: Batch) -> Tensor:
        """Each sequence's exact log likelihood, where the factors are the observations' own law."""
        (z, w, *_), observations = self._encode(batch), self.observations
        system = self._hidden(dyn, batch.covariates, whole=True).system(w)
        units = (z == z) * (observations.log_scale + observations.units.spread.log())
        return kalman_log_likelihood(system, z).to(z.dtype) - units.sum((-2, -1))

    def _observed(self, x: Tensor, batch: Batch) -> tuple[Any, Tensor]:
        """The law of the observed cells given the path ``x``, and values for it to score."""
        return self.observations.masked(self._decode(x, batch.covariates), batch.y)

    def _encode(self, batch: Batch) -> Encoding:
        """All that the guide's networks make of the data; no draw changes it."""
        cells = self.observations.units(self.observations.link(batch.y))
        seen = cells == cells
        parts = torch.where(seen, cells, 0.0), seen, self._known(batch.covariates)
        rows, present = torch.cat(parts, -1), seen.any(-1)
        z, w = self._factors(rows)
        code = run_network(self.summary, rows, present) if self.embedding_dim else (None, None)
        return Encoding(
            z.where(seen if self.encoder is None else present[..., None], math.nan), w, *code
        )

    def _factors(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """z and W of each row's factor, ``exp(-|z - W x|^2 / 2)``."""
        tie = self.levels and self.levels.tie(self.decoder.linear, self.dim)
        if self.encoder is None:
            weights = (-self.observations.log_scale).exp()
            directions = tie.directions if tie else self.decoder.linear.weight[:, : self.dim]
            mean = self.decoder(pad(rows[..., 2 * self.series :], (self.dim, 0)))
            return weights * (rows[..., : self.series] - mean), weights[None, :, None] * directions
        if tie:
            return self.encoder(rows, tie)
        output, m = run_network(self.encoder, rows), self.dim
        if isinstance(output, Tensor) and output.shape == (*rows.shape[:2], 2 * m):
            mean, log_sd = output.chunk(2, -1)
            return mean * (-log_sd).exp(), (-log_sd).exp().diag_embed()
        parts = list(output) if isinstance(output, tuple | list) else [output]
        shapes = [tuple(getattr(part, "shape", ())) for part in parts]
        if len(parts) != 2 or shapes[0][:-1] != rows.shape[:2] or shapes[1] != (*shapes[0], m):
            raise ValueError(
                f"encoder must return (batch, time, {2 * m}) means and log sds, or a pair z, W of "
                f"shapes (batch, time, r) and (batch, time, r, {m}), but returned {shapes}."
            )
        return parts[0], parts[1]

    def _sample_dynamics(
        self, shared: Shared, context: Tensor, mean: Tensor, log_sd: Tensor
    ) -> Any:
        """Sample the sequences' embeddings, if they have any, and make their dynamics."""
        features = self.context_units(context)
        if self.embedding_dim:
            law = dist.Normal(mean, log_sd.exp(), validate_args=False).to_event(1)
            code = pyro.sample("embedding", law)
            features = torch.cat([features.expand(*code.shape[:-1], -1), code], -1)
        return self.latent(shared, features)

    def _draw_dynamics(self, batch: Batch | None, draws: int, shape: Sequence[int]) -> Any:
        """Draws from the guide, for each sequence of any ``batch``, with that batch ``shape``."""
        with pyro.plate("draws", draws, dim=-2):
            own = (batch.context, *self._encode(batch)[2:]) if batch else (self._like[None], 0, 0)
            dyn = self._sample_dynamics(self.latent.guide(), *own)
        if self.continuous:
            return dyn.expand(draws, len(own[0]), -1, -1).reshape(*shape, self.dim, self.dim)
        return map_fields(
            dyn.expand((draws, len(own[0]))), lambda x, event: x.reshape(*shape, *event)
        )

    def _hidden(self, dyn: Any, covariates: Tensor, *, whole: bool = False) -> Hidden:
        """The law of the path over rows with these covariates; ``whole`` if none came before."""
        decays, push = self.levels and self.levels.decays[None], None
        if self.drive is not None:
            push = run_network(self.drive, self._known(covariates))
            check_output("drive", covariates, push, self.dim)
        if self.continuous:
            gaps = covariates[..., -1].double() / self.covariate_units.spread[-1]
            # Even rows share one transition. That into a sequence's first row serves only a push.
            can_look = needs_no_sync(gaps.device) and not checks_are_deferred()
            if whole and push is None and can_look and (gaps[:, 1:] == gaps[0, -1]).all():
                gaps = gaps[:1, -1:]
            dyn = discretize(dyn, gaps)
            decays = decays if decays is None else decays * gaps[..., None]
        return Hidden(dyn, decays, push, *self.modes() if self.modes else ())

    def _known(self, covariates: Tensor) -> Tensor:
        """The standardised covariates as the networks see them, without any gaps in time."""
        return self.covariate_units(covariates)[..., : self.covariate_dim]

    def _decode(self, x: Tensor, covariates: Tensor) -> Tensor:
        """The decoder's output for a hidden path, or for its shared series alone.

        A user's decoder sees one batch axis, whatever axes of draws ``x`` has.
        """
        known = self._known(covariates).expand(*x.shape[:-1], -1)
        rows = torch.cat([x[..., : self.dim].to(known.dtype), known], -1)
        if self.levels is not None and x.shape[-1] == self._path_width:
            added = x[..., self.dim :].double() @ self.levels.loadings.T
            return self.decoder(rows, 1 - self.levels.wanders) + added.to(rows.dtype)
        rows = rows.flatten(0, -3)
        width = None if callable(self.observations.family) else self.observations.width
        output = check_output("decoder", rows, run_network(self.decoder, rows), width)
        return output.unflatten(0, x.shape[:-2])


def _refuse_gaps(name: str, gaps: Tensor) -> None:
    if (gaps < 0).any():
        raise ValueError(
            f"The last column of {name} is the time since the row before, but it holds "
            f"{gaps.min():g}. Sort the rows by time."
        )


_check_gaps = value_check(_refuse_gaps, faults=lambda x: x < 0)


def _extra(name: str, size: str, x: Tensor | None, y: Tensor, *shape: int) -> Tensor:
    """Covariates or context in their whole ``shape``, of which a missing one has no columns."""
    if x is None:
        if shape[-1]:
            raise ValueError(f"The model was built with {size}, so it needs {name}.")
        return y.new_empty(shape)
    check_tensor(name, x)
    if x.shape not in (shape, shape[1:]):
        raise ValueError(
            f"{name} must have shape {shape} or {shape[1:]}, to match y and {size}, not "
            f"{tuple(x.shape)}."
        )
    return x.to(y.dtype).expand(shape)
