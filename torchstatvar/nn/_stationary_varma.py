"""The stationary and invertible VARMA as a layer."""

from typing import Any, Self

from torch import Tensor

from ..maps import Root, from_varma
from ._stationary_var import StationaryVAR


class StationaryVARMA(StationaryVAR):
    """A learnable VARMA(p, q) that is stationary and invertible for every value of its parameters.

    ::

        y[t] = sum(phi[i] @ y[t-1-i]) + eps[t] + sum(theta[j] @ eps[t-1-j])

    It starts as white noise. Calling it returns its :class:`~torchstatvar.VARMADynamics`.
    Its methods are those of :class:`StationaryVAR`, and take NaN for cells that were not observed.

    Args:
        dim: the number of series, m.
        lags: the autoregressive order, p, which may be zero.
        ma_lags: the moving-average order, q. With zero, the layer is a ``StationaryVAR``.
        **options: those of :class:`StationaryVAR`, except ``gamma0``.

    Attributes:
        a: the ``(..., p, m, m)`` unconstrained matrices behind phi; absent if p is zero.
        ma_a: the ``(..., q, m, m)`` ones behind theta.

    >>> import torch
    >>> layer = StationaryVARMA(dim=3, lags=2, ma_lags=1)
    >>> layer.log_prob(torch.randn(50, 3)).backward()
    >>> layer().theta.shape, layer.ma_a.grad.shape
    (torch.Size([1, 3, 3]), torch.Size([1, 3, 3]))
    """

    def __init__(self, dim: int, lags: int = 1, ma_lags: int = 1, **options: Any) -> None:
        super().__init__(dim, lags, ma_lags=ma_lags, **options)

    @classmethod
    def from_varma(
        cls,
        phi: Tensor | None,
        theta: Tensor,
        sigma: Tensor,
        *,
        learn_variance: bool = True,
        root: Root = "symmetric",
    ) -> Self:
        """Make a layer that starts at a given VARMA.

        Args:
            phi: ``(..., p, m, m)`` stationary coefficients, or None for a pure moving average.
            theta: ``(..., q, m, m)`` invertible moving-average coefficients, with a plus sign.
            sigma: ``(..., m, m)`` variance of the noise.
            learn_variance: whether ``sigma`` is learned or stays fixed.
            root: as in :func:`~torchstatvar.to_var`.

        Returns:
            A layer whose dynamics have this ``phi``, ``theta`` and ``sigma``.
        """
        a, ma_a = from_varma(phi, theta, sigma, root=root)
        return cls._starting_at(sigma, learn_variance, root, a=a, ma_a=ma_a)
