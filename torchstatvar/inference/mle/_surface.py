"""The likelihood as a function of one flat vector, in coordinates that make it nearly round.

The parameters describe the whitened series ``L^-1 y``, where ``L L'`` is the sample variance, and
are in units of their standard errors under white noise. So neither the data's units nor their
correlations slow an optimiser down.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..._errors import DomainError
from ...maps import (
    Dynamics,
    Root,
    VARMADynamics,
    cholesky,
    covariance_from_free,
    eye_like,
    free_from_covariance,
    join,
    matrix_root,
    symmetrize,
    to_var,
)
from ...models.var import ObservedModel, describe_dynamics, remove_mean
from ..density import finite_or_rejected


class Surface:
    """The exact log likelihood of ``model``, without its prior.

    Attributes:
        white: the whitened series about their least-squares mean, with zeros in the gaps.
    """

    def __init__(self, model: ObservedModel, root: Root) -> None:
        self.model, self.root = model, root
        n, m = model.y.shape
        self.coef, rest = remove_mean(model)
        self.factor = cholesky(rest.mT @ rest / n)
        if not (self.factor.diagonal() > 1e-7 * rest.std(0)).all():
            raise ValueError(
                "Around their mean the series are collinear, so the likelihood has no maximum. "
                "Leave out a series that the others and the regressors determine."
            )
        self.inverse = torch.linalg.solve_triangular(self.factor, eye_like(rest), upper=False)
        self.white = rest @ self.inverse.mT
        self.coef_steps = torch.linalg.inv(torch.linalg.qr(model.x, mode="r").R)
        self.sizes = [
            model.lags * m * m,
            model.ma_lags * m * m,
            m * (m + 1) // 2,
            self.coef.numel(),
        ]
        units = [1 / n, 1 / (2 * n), m / n, 1.0]  # of A, the log sds, the correlations, the mean
        counts = [sum(self.sizes[:2]), m, self.sizes[2] - m, self.sizes[3]]
        self.units = rest.new_tensor(np.repeat(np.sqrt(units), counts))

    def point(self, guess: dict[str, Tensor]) -> np.ndarray:
        """The coordinates of a guess at "a", "ma_a" and "sigma" for the whitened series."""
        z = torch.zeros_like(self.units)
        a, ma_a, free, _ = z.split(self.sizes)
        for name, part in (("a", a), ("ma_a", ma_a)):
            if name in guess:
                part.copy_(guess[name].flatten())
        free.copy_(free_from_covariance(guess["sigma"]))
        return (z / self.units).numpy(force=True)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and gradient; minus infinity beyond what float64 can hold."""
        point = self.units.new_tensor(z).requires_grad_()
        try:
            _, parts, coef = self._unpack(point)
            total = self.model.log_likelihood(self._dynamics(parts), coef)
        except DomainError:
            return -math.inf, np.zeros_like(z)
        grad = torch.autograd.grad(total, point)[0]
        return finite_or_rejected(total.item(), grad.numpy(force=True))

    def describe(self, z: np.ndarray) -> dict[str, Tensor]:
        """What a posterior holds of a point."""
        matrices, parts, coef = self._unpack(self.units.new_tensor(z))
        values = describe_dynamics(self._dynamics(parts))
        for prefix, a in matrices.items():
            left, right = self._rotations(a, parts[prefix])
            values[f"{prefix}a"] = left @ a @ right.mT
            values[f"{prefix}pacf"] = left @ parts[prefix].pacf @ right.mT
        return values if coef is None else values | {"coef": coef}

    def _unpack(self, z: Tensor) -> tuple[dict[str, Tensor], dict[str, Dynamics], Tensor | None]:
        m = self.model.dim
        a, ma_a, free, shift = (z * self.units).split(self.sizes)
        sigma = covariance_from_free(free)
        matrices = {name: x.view(-1, m, m) for name, x in (("", a), ("ma_", ma_a)) if len(x)}
        parts = {name: to_var(x, sigma, root=self.root) for name, x in matrices.items()}
        if not len(shift):
            return matrices, parts, None
        return matrices, parts, self.coef + self.coef_steps @ shift.view(-1, m) @ self.factor.mT

    def _dynamics(self, parts: dict[str, Dynamics]) -> Dynamics | VARMADynamics:
        """Those of the series themselves, but for ``pacf``, which no likelihood reads."""
        factor, inverse = self.factor, self.inverse
        mixed = {
            name: dyn._replace(
                phi=factor @ dyn.phi @ inverse,
                sigma=symmetrize(factor @ dyn.sigma @ factor.mT),
                gamma=factor @ dyn.gamma @ factor.mT,
                predictors=factor @ dyn.predictors @ inverse,
                scales=factor @ dyn.scales,
            )
            for name, dyn in parts.items()
        }
        return join(mixed.get(""), mixed["ma_"]) if "ma_" in mixed else mixed[""]

    def _rotations(self, a: Tensor, dyn: Dynamics) -> tuple[Tensor, Tensor]:
        """The orthogonal matrices by which mixing the series turns each A and P.

        They are the polar factors of L times the roots of the forward and backward variances.
        Unlike the forward map, they stay accurate at the edge of the stationary region.
        """
        if self.root == "cholesky":  # L times a Cholesky factor is another
            return eye_like(a), eye_like(a)
        scales = dyn.scales[:-1]
        forward = matrix_root(scales @ scales.mT, "symmetric")[0]
        backward = [forward[0]]
        for x in a[:-1]:
            shrunk = backward[-1] @ torch.linalg.solve(eye_like(x) + x.mT @ x, backward[-1])
            backward.append(matrix_root(shrunk, "symmetric")[0])
        u, _, vh = torch.linalg.svd(self.factor @ torch.stack([forward, torch.stack(backward)]))
        left, right = u @ vh
        return left, right
