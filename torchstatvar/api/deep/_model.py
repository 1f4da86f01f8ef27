"""The deep state-space model as users meet it: trained on, and answering in, labelled data."""

import math
import warnings
from collections.abc import Callable
from types import MappingProxyType
from typing import Any

import pandas as pd
import pyro
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor

from ..._checks import check_count, check_finite
from ...data import Table, TableNames, make_table
from ...maps import Dynamics, map_fields
from ...models import Rows, as_float64
from ...models.deep import (
    Batch,
    DeepCore,
    DeepLaw,
    check_resolution,
    chunk_sizes,
    initialize,
    isolated,
)
from ._tables import decode_names, encode_names, forecasts, labelled, stacked


class DeepStateSpace(DeepCore):
    """A hidden stationary VAR(p), seen through a neural network::

        x ~ VAR(dynamics)
        y[t] ~ observations(decoder(x[t], covariates[t]))

    Its guide is ``q(x) ∝ p(x) prod_t exp(-|z[t] - W[t] x[t]|^2 / 2)``: an encoder makes a Gaussian
    factor of each row, and the exact smoother combines the factors with the dynamics.

    ``model`` and ``guide`` take tensors. The other methods take as ``data`` a table, a
    ``(sequence, time, series)`` array, or a list or dict of tables of any lengths, and answer in
    kind. NaN means "not observed". Columns are matched by name, covariates by date, and members by
    key; the state dict holds the names. The parameters never enter Pyro's global store.

    Args:
        series: the number of observed series.
        dim: the number of hidden series, m.
        lags: their order, p.
        observations: "gaussian", "student_t", "poisson", "negative_binomial", or a function or
            module from the decoder's output to a distribution of the cells or of the rows.
        hidden: the widths of the default networks' layers. Empty makes them linear.
        covariate_dim: the number of covariates, which are known at every time.
        context_dim: the number of known features of a sequence, on which its dynamics depend.
        embedding_dim: the number of such features that are inferred; their prior is N(0, I).
        prior: a prior for the shared dynamics, from ``tsv.priors``. Without one they are estimated.
        unit_variance: whether Gamma_0 is fixed at the identity, which pins the hidden scale.
        root: as in :func:`~torchstatvar.to_var`. With "cholesky", a step never waits for a GPU.
        decoder: maps ``(batch, time, dim + covariate_dim)`` to ``(batch, time, series)``, the
            standardised mean or log mean; or to whatever your own ``observations`` take.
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

    _names: TableNames = MappingProxyType({})

    @property
    def column_names(self) -> TableNames:
        """The columns of "data", "covariates" and "context", in the order of its tensors."""
        return self._names

    def get_extra_state(self) -> Tensor:
        return encode_names(self._names)

    def set_extra_state(self, state: Tensor) -> None:
        self._names = decode_names(state) or dict(self._names)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        nameless = {prefix + "_extra_state": encode_names({})}  # as the first release wrote them
        super()._load_from_state_dict(nameless | state, prefix, *args)

    def initialize(self, data: Any, covariates: Any = None, context: Any = None) -> None:
        """Measure the data's units, and start the default model at its principal components.

        The first ``fit`` does this. Call it yourself before training by other means.
        """
        batch, names = self._batch(data, covariates, context)
        if (empty := batch.y.isnan().flatten(0, 1).all(0)).any():
            at = int(empty.nonzero()[0])
            name = repr(names["data"][at])
            raise ValueError(f"The series {name} has no observed value, so it cannot be learned.")
        initialize(self, batch)
        self._names = names

    def fit(
        self,
        data: Any,
        covariates: Any = None,
        context: Any = None,
        *,
        steps: int = 500,
        batch_size: int | None = None,
        window: int | None = None,
        lr: float = 0.02,
        weight_decay: float = 0.0,
        seed: int | None = 0,
    ) -> Tensor:
        """Maximise the ELBO with Adam, and return its ``(steps,)`` estimates along the way.

        Each step takes ``batch_size`` sequences (all, by default), or, given a ``window``, that
        many stretches of ``window`` rows (16, by default). ``weight_decay`` is AdamW's, on the
        decoder: it pulls the default one towards its linear part. A second call trains further.
        """
        check_count("steps", steps)
        for name, size in {"batch_size": batch_size, "window": window}.items():
            check_count(name, 1 if size is None else size)
        if not 0 < lr < math.inf:
            raise ValueError(f"lr must be positive and finite, not {lr!r}.")
        if not 0 <= weight_decay * lr < 1:
            raise ValueError(f"weight_decay must be from 0 to below 1 / lr, not {weight_decay!r}.")
        if not self.initialized:
            self.initialize(data, covariates, context)
        batch, self._names = self._batch(data, covariates, context)
        from ._training import fit_deep  # Lightning is slow to import

        return fit_deep(
            self,
            batch,
            steps=steps,
            batch_size=batch_size,
            window=window,
            lr=lr,
            weight_decay=weight_decay,
            seed=seed,
        )

    def elbo(
        self,
        data: Any,
        covariates: Any = None,
        context: Any = None,
        *,
        samples: int = 100,
        seed: int | None = 0,
    ) -> float:
        """An estimate of the lower bound on the log likelihood of ``data``, in its own units."""
        batch, _ = self._batch(data, covariates, context)
        total = 0.0
        with isolated(self, seed, training=False):
            for size in chunk_sizes(samples, batch):
                objective = Trace_ELBO(size, max_plate_nesting=1, vectorize_particles=True)
                total -= objective.loss(self.model, self.guide, *batch) * size / samples
        return total

    def dynamics(
        self,
        data: Any = None,
        covariates: Any = None,
        context: Any = None,
        *,
        samples: int | None = None,
        seed: int | None = 0,
    ) -> Dynamics:
        """The hidden dynamics: estimates, or draws from the guide where they are random.

        Their batch has an axis for ``samples``, if given, and then one for the sequences of
        ``data``, which is needed if each has its own dynamics.
        """
        check_count("samples", 1 if samples is None else samples)
        own = self.latent.network is not None
        if own and data is None:
            raise ValueError("Each sequence has its own dynamics, so pass the data.")
        self._warn_if_untrained(stacklevel=3)
        shape = [samples or 1, 1]
        with isolated(self, seed, training=False), pyro.plate("draws", shape[0], dim=-2):
            shared = self.latent.guide()
            if own:
                batch, _ = self._batch(data, covariates, context)
                dyn = self._sample_dynamics(shared, batch.context, *self._encode(batch)[2:])
                shape[1] = len(batch.y)
            else:
                dyn = self.latent(shared, shared[0].new_empty(1, 0))
        kept = shape[samples is None : 1 + own]
        return map_fields(dyn.expand(shape), lambda x, event: x.reshape(*kept, *event))

    def forecast(
        self,
        data: Any,
        steps: int,
        covariates: Any = None,
        context: Any = None,
        *,
        samples: int = 1000,
        seed: int | None = 0,
    ) -> Any:
        """A :class:`~torchstatvar.Forecast` of the ``steps`` rows after each sequence.

        ``covariates`` must cover the data and those rows. The ``mean`` is that of the paths.
        """

        def answer(table: Table, law: DeepLaw, rows: Rows) -> Any:
            past = len(table.series[0])
            paths = law.sample(rows, past, samples, torch.default_generator, kept=slice(past, None))
            return forecasts(table, paths)

        check_count("steps", steps)
        return self._each(answer, data, covariates, context, seed, steps)

    def impute(
        self,
        data: Any,
        covariates: Any = None,
        context: Any = None,
        *,
        samples: int = 1000,
        seed: int | None = 0,
    ) -> Any:
        """Copies of ``data`` with joint draws in its gaps: a DataArray (sample, time, series)."""

        def answer(table: Table, law: DeepLaw, rows: Rows) -> Any:
            filled = law.sample(
                rows, len(table.series[0]), samples, torch.default_generator
            ).samples
            return labelled(table, filled, table.series[0].columns.rename("series"))

        return self._each(answer, data, covariates, context, seed)

    def states(
        self,
        data: Any,
        covariates: Any = None,
        context: Any = None,
        *,
        samples: int = 1000,
        seed: int | None = 0,
    ) -> Any:
        """Draws of the hidden path behind ``data``: a DataArray (sample, time, state)."""

        def answer(table: Table, law: DeepLaw, rows: Rows) -> Any:
            paths = law.states(rows, samples, torch.default_generator)
            return labelled(table, paths, pd.RangeIndex(self.dim, name="state"))

        return self._each(answer, data, covariates, context, seed)

    def _batch(self, data: Any, covariates: Any, context: Any) -> tuple[Batch, TableNames]:
        """The data, covariates and context as one padded batch, and the names of their columns."""
        table = make_table(data, covariates, context, like=self._names)
        rows, features = stacked(table)
        if not self.initialized:
            values = as_float64(rows.values).flatten(0, 1)
            check_resolution(values, self.context_units.centre.dtype)
        return DeepLaw(self, features).batch(rows), {**self._names, **table.names}

    def _each(
        self,
        answer: Callable[[Table, DeepLaw, Rows], Any],
        data: Any,
        covariates: Any,
        context: Any,
        seed: int | None,
        ahead: int = 0,
    ) -> Any:
        """``answer`` for a table or stack, or for each member of a list or dict."""

        def one(part: Table) -> Any:
            rows, features = stacked(part, ahead)
            check_finite("covariates", as_float64(rows.exog))  # empty rows are drawn too
            return answer(part, DeepLaw(self, features), rows)

        table = make_table(data, covariates, context, like=self._names, ahead=ahead)
        self._warn_if_untrained(stacklevel=4)
        with isolated(self, seed, training=False):
            if table.form in ("table", "stack"):
                return one(table)
            return table.in_kind([one(table.member(at)) for at in range(len(table.series))])

    def _warn_if_untrained(self, *, stacklevel: int) -> None:
        """The dynamics are built at exactly zero, so any optimiser at all leaves its mark there."""
        if self.initialized:
            return
        dynamics = [self.latent.a] if self.latent.prior is None else self.latent.locs
        if not any(x.any() for x in dynamics):
            warnings.warn(
                "The model has not been trained, so its answers come from random weights and "
                "ignore the data's units. Call fit, or load a state dict, first.",
                stacklevel=stacklevel,
            )
