"""The parts' values as one linear Gaussian model, for likelihoods and forecasts alike."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from .._device import constant
from ..process import LinearGaussian
from ._aggregates import weights_of, with_earlier_rows
from ._modes import ModeStates, modes_of
from ._part import Parameters
from ._spec import Spec


def count_states(spec: Spec, dim: int) -> int:
    """How many states are filtered together, for ``dim`` series."""
    modes = sum(1 + bool(mode.frequency) for mode in modes_of(spec, 1)) if spec.periods else 0
    if not spec.order:
        return modes
    delays = weights_of(spec.aggregate, dim).shape[1] - 1 if spec.aggregate else 0
    earlier = delays * (spec.factors or len(spec.aggregate or ()))
    return (spec.factors or dim) * (max(spec.lags, spec.ma_lags + 1) + modes) + earlier


class StateSpaceForm:
    """Builds the model of zero-mean series. The VAR's newest variables come first in its state.

    Args:
        spec: the parts.
        like: a tensor of the dtype and on the device to use, whose last axis runs over the series.
        frequencies: those of the modes, if a posterior has recorded them.

    Attributes:
        is_split: whether no VAR links the series, so that each is a model of its own. The series
            are then the last axis of the batch.
        weights: ``(series, delay)``, those of each series on its hidden rows.
    """

    def __init__(self, spec: Spec, like: Tensor, frequencies: Sequence[float] = ()) -> None:
        self.spec, self.is_split = spec, not spec.order
        self.weights = like.new_tensor(weights_of(spec.aggregate or {}, like.shape[-1]))
        if spec.periods:
            self.modes = ModeStates(
                frequencies or [mode.frequency for mode in modes_of(spec, 1)], like
            )

    def state(self, values: Parameters) -> LinearGaussian:
        """The model of the VAR's variables, with their modes added."""
        if not self.spec.periods:
            return LinearGaussian.of(values["dyn"])
        modes = self.modes.model(values["half_life"], values["mode_sd"])
        return modes if self.is_split else LinearGaussian.of(values["dyn"]).beside(modes.joined())

    def observed(self, model: LinearGaussian, values: Parameters) -> LinearGaussian:
        """The series' model, from the state's, with any loadings, aggregates and errors."""
        signal = model.obs_matrix[0]
        if self.spec.factors:
            model = model._replace(
                obs_matrix=values["loadings"][..., None, :, :] @ model.obs_matrix
            )
        if self.spec.aggregate:
            model = self._aggregating(model, signal, values.get("loadings"))
        if "measurement_sd" not in values:
            return model
        variances = self.split(values["measurement_sd"].square()[..., None, :])
        return model._replace(obs_cov=variances[..., None])

    def _aggregating(
        self, model: LinearGaussian, signal: Tensor, loadings: Tensor | None
    ) -> LinearGaussian:
        """The state gains the earlier rows of the factors, or else of the aggregated series."""
        if loadings is None:
            columns = [x["column"] for x in (self.spec.aggregate or {}).values()]
            loadings = constant(np.eye(len(signal))[:, columns], signal)
            signal = loadings.mT @ signal
        now, earlier = self.weights.tensor_split([1], 1)
        model = with_earlier_rows(model, signal, earlier.shape[1])
        earlier = (earlier[:, :, None] * loadings[..., None, :]).flatten(-2)
        return model._replace(
            obs_matrix=now * model.obs_matrix + pad(earlier, (signal.shape[1], 0))[..., None, :, :]
        )

    def split(self, rows: Tensor) -> Tensor:
        """``(..., time, m)`` rows as the model takes them."""
        return rows.mT[..., None] if self.is_split else rows

    def join(self, rows: Tensor) -> Tensor:
        """The inverse of :meth:`split`."""
        return rows[..., 0].mT if self.is_split else rows


def impact_of(model: LinearGaussian, inverse_root: Tensor) -> Tensor:
    """``(..., n, k)``: how the VAR's white innovations move the state, under a root of Sigma."""
    return model.noise_cov[..., 0, :, : inverse_root.shape[-1]] @ inverse_root.mT


def with_scales(model: LinearGaussian, inverse_root: Tensor, scales: Tensor) -> LinearGaussian:
    """The model whose white innovations have these ``(..., time, 1 or k)`` variances.

    The state just before the first row keeps its law.
    """
    impact = impact_of(model, inverse_root)[..., None, :, :]
    added = impact * (scales - 1)[..., None, :] @ impact.mT
    return model._replace(
        noise_cov=model.noise_cov + added, initial_cov=model.initial_cov + added[..., 0, :, :]
    )
