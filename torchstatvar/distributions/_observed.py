"""Laws of observed series, which can be conditioned on their first rows to forecast the rest."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.contrib.forecast.util import reshape_batch
from pyro.poutine.runtime import get_plates
from torch import Tensor

from .._checks import broadcast_batches, check_finite, check_tensor, result_dtype, value_check
from .._device import checks_are_deferred
from .._errors import DomainError
from ..maps import Transitions
from ..process import LinearGaussian, is_readable, kalman_filter
from ._path import Path

check_finite_values = value_check(check_finite)


class Observed(Path):
    """Rows with the mean ``loc`` and the dynamics ``dyn``. NaN is a cell that was not observed.

    A subclass gives ``_log_prob``, ``_simulate`` and ``_fill``.
    """

    _tensors: ClassVar = {"loc": 2}  # the parameters beside dyn, and their event dimensions

    def _set_up(
        self, dyn: Any, duration: int, loc: Any, width: int, validate: bool | None, **batches: Any
    ) -> None:
        self.dyn, self.loc = dyn, loc
        if loc is not None:
            batches["loc"] = batch_of_rows("loc", loc, duration, width)
        Path.__init__(self, duration, width, validate, dyn=dyn.batch_shape, **batches)
        if self._validate_args:
            self._validate_parameters()

    def _parameters(self) -> dict[str, Tensor]:
        return {name: x for name in self._tensors if (x := getattr(self, name)) is not None}

    def _validate_parameters(self) -> None:
        if self.loc is not None:
            check_finite_values("loc", self.loc)

    def _model(self) -> LinearGaussian:
        """The state-space form, without the mean."""
        return LinearGaussian.of(self.dyn)

    def _dtype(self, *others: Tensor) -> torch.dtype:
        return result_dtype(self.dyn.sigma, *self._parameters().values(), *others)

    def _shift(self, x: Tensor, sign: int = 1) -> Tensor:
        """``x`` plus the mean, or less it."""
        return x if self.loc is None else x.add(self.loc, alpha=sign)

    def _simulate(self, noise: Tensor, history: Tensor | None = None) -> Tensor:
        """The zero-mean rows that standard normal ``noise`` drives, after any ``history``."""
        raise NotImplementedError

    def _fill(self, value: Tensor, sample_shape: Sequence[int]) -> Tensor:
        """Draws of every cell given ``value``, of which only those of its gaps need be right."""
        raise NotImplementedError

    def _filtered_cells(self, data: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of every cell of the rows after ``data``, in float64."""
        model = self._model()
        mean, cov = kalman_filter(model, pad_missing(data, self.duration), loc=self.loc)
        mean = self._shift((model.obs_matrix.double() @ mean[..., None])[..., 0])
        return mean, cell_variances(model, cov)

    def _noise(self, *shape: int) -> Tensor:
        return self.dyn.sigma.new_empty(*shape, self.dyn.dim).normal_()

    @property
    def mean(self) -> Tensor:
        """The mean of each cell, ``(*batch_shape, duration, series)``."""
        return self._shift(self.dyn.sigma.new_zeros(())).expand(self.shape())

    @property
    def variance(self) -> Tensor:
        """The stationary variance of each cell, ``(*batch_shape, duration, series)``."""
        return self.dyn.gamma0.diagonal(0, -2, -1).unsqueeze(-2).expand(self.shape())

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw paths that start in the stationary law.

        Args:
            sample_shape: the shape of the independent draws.

        Returns:
            Differentiable ``(*sample_shape, *batch_shape, duration, series)`` paths.
        """
        noise = self._noise(*sample_shape, *self.batch_shape, self.duration)
        return self._shift(self._simulate(noise)).to(self._dtype())

    def impute(self, value: Tensor, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw the gaps of ``value`` jointly, any noise included, given all of its other cells.

        Args:
            value: ``(..., duration, series)``, with NaN in the cells to draw.
            sample_shape: the shape of the independent draws.

        Returns:
            ``(*sample_shape, ..., duration, series)``, with the observed cells unchanged.

        >>> import torchstatvar as tsv
        >>> law = tsv.distributions.VAR(tsv.to_var(torch.zeros(1, 1, 1), torch.eye(1)), duration=2)
        >>> law.impute(torch.tensor([[1.0], [torch.nan]]), (3,))[:, 0, 0]
        tensor([1., 1., 1.])
        """
        self._check_event(value)
        drawn = self._shift(self._fill(value, sample_shape))
        return torch.where(value.isnan(), drawn, value).to(self._dtype(value))

    @property
    def _continues_as_gaps(self) -> bool:
        """Whether a forecast is drawn by ``_fill``, since ``_simulate`` takes no history."""
        return isinstance(self.dyn, Transitions)

    def _continue(self, data: Tensor, sample_shape: Sequence[int]) -> Tensor:
        """Draw the rows after ``data``, which have the whole batch."""
        if self._continues_as_gaps:
            whole = self.impute(pad_missing(data, self.duration), sample_shape)
            return whole[..., data.shape[-2] :, :]
        past, future = self.mean.tensor_split([data.shape[-2]], -2)
        noise = self._noise(*sample_shape, *data.shape[:-2], future.shape[-2])
        return future + self._simulate(noise, data - past)

    def prefix_condition(self, data: Tensor) -> "Continuation":
        """Condition on the first rows, to forecast the others.

        Args:
            data: the first t rows, ``(..., t, series)``, with t below the duration. NaN marks a
                cell that was not observed.

        Returns:
            The distribution of the remaining rows, whose event is ``(duration - t, series)``. It
            has ``rsample``, ``log_prob``, ``mean`` and ``variance``.
        """
        check_tensor("data", data)
        duration, width = self.event_shape
        if data.dim() < 2 or data.shape[-1] != width or data.shape[-2] >= duration:
            raise ValueError(
                f"data must have shape (..., t, {width}) with t below the duration, {duration}, "
                f"not {tuple(data.shape)}. Let the duration cover the data and the forecast."
            )
        return Continuation(self, data)


class Continuation(Path):
    """The rows of ``joint`` that follow ``data``."""

    def __init__(self, joint: Observed, data: Tensor) -> None:
        joint = copy.copy(joint)
        joint._doubtful_axes = ()  # a mask is for this law, which judges it by its own shape
        self.joint, self.data, (known, width) = joint, data, data.shape[-2:]
        batches = {"distribution": joint.batch_shape, "data": data.shape[:-2]}
        super().__init__(joint.duration - known, width, joint._validate_args, **batches)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.joint._continue(self._spread(self.data), sample_shape)

    def _log_prob(self, value: Tensor) -> Tensor:
        batch = broadcast_batches(value=value.shape[:-2], distribution=self.batch_shape)
        whole = torch.cat([x.expand(*batch, -1, -1) for x in (self.data, value)], -2)
        start = pad_missing(self.data, self.joint.duration)
        return self.joint.log_prob(whole) - self.joint.log_prob(start)

    @property
    def mean(self) -> Tensor:
        return self._moments()[0]

    @property
    def variance(self) -> Tensor:
        return self._moments()[1]

    def _moments(self) -> list[Tensor]:
        both, dtype = self.joint._filtered_cells(self.data), self.joint.dyn.sigma.dtype
        return [self._spread(x[..., -self.duration :, :]).to(dtype) for x in both]


def batch_of_rows(name: str, x: Tensor, duration: int, width: int) -> torch.Size:
    """The batch shape of a vector for each row, or of one for all."""
    check_tensor(name, x)
    rows, columns = (1, 1, *x.shape)[-2:]
    if rows not in (1, duration) or columns not in (1, width):
        raise ValueError(
            f"{name} must have shape ({width},), (..., 1, {width}) or "
            f"(..., {duration}, {width}), not {tuple(x.shape)}. "
            f"For a batch of constant means, pass {name}[..., None, :]."
        )
    return x.shape[:-2]


def takes_time(steps: Transitions) -> Tensor:
    """``(..., time, 1)``: False where a row has the time of the one before, and so no noise."""
    return (steps.sigma.diagonal(0, -2, -1) != 0).any(-1, keepdim=True)


def check_ties(dyn: Any, exact: Tensor) -> None:
    """Refuse a series that has two ``exact`` cells at one time, which have no joint density.

    The filter cannot see that, since all that is left of the second one's variance is rounding.
    """
    if not isinstance(dyn, Transitions) or checks_are_deferred():
        return
    if not (is_readable(dyn.sigma) and is_readable(exact)):
        return
    if (moves := takes_time(dyn))[..., 1:, :].all():
        return
    count = exact.cumsum(-2)
    earlier = ((count - exact.long()) * moves).cummax(-2).values
    if (bad := count - earlier > 1).any():
        *_, row, series = bad.nonzero()[0].tolist()
        raise DomainError(
            f"Series {series} is known without noise in row {row} and in an earlier row of the "
            "same time, so the two have no density. Merge those rows, or give the observations "
            "some noise with LatentVAR."
        )


def cell_variances(model: LinearGaussian, cov: Tensor) -> Tensor:
    """Those of the ``(..., time, k)`` series, where the states' are ``(..., time, n, n)``."""
    loads, noise = model.obs_matrix.double(), model.obs_cov
    noise = noise[..., 0] if noise.shape[-1] == 1 else noise.diagonal(0, -2, -1)
    return (loads @ cov * loads).sum(-1) + noise


def pad_missing(data: Tensor, duration: int) -> Tensor:
    """``data``, followed by rows of NaN up to ``duration``."""
    return torch.nn.functional.pad(data, (0, 0, 0, duration - data.shape[-2]), value=torch.nan)


@reshape_batch.register(Observed)
def _reshape_for_forecasting(law: Observed, batch_shape: Sequence[int]) -> Observed:
    """Make room in the batch for the time plate of ``pyro.contrib.forecast``, if there is none.

    Parameters sampled in a forecasting model already carry that axis, with length one. A second
    would pair every draw of the dynamics with every other draw's prediction.
    """
    sizes = {plate.dim: plate.size for plate in get_plates() if plate.dim is not None}

    def fits(shape: Sequence[int]) -> bool:
        return all(n in (1, sizes.get(dim)) for dim, n in enumerate(shape, -len(shape)))

    old, new = tuple(law.batch_shape), tuple(batch_shape)
    if sizes and new == (*old, 1):
        if fits(old) and (old[-1:] == (1,) or not fits(new)):
            return copy.copy(law)
        if any(n > 1 for n in new[: min(sizes)]):
            raise ValueError(
                f"The batch shape {old} does not fit the model's plates, {sizes}. Every sampled "
                "parameter must keep its trailing batch axis of length one; a mean belongs in the "
                "prediction, or else in loc[..., None, :]."
            )

    def move(x: Tensor, event: torch.Size) -> Tensor:
        return x.expand(old + event).reshape(new + event) if x.dim() > len(event) else x

    moved = copy.copy(law)
    moved._batch_shape = torch.Size(new)
    moved.dyn = law.dyn._make(move(x, x.shape[len(law.dyn.batch_shape) :]) for x in law.dyn)
    for name, x in law._parameters().items():
        setattr(moved, name, move(x, x.shape[-law._tensors[name] :]))
    return moved
