"""A VAR or VARMA, stationary or not, as a recursion on one state vector.

The state at time t is ``(y[t], ..., y[t-p+1], eps[t], ..., eps[t-q+1])``. Its transition matrix is
one row of blocks above a shift, so only the Kalman filter ever needs it written out.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import (
    broadcast_batches,
    check_covariance,
    check_finite,
    check_pair,
    check_rows,
    check_square,
    check_tensor,
    value_check,
)
from ..maps import side_by_side, split_blocks, symmetrize
from ._likelihood import lagged
from ._simulate import PATH


class Recursion(NamedTuple):
    """``y[t] = row @ state[t-1] + eps[t]``, where ``eps[t] = scale @ (standard normal)``.

    The tensors are float64 and share one batch shape. ``split`` is where the errors begin in the
    state.
    """

    row: Tensor
    scale: Tensor
    split: int

    @classmethod
    def of(cls, phi: Tensor, sigma: Tensor, theta: Tensor | None = None) -> "Recursion":
        """Check the parameters. Beside a ``theta``, ``phi`` may have no lags."""
        check_tensor("phi", phi)
        if theta is not None and phi.dim() >= 3 and not phi.shape[-3]:
            phi = phi.new_zeros(*phi.shape[:-3], 1, *phi.shape[-2:])
        batch = check_pair("phi", phi, "sigma", sigma)
        blocks = [phi]
        if theta is not None:
            check_square("theta", theta, lagged=True)
            batch = broadcast_batches(phi=batch, theta=check_pair("theta", theta, "sigma", sigma))
            blocks.append(theta)
        token = _check_parameters("sigma", sigma, *blocks)
        row = torch.cat([side_by_side(x.double()).expand(*batch, -1, -1) for x in blocks], -1)
        scale = torch.linalg.cholesky_ex(symmetrize(sigma.double())).L.expand(*batch, -1, -1)
        return cls(row if token is None else row + token, scale, phi.shape[-3] * phi.shape[-1])

    @property
    def dim(self) -> int:
        return self.row.shape[-2]

    @property
    def size(self) -> int:
        """The length of the state."""
        return self.row.shape[-1]

    @property
    def lags(self) -> int:
        return self.split // self.dim

    @property
    def ma_lags(self) -> int:
        return (self.size - self.split) // self.dim

    def eye(self, rows: int, columns: int | None = None) -> Tensor:
        """An identity matrix on the parameters' device."""
        return torch.eye(rows, columns or rows, dtype=self.row.dtype, device=self.row.device)

    def state(self, history: Tensor, errors: Tensor | None = None) -> Tensor:
        """The ``(..., size)`` state after the rows ``history``, whose errors were ``errors``."""
        check_rows("history", history, self.row, least=self.lags)
        parts = [history[..., -self.lags :, :]]
        if self.ma_lags:
            if errors is None:
                raise ValueError(f"With theta, pass errors: those of the last {self.ma_lags} rows.")
            check_rows("errors", errors, self.row, least=self.ma_lags)
            parts.append(errors[..., -self.ma_lags :, :])
        batch = torch.broadcast_shapes(*(x.shape[:-2] for x in parts))
        state = torch.cat([x.double().flip(-2).flatten(-2).expand(*batch, -1) for x in parts], -1)
        token = _check_history("The last rows of history", state)
        return state if token is None else state + token

    def run(self, state: Tensor, errors: Tensor) -> Tensor:
        """The ``(..., time, m)`` rows that follow ``state``, given their errors."""
        q, (phi, theta) = self.ma_lags, self.row.tensor_split([self.split], -1)
        batch = torch.broadcast_shapes(state.shape[:-1], errors.shape[:-2], phi.shape[:-2])
        past = state.expand(*batch, -1).unflatten(-1, (self.lags + q, self.dim)).flip(-2)
        errors = errors.expand(*batch, -1, -1)
        if q:
            earlier = lagged(torch.cat([past[..., :q, :], errors], -2), q)[..., q:, :]
            errors = errors + torch.einsum("...mn,...tn->...tm", theta, earlier)
        # The paths that share their coefficients go last in the batch, so those are not copied.
        rows, extra = torch.cat([past[..., q:, :], errors], -2), len(batch) - phi.dim() + 2
        paths = rows[None].flatten(0, extra).movedim(0, -3)
        (paths,) = PATH(paths, split_blocks(phi)[..., None, None, :, :, :])
        return paths.movedim(-3, 0).reshape(errors.shape)

    def pull_back(self, loading: Tensor) -> Tensor:
        """``loading @ transition``: from weights on a state to weights on the one before."""
        m, split = self.dim, self.split
        shifted = [pad(loading[..., m:split], (0, m))]
        if self.ma_lags:
            shifted.append(pad(loading[..., split + m :], (0, m)))
        return loading[..., :m] @ self.row + torch.cat(shifted, -1)

    def on_error(self, loading: Tensor) -> Tensor:
        """From weights on a state to weights on its newest error."""
        direct = loading[..., : self.dim]
        return direct + loading[..., self.split : self.split + self.dim] if self.ma_lags else direct

    def weights(self, count: int, selection: Tensor | None = None) -> Tensor:
        """``selection @ psi[h]`` for h below ``count``, where ``y[t] = sum psi[h] @ eps[t-h]``."""
        selection = self.eye(self.dim) if selection is None else selection
        loading = pad(selection, (0, self.size - self.dim)).expand(*self.row.shape[:-2], -1, -1)
        found = [self.on_error(loading)]
        for _ in range(count - 1):
            found.append(self.on_error(loading := self.pull_back(loading)).clone())
        return torch.stack(found, -3)

    def matrices(self) -> tuple[Tensor, Tensor]:
        """The state's ``(..., size, size)`` transition matrix, and the variance of its noise."""
        identity = self.eye(self.size)
        noise = self.on_error(identity) @ self.scale
        return self.pull_back(identity), noise @ noise.mT


@value_check
def _check_parameters(name: str, sigma: Tensor, *blocks: Tensor) -> None:
    for label, x in zip(("phi", "theta"), blocks, strict=False):
        check_finite(label, x)
    check_covariance(name, sigma)


@value_check
def _check_history(name: str, state: Tensor) -> None:
    check_finite(name, state)
