"""The VAR and the VARMA with Gaussian noise, by their exact likelihoods."""

from typing import Self

import pyro
from torch import Tensor

from ..._device import in_step
from ..._dispatch import can_compile, capturing
from ..._limits import check_memory
from ...distributions import VAR
from ...maps import MAX_COMPILED_STATES, outline_of
from ...priors import broadcasts, dynamics_of_draw
from ...process import Compressed, CompressedGaps, likelihood_from_matrices, varma_log_likelihood
from .._series import Spec
from ..laws import VARLaw, VARMALaw
from ._base import Parameters
from ._own_start import is_wide
from ._released import anchored
from ._start import follows_own_lags
from ._stationary import VARModel


class GaussianVAR(VARModel):
    """The cost of its likelihood follows the number of gaps, and not the length of the data."""

    law = VARLaw
    takes = ("exog", "gaps", "root")

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        super().__init__(y, exog, spec)
        self.compressed: Compressed | CompressedGaps | None = None
        if not y.isnan().any():
            self.compressed = Compressed.of(y, self.x, self.lags)
        elif y.is_cpu and len(y) > self.lags:
            self.compressed = CompressedGaps.of(y, self.x, self.lags)
        self.broadcasts = broadcasts(self.prior)
        self.settles_quickly = follows_own_lags(self) and is_wide(y)

    def as_released(self, version: int) -> Self:
        model = super().as_released(version)
        if version == 2:
            model.prior = anchored(model.prior, self.deviations(self.coef_loc), self.lags)
        return model

    def __call__(self) -> None:
        pyro.factor("y", self.sample_and_score())

    def sample_and_score(self) -> Tensor:
        """Sample every site, and give the log likelihood. A step needs no ``Dynamics``."""
        data, own = self.compressed, type(self) is GaussianVAR
        lean = own and in_step() and not can_compile(self.dim, self.y) and len(self.y) > self.lags
        if lean and isinstance(data, Compressed) and (found := self.sample_matrices()):
            return likelihood_from_matrices(data, *found, self.sample_coef(), self.spec.root)
        return self.log_likelihood(self.sample_parameters())

    def sample_to_describe(self) -> Parameters:
        if (
            self.has_kernels
            or type(self) is not GaussianVAR
            or not (found := self.sample_matrices())
        ):
            return self.sample_parameters()
        root = self.spec.root
        dyn = outline_of(*found, root) or dynamics_of_draw(*found, root)
        return Parameters(dyn, self.sample_coef(), {})

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        dyn, coef, _ = parameters
        data, by_kernel = self.compressed, can_compile(1, dyn.phi) or capturing(dyn.phi)
        if isinstance(data, Compressed) or (data is not None and by_kernel):
            return data.log_likelihood(dyn, coef)
        return VAR(dyn, len(self.y), None if coef is None else self.x @ coef).log_prob(self.y)


class GaussianVARMA(VARModel):
    """The prior is sampled twice, for phi and for theta, with one Sigma."""

    law = VARMALaw
    requires = ("ma_lags",)
    takes = ("exog", "gaps", "root")

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        super().__init__(y, exog, spec)
        self.broadcasts = broadcasts(self.prior)
        self.has_kernels &= _states(self.dim, spec) <= MAX_COMPILED_STATES

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        super().check_size(shape, spec, engine, draws)
        # The compiled filter keeps one variance a row, and the scan's gradient dozens.
        states = _states(shape[1], spec)
        size = shape[0] * states**2 * (2 if states <= MAX_COMPILED_STATES else 60)
        check_memory("The filter of this VARMA", size, "Use fewer series, or no ma_lags")

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        dyn, coef, _ = parameters
        return varma_log_likelihood(dyn, self.y, loc=None if coef is None else self.x @ coef)


def _states(dim: int, spec: Spec) -> int:
    return dim * max(spec.lags, spec.ma_lags + 1)
