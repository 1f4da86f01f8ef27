"""A table's principal components, which start the factors and then orient them."""

import torch
from torch import Tensor

_REFILLS = 5  # of the gaps, from the components so far: a start needs no more
_MIN_ERROR = 0.2  # of a start, in sds of the series, so that none begins as a factor itself
_MIN_SPREAD = 1e-3  # of a component's sd, likewise, should the table have a lower rank


class Components:
    """The first k of ``(time, m)`` zero-mean series, each in units of its sd, with zeros in gaps.

    Attributes:
        size: ``(m,)`` those sds.
        axes: ``(m, k)`` orthonormal weights. The largest of each column is positive.
    """

    def __init__(self, y: Tensor, count: int) -> None:
        self.size, self.count, self.seen = y.square().nanmean(0).sqrt(), count, ~y.isnan()
        self.z = (y / self.size).nan_to_num()
        axes = self._leading(self.z)[1]
        self.axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
        self._plain: tuple[Tensor, Tensor, Tensor] | None = None

    def _leading(self, z: Tensor) -> tuple[Tensor, Tensor]:
        u, _, vh = torch.linalg.svd(z, full_matrices=False)
        return u[:, : self.count] * len(z) ** 0.5, vh[: self.count].mT

    def rotation(self, loadings: Tensor) -> Tensor:
        """The orthogonal matrix that takes ``loadings``, in sds, nearest to the ``axes``."""
        u, _, vh = torch.linalg.svd((loadings / self.size[:, None]).mT @ self.axes)
        return u @ vh

    def estimate(self, weights: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Paths of unit variance, loadings and sds of errors, from series with these weights."""
        if weights is None:
            self._plain = self._plain or self.estimate(torch.ones_like(self.size))
            return self._plain
        z = self.z
        for _ in range(1 if self.seen.all() else _REFILLS):
            paths, axes = self._leading(z * weights)
            loadings = z.mT @ paths / len(z)
            z = torch.where(self.seen, z, paths @ loadings.mT)
        errors = (z - paths @ loadings.mT).square().sum(0) / self.seen.sum(0)
        loadings = (loadings + _MIN_SPREAD * axes) * self.size[:, None]
        return paths, loadings, errors.sqrt().clamp(min=_MIN_ERROR) * self.size
