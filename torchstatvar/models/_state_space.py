"""The deep state-space model as users meet it: trained on, and answering in, labelled data."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyro
import torch
from torch import Tensor

from .._checks import check_count
from ..data import Names, Table
from ..maps import Dynamics, map_fields
from ..parts import Rows
from ._evidence import elbo, log_likelihood
from ._labelled import LabelledCore
from ._options import Settings
from ._predictive import DeepLaw
from ._saving import save
from ._scoring import score
from ._start import isolated
from ._state import DeepState
from ._tables import forecasts, labelled


class DeepStateSpace(LabelledCore):
    """A hidden stationary VAR(p), seen through a neural network::

        x ~ VAR(dynamics)
        y[t] ~ observations(decoder(x[t], covariates[t]))

    Its guide is ``q(x) ∝ p(x) prod_t exp(-|z[t] - W[t] x[t]|^2 / 2)``: an encoder makes a Gaussian
    factor of each row, and the exact smoother combines the factors with the dynamics.

    A series that is too persistent for the ``dim`` hidden series also gets a hidden AR(1) of its
    own, so that its forecasts start from where it stands. The first data decide which series do.

    ``model`` and ``guide`` take tensors. The other methods take as ``data`` a table, a
    ``(sequence, time, series)`` array, or a list or dict of tables of any lengths, and answer in
    kind. NaN means "not observed". Columns are matched by name, covariates by date, and members by
    key; the state dict holds the names. The parameters never enter Pyro's global store.

    Attributes:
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
        root: as in :func:`~torchstatvar.to_var`. With "cholesky", a step never waits for a GPU.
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

    validation_elbo: pd.Series | None = None

    def fit(
        self,
        data: Any,
        covariates: Any = None,
        context: Any = None,
        *,
        validation: Any = None,
        validation_covariates: Any = None,
        validation_context: Any = None,
        steps: int = 500,
        batch_size: int | None = None,
        window: int | None = None,
        lr: float = 0.02,
        weight_decay: float = 0.0,
        kl_warmup: int | None = None,
        max_gradient_norm: float | None = 10.0,
        validate_every: int | None = None,
        patience: int | None = 10,
        progress: bool | None = None,
        seed: int | None = 0,
    ) -> Tensor:
        """Maximise the ELBO with Adam, on a cosine schedule. A second call trains further.

        It warns, with a ``ConvergenceWarning``, if the latent path has collapsed, or if the ELBO
        was still rising when the steps ran out. The first call refuses series with a steady trend.

        Args:
            data: the series.
            covariates: theirs, if the model has any.
            context: likewise.
            validation: held-out series. The model keeps the weights that gave them the best ELBO.
            validation_covariates: their covariates.
            validation_context: their context.
            steps: the most to take.
            batch_size: the sequences in a step, all by default; or the windows, 16 by default.
            window: the rows in a window. By default no sequence is cut, but with ``periods`` a
                long one is: into windows of four of the longest, of which a step takes at least
                two, and at least 1,024 rows.
            lr: the learning rate at the start. With ``periods``, a model that starts from the data
                takes a quarter of it, and its perceptrons a fortieth.
            weight_decay: AdamW's, on the decoder. It pulls the default one towards its linear part.
            kl_warmup: the steps over which the KL term's weight rises from zero to one. By default
                a third of ``steps``, up to 1,000, for an untrained model that has networks or
                observations of your own, or is of choices. Others start from the data, with none.
            max_gradient_norm: where the gradient of the loss per cell is clipped; None for nowhere.
            validate_every: the steps between validations, by default a twentieth of all.
            patience: training stops when so many validations after the warm-up have not beaten the
                best. With None it never stops early.
            progress: whether to show a bar. By default one shows on a terminal or in a notebook.
            seed: of the noise and the batches; None uses torch's global generator.

        Returns:
            The estimate of the ELBO at each step that was taken, ``(steps,)``; NaN if skipped.
        """
        settings = Settings(
            steps=steps,
            batch_size=batch_size,
            window=window,
            lr=lr,
            weight_decay=weight_decay,
            kl_warmup=kl_warmup,
            max_gradient_norm=max_gradient_norm,
            validate_every=validate_every,
            patience=patience,
            progress=progress,
            seed=seed,
        )
        known = {"covariates": validation_covariates, "context": validation_context}
        for (name, held), own in zip(known.items(), (covariates, context), strict=True):
            if (held is None) != (validation is None or own is None):
                raise ValueError(f"Give validation_{name} exactly with validation and {name}.")
        if not self.initialized:
            self.initialize(data, covariates, context)
        (batch, self._names), held_out = self._batch(data, covariates, context), None
        if validation is not None:
            held_out, _ = self._batch(validation, *known.values(), name="validation")
            if held_out.y.isnan().all():
                raise ValueError("validation has no observed value, so it cannot choose weights.")
        from ._training import fit_deep  # Lightning is slow to import

        elbos, self.validation_elbo = fit_deep(self, batch, held_out, settings)
        return elbos

    def elbo(
        self,
        data: Any,
        covariates: Any = None,
        context: Any = None,
        *,
        samples: int = 100,
        seed: int | None = 0,
    ) -> float:
        """An estimate of the lower bound on the log likelihood of ``data``, in its own units.

        Args:
            data: the series.
            covariates: theirs, if the model has any.
            context: likewise.
            samples: draws from the guide.
            seed: of the draws; None uses torch's global generator.

        Returns:
            One number, for all the sequences together.
        """
        batch, _ = self._batch(data, covariates, context)
        with isolated(self, seed, training=False):
            return elbo(self, batch, samples)

    def log_likelihood(
        self,
        data: Any,
        covariates: Any = None,
        context: Any = None,
        *,
        samples: int = 500,
        seed: int | None = 0,
    ) -> float:
        """The log likelihood of ``data``, in its own units, by importance sampling from the guide.

        On average the estimate lies between the ELBO and the truth, and rises with ``samples``.
        Under a prior, each sequence's likelihood is averaged over the fitted law of the dynamics.

        Args:
            data: the series.
            covariates: theirs, if the model has any.
            context: likewise.
            samples: the paths that are drawn for each sequence.
            seed: of the draws; None uses torch's global generator.

        Returns:
            One number: the sum over the sequences.
        """
        batch, _ = self._batch(data, covariates, context)
        self._warn_if_untrained(stacklevel=3)
        with isolated(self, seed, training=False):
            return log_likelihood(self, batch, samples)

    def score(
        self,
        history: Any,
        test: Any,
        horizons: int | Sequence[int] = (1, 2, 4, 8),
        series: Names = None,
        *,
        covariates: Any = None,
        context: Any = None,
        samples: int = 1000,
        seed: int | None = 0,
    ) -> Any:
        """Score forecasts of ``test``, the rows that follow ``history``. Lower is better.

        At horizon h, each row of ``test`` from the h-th is forecast from the rows up to h before
        it. One pass of the filter serves all, unless a network of your own looks along time.

        Args:
            history: the rows that are known at the first origin.
            test: the held-out rows, with the same members. They may have gaps.
            horizons: how far ahead to forecast.
            series: the names of the series to score; all by default.
            covariates: for the rows of both, if the model has any.
            context: of the members, if the model has any.
            samples: of the hidden state, behind each forecast's mean and density.
            seed: of the draws; None uses torch's global generator.

        Returns:
            For each sequence, a table like that of ``Fit.score``: the columns ``horizon``,
            ``metric``, ``series`` and ``value``. Categorical series have only a "log_score", and a
            law of whole rows has none.
        """
        check_count("samples", samples)
        self._warn_if_untrained(stacklevel=3)
        with isolated(self, seed, training=False):
            return score(self, history, test, (covariates, context), horizons, series, samples)

    def filter(
        self, data: Any, covariates: Any = None, context: Any = None, *, seed: int | None = 0
    ) -> Any:
        """Sum up ``data`` in a state, which takes further rows and forecasts without them.

        Args:
            data: the series.
            covariates: theirs, if the model has any.
            context: likewise.
            seed: of the draws of the dynamics, where they are random.

        Returns:
            A :class:`DeepState` for each sequence. It keeps the weights as they are now.
        """
        table = self._table(data, covariates, context)
        self._warn_if_untrained(stacklevel=3)
        return table.in_kind(DeepState._each_of(self, table, seed))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the settings, weights, names and units to one netCDF file, for ``tsv.load``.

        Code is not saved. Networks, observations or a prior of your own are given to ``load``.

        Args:
            path: of the file.
            overwrite: whether to replace one that exists.
        """
        if type(self) is not DeepStateSpace:
            raise TypeError(
                f"load could not rebuild a {type(self).__name__}. Save its state_dict() instead."
            )
        save(self, path, overwrite=overwrite)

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

        They are those of the VAR alone. ``modes.scales`` has the time scales of ``periods``.

        Args:
            data: the series, which are needed if each has its own dynamics.
            covariates: theirs, if the model has any.
            context: likewise.
            samples: how many to draw.
            seed: of the draws; None uses torch's global generator.

        Returns:
            Dynamics whose batch has an axis for ``samples``, if given, and then one for the
            sequences, if each has its own.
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
        """Forecast the rows after each sequence.

        Args:
            data: the series.
            steps: how many rows to forecast.
            covariates: for the data and for those rows, if the model has any.
            context: of the members, if the model has any.
            samples: the number of paths.
            seed: of the draws; None uses torch's global generator.

        Returns:
            For each sequence, a :class:`~torchstatvar.Forecast` with ``(sample, step, series)``
            samples. Its ``mean`` is that of the paths.
        """

        def answer(table: Table, law: DeepLaw, rows: Rows) -> Any:
            past = len(table.series[0])
            return forecasts(table, law.forecast(rows, past, samples))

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
        """Copies of ``data`` with joint draws in its gaps.

        Args:
            data: the series.
            covariates: theirs, if the model has any.
            context: likewise.
            samples: the number of copies.
            seed: of the draws; None uses torch's global generator.

        Returns:
            A DataArray ``(sample, time, series)``, with a ``sequence`` axis for a stack.
        """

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
        """Draws of the hidden path behind ``data``, with its modes and what drives it.

        Args:
            data: the series.
            covariates: theirs, if the model has any.
            context: likewise.
            samples: the number of paths.
            seed: of the draws; None uses torch's global generator.

        Returns:
            A DataArray ``(sample, time, state)``, with a ``sequence`` axis for a stack.
        """

        def answer(table: Table, law: DeepLaw, rows: Rows) -> Any:
            paths = law.states(rows, samples, torch.default_generator)
            return labelled(table, paths, pd.RangeIndex(self.dim, name="state"))

        return self._each(answer, data, covariates, context, seed)
