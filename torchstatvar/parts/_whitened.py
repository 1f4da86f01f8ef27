"""A VAR or VARMA for an optimiser, in coordinates that make its likelihood nearly round.

The parameters describe the whitened series ``L^-1 y``, where ``L L'`` is the sample variance, and
are in units of their standard errors under white noise. So neither the data's units nor their
correlations slow an optimiser down.
"""

import numpy as np
import torch
from torch import Tensor

from ..maps import (
    Dynamics,
    Root,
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
from ._autoregression import arrays_of_dynamics
from ._data import Data
from ._estimates import hannan_rissanen, yule_walker
from ._mean import regression_steps
from ._model import Values
from ._part import Parameters, Part, sample_flat

_VARMA_PEAKS = 8  # a VAR's likelihood has one
_SHARED_ROOTS = (1.0, -1.0)  # on the scale of A: the first two factors to try
_EDGE = 1 - 1e-4  # a root this near the unit circle has been pushed against it


class WhitenedAutoregression(Part):
    """One flat site, "point", in place of the prior's.

    Attributes:
        white: the whitened series about their least-squares mean, with zeros in the gaps.
    """

    def __init__(self, data: Data, root: Root) -> None:
        super().__init__(data)
        (n, m), (p, q), self.root = data.y.shape, self.spec[1:3], root
        # With fewer rows, some combination of the series can be fitted with no error at all.
        self.rows_needed = p + m * (p + q + 1) + data.x.shape[1]
        if (rows := int((~data.y.isnan()).sum(0).min())) < self.rows_needed:
            raise ValueError(
                f"Too few rows for maximum likelihood: {m} series at {p + q} lags need "
                f"{self.rows_needed} values of each, and the shortest has {rows}. Use fewer lags "
                "or series, or a prior (method='nuts')."
            )
        rest = data.deviations.nan_to_num()
        self.factor = cholesky(rest.mT @ rest / n)
        if not (self.factor.diagonal() > 1e-7 * rest.std(0)).all():
            raise ValueError(
                "Around their mean the series are collinear, so the likelihood has no maximum. "
                "Leave out a series that the others and the regressors determine."
            )
        self.inverse = torch.linalg.solve_triangular(self.factor, eye_like(rest), upper=False)
        self.white, self.coef_steps = rest @ self.inverse.mT, regression_steps(data.x)
        self.sizes = [p * m * m, q * m * m, m * (m + 1) // 2]
        variances = [1 / n, 1 / (2 * n), m / n]  # of A, the log sds and the correlations
        counts = [(p + q) * m * m, m, m * (m - 1) // 2]
        self.steps = rest.new_tensor(np.repeat(np.sqrt(variances), counts))
        self.peaks = _VARMA_PEAKS if q else 1

    def move_mean(self, shift: Tensor) -> Tensor:
        """From standard errors to the mean's coefficients."""
        return self.coef_steps @ shift @ self.factor.mT

    def sample(self, values: Parameters) -> Parameters:
        """The dynamics of the series themselves, but for ``pacf``, which no likelihood reads."""
        m, factor, inverse = self.data.dim, self.factor, self.inverse
        a, ma_a, free = (sample_flat("point", self.steps) * self.steps).split(self.sizes)
        sigma = covariance_from_free(free)
        matrices = {name: x.view(-1, m, m) for name, x in (("", a), ("ma_", ma_a)) if len(x)}
        white = {name: (x, to_var(x, sigma, root=self.root)) for name, x in matrices.items()}
        mixed = {
            name: dyn._replace(
                phi=factor @ dyn.phi @ inverse,
                sigma=symmetrize(factor @ dyn.sigma @ factor.mT),
                gamma=factor @ dyn.gamma @ factor.mT,
                predictors=factor @ dyn.predictors @ inverse,
                scales=factor @ dyn.scales,
            )
            for name, (_, dyn) in white.items()
        }
        return {
            "dyn": join(mixed.get(""), mixed["ma_"]) if len(ma_a) else mixed[""],
            "white": white,
        }

    def describe(self, found: Values, values: Parameters, sites: Values) -> Values:
        found = found | arrays_of_dynamics(values["dyn"])
        for prefix, (a, dyn) in values["white"].items():
            left, right = self._rotations(a, dyn)
            found[f"{prefix}a"] = left @ a @ right.mT
            found[f"{prefix}pacf"] = left @ dyn.pacf @ right.mT
        return found

    def start(self, guess: Values) -> Values:
        return {"point": torch.zeros_like(self.steps)}

    def restart(self, guess: Values, attempt: int, rng: np.random.Generator) -> Values:
        """Moment estimates, and then points around the last of them.

        The peaks of a VARMA differ mostly in a factor that phi and theta nearly share. Moving both
        first matrices alike puts one in, at little cost in likelihood.
        """
        y, (p, q), m = self.white, self.spec[1:3], self.data.dim
        if self.spec.periods and attempt == 1:  # the peak at which the level does the drifting
            return self._point(
                {"sigma": (changes := y.diff(dim=0)).mT @ changes / (2 * len(changes))}
            )
        attempt -= bool(self.spec.periods and attempt)
        if q and not (p and attempt):
            guess = hannan_rissanen(y, p, q, 0.0, self.root)
        else:
            guess = {"ma_a": y.new_zeros(q, m, m)} | yule_walker(y, p, 1e-3, self.root)
        if (moved := attempt - bool(p) - bool(q)) >= 0:
            turn = np.linalg.qr(rng.standard_normal((m, m)))[0]
            roots = (
                _SHARED_ROOTS[moved] if moved < len(_SHARED_ROOTS) else rng.uniform(-1.5, 1.5, m)
            )
            for name in guess.keys() - {"sigma"}:
                guess[name][:1] += y.new_tensor(turn * roots @ turn.T)
        return self._point(guess)

    def problems(self, maximum: Values, *, converged: bool) -> list[str]:
        problems, gaps = [], int(self.data.y.isnan().sum())
        if not converged and len(self.data.y) - gaps < self.rows_needed:
            problems.append(
                f"With {gaps} gaps the likelihood may have no maximum: leave out series that have "
                "many."
            )
        if self.spec.ma_lags and spectral_radius(-maximum["theta"]) > _EDGE:
            problems.append(
                "The likelihood is highest at the edge of the invertible region. The model may "
                "have too many lags, or a series may have been differenced once too often."
            )
        return problems

    def _point(self, guess: Values) -> Values:
        """The site, for a guess at "a", "ma_a" and "sigma" of the whitened series."""
        zeros = torch.zeros_like(self.steps).split(self.sizes)
        a, ma_a = (
            guess.get(name, x).flatten() for name, x in zip(("a", "ma_a"), zeros, strict=False)
        )
        return {"point": torch.cat([a, ma_a, free_from_covariance(guess["sigma"])]) / self.steps}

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
