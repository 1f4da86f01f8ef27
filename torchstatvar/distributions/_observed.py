"""Laws of observed series, which can be conditioned on their first rows to forecast the rest."""

import copy
from collections.abc import Sequence

import torch
from pyro.contrib.forecast.util import reshape_batch
from pyro.poutine.runtime import get_plates
from torch import Tensor

from .._checks import broadcast_batches, check_tensor
from ..process import kalman_filter
from ..process.definitions import StateSpace
from ._path import Path


class Observed(Path):
    """A law whose values may hold NaN for the cells that were not observed."""

    def impute(self, value: Tensor, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw the gaps of ``value`` jointly, given all of its other cells.

        Args:
            value: ``(..., duration, series)``, with NaN in the cells to draw.
            sample_shape: the shape of the independent draws.

        Returns:
            ``(*sample_shape, ..., duration, series)``, with the observed cells unchanged.
        """
        raise NotImplementedError

    def _state_space(self) -> StateSpace:
        raise NotImplementedError

    def _continue(self, data: Tensor, sample_shape: Sequence[int]) -> Tensor:
        """Draw the rows after ``data``."""
        return self.impute(pad_missing(data, self.duration), sample_shape)[..., data.shape[-2] :, :]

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
        self.joint, self.data, self.dyn, self.loc = joint, data, joint.dyn, None
        self._set_up(
            joint.duration - data.shape[-2],
            data.shape[-1],
            joint._validate_args,
            distribution=joint.batch_shape,
            data=data.shape[:-2],
        )

    def _reshape(self, batch_shape: Sequence[int]) -> "Continuation":
        data = self._spread(self.data, 2).reshape(*batch_shape, *self.data.shape[-2:])
        return Continuation(self.joint.expand(self.batch_shape)._reshape(batch_shape), data)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.joint._continue(self._spread(self.data, 2), sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        self._check_scored(value)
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
        joint, model = self.joint, self.joint._state_space()
        mean, cov = kalman_filter(model, pad_missing(self.data, joint.duration), loc=joint.loc)
        c, r = model.obs_matrix.double(), model.obs_cov
        noise = r[..., 0] if r.shape[-1] == 1 else r.diagonal(dim1=-2, dim2=-1)
        both = joint._shift((c @ mean[..., None])[..., 0]), (c @ cov * c).sum(-1) + noise
        return [self._spread(x[..., -self.duration :, :], 2).to(self.dyn.phi.dtype) for x in both]


def pad_missing(data: Tensor, duration: int) -> Tensor:
    """``data``, followed by rows of NaN up to ``duration``."""
    return torch.nn.functional.pad(data, (0, 0, 0, duration - data.shape[-2]), value=torch.nan)


@reshape_batch.register(Path)
def _reshape_for_forecasting(law: Path, batch_shape: Sequence[int]) -> Path:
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
    return law._reshape(batch_shape)
