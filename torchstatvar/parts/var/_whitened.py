"""The likelihood as a function of one flat vector, in coordinates that make it nearly round.

The parameters describe the whitened series ``L^-1 y``, where ``L L'`` is the sample variance, and
are in units of their standard errors under white noise. So neither the data's units nor their
correlations slow an optimiser down.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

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
    spectral_radius,
    symmetrize,
    to_var,
)
from .._model import Model, Values
from ._base import Parameters, RegressionModel, describe_parameters
from ._start import autoregression, hannan_rissanen, remove_mean

_VARMA_STARTS = 8  # its likelihood often has several peaks; a VAR's has one
_SHARED_ROOTS = (1.0, -1.0)  # on the scale of A: the first two factors to try
_EDGE = 1 - 1e-4  # a root this near the unit circle has been pushed against it


class WhitenedModel(Model):
    """The likelihood of ``model``, with one flat site, "point", in place of the prior's.

    Attributes:
        white: the whitened series about their least-squares mean, with zeros in the gaps.
    """

    def __init__(self, model: RegressionModel, root: Root) -> None:
        _check_rows(model)
        self.model, self.root, self.device = model, root, model.device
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
        self.steps = rest.new_tensor(np.repeat(np.sqrt(units), counts))

    def sample_parameters(self) -> Parameters:
        flat = dist.Normal(torch.zeros_like(self.steps), 1.0).to_event(1)  # only its support counts
        _, parts, coef = self._unpack(pyro.sample("point", flat))
        return Parameters(self._dynamics(parts), coef, self.model.sample_own())

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        return self.model.log_likelihood(parameters)

    def describe(self, parameters: Parameters, sites: Values) -> Values:
        matrices, parts, _ = self._unpack(sites["point"])
        values = describe_parameters(parameters)
        for prefix, a in matrices.items():
            left, right = self._rotations(a, parts[prefix])
            values[f"{prefix}a"] = left @ a @ right.mT
            values[f"{prefix}pacf"] = left @ parts[prefix].pacf @ right.mT
        return values

    def start(self) -> Values:
        return {"point": torch.zeros_like(self.steps)}

    def starts(self, count: int | None, rng: np.random.Generator) -> list[Values]:
        """Moment estimates, and then points around them.

        The peaks of a VARMA differ mostly in a factor that phi and theta nearly share. Moving both
        first matrices alike puts one in, at little cost in likelihood.
        """
        y, p, q, m = self.white, self.model.lags, self.model.ma_lags, self.model.dim
        count = count or (_VARMA_STARTS if q else 1)
        guesses = [hannan_rissanen(y, p, q, 0.0, self.root)] if q else []
        if p:
            guesses.append(autoregression(y, p, 1e-3, self.root))
        last = guesses[-1]
        for i in range(count - len(guesses)):
            guess = {"ma_a": y.new_zeros(q, m, m)} | {name: x.clone() for name, x in last.items()}
            turn = np.linalg.qr(rng.standard_normal((m, m)))[0]
            roots = _SHARED_ROOTS[i] if i < len(_SHARED_ROOTS) else rng.uniform(-1.5, 1.5, m)
            for name in guess.keys() - {"sigma"}:
                guess[name][:1] += y.new_tensor(turn * roots @ turn.T)
            guesses.append(guess)
        return [{"point": self._point(guess)} for guess in guesses[:count]]

    def problems(self, maximum: Values, *, converged: bool) -> list[str]:
        problems = self.model.problems(maximum, converged=converged)
        gaps = int(self.model.y.isnan().sum())
        if not converged and len(self.model.y) - gaps < _rows_needed(self.model):
            problems.append(
                f"With {gaps} gaps the likelihood may have no maximum: leave out series that have "
                "many."
            )
        if self.model.ma_lags and spectral_radius(-maximum["theta"]) > _EDGE:
            problems.append(
                "The likelihood is highest at the edge of the invertible region. The model may "
                "have too many lags, or a series may have been differenced once too often."
            )
        return problems

    def _point(self, guess: Values) -> Tensor:
        """The coordinates of a guess at "a", "ma_a" and "sigma" for the whitened series."""
        z = torch.zeros_like(self.steps)
        a, ma_a, free, _ = z.split(self.sizes)
        for name, part in (("a", a), ("ma_a", ma_a)):
            if name in guess:
                part.copy_(guess[name].flatten())
        free.copy_(free_from_covariance(guess["sigma"]))
        return z / self.steps

    def _unpack(self, z: Tensor) -> tuple[dict[str, Tensor], dict[str, Dynamics], Tensor | None]:
        m = self.model.dim
        a, ma_a, free, shift = (z * self.steps).split(self.sizes)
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


def _rows_needed(model: RegressionModel) -> int:
    """With fewer, some combination of the series can be fitted with no error at all."""
    return model.lags + model.dim * (model.lags + model.ma_lags + 1) + model.x.shape[1]


def _check_rows(model: RegressionModel) -> None:
    m, order, needed = model.dim, model.lags + model.ma_lags, _rows_needed(model)
    if (rows := int((~model.y.isnan()).sum(0).min())) < needed:
        raise ValueError(
            f"Too few rows for maximum likelihood: {m} series at {order} lags need {needed} values "
            f"of each, and the shortest has {rows}. Use fewer lags or series, or a prior "
            "(method='nuts')."
        )
