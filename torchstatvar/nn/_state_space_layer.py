"""A linear recurrent layer whose state is stable for any weights."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import linear

from .._checks import as_size, check_tensor, result_dtype
from .._dispatch import takes_adjoints, with_adjoint
from .._limits import check_counts
from ..maps import eye_like, unconstrain
from ..process import block_recurrence, exports_to_onnx, orthonormal_rows, selective_recurrence
from ._stationary_modes import as_span, rotations

_HALF = torch.float16, torch.bfloat16
_FEATURES = (
    16  # of the input that a transition sees; all of a wide one would cost more than the loop
)
_MAX_GATE = 30.0  # beyond it a block has long since kept all or nothing, and exp would overflow


class StateSpaceLayer(torch.nn.Module):
    """A sequence layer in the manner of S5 or the linear recurrent unit, with dense blocks::

        x[t] = phi @ x[t-1] + root @ b @ u[t]
        y[t] = c @ x[t] + d * u[t]

    ``phi`` is block diagonal. Each block is ``to_pacf(anchor + a, root="cholesky")``, which reaches
    every matrix of norm below one and no other, and ``root @ root.T = I - phi @ phi.T``. So the
    state cannot blow up, and where ``b @ u`` is white with unit variance, the state has unit
    variance however long its memory. The layer is linear: put a nonlinearity between two of them.

    A selective layer is not linear. It maps a new matrix at each step, for each block::

        z = features @ u[t]
        exp(gate @ z) * (anchor + a + size * select @ z)

    where ``size ** 2`` is one plus the mean square of the block's ``anchor``. It starts as the
    fixed layer, and no input can make its state blow up either.

    Args:
        width: the size of the input and of the output.
        states: the size of the state; a multiple of ``block``.
        block: the size of each dense block. With one, the transition is real and diagonal.
        selective: whether the transition depends on the input. Blocks of 4 are then the usual size.
        half_lives: the shortest and the longest half-life to start from, in steps.
        device: of the parameters.
        dtype: of the parameters.

    Attributes:
        anchor: the ``(states / block, block, block)`` unconstrained matrices that the layer starts
            with. They are a buffer, so weight decay leads back to the memory of the start.
        a: what training adds to them. Both stay in float32 when the layer is cast to less.
        b: ``(states, width)``. The rows of each block start orthonormal, if it is that wide.
        c: ``(width, states)``.
        d: ``(width,)``.
        features: ``(16, width)``, if the layer is selective.
        select: ``(block, block, states / block, 16)``, likewise.
        gate: ``(states / block, 16)``, likewise.

    >>> layer, u = StateSpaceLayer(16), torch.randn(4, 100, 16)
    >>> y, state = layer(u)
    >>> y.shape, state.shape
    (torch.Size([4, 100, 16]), torch.Size([4, 64]))
    >>> y, state = layer(torch.randn(4, 1, 16), state)  # one more step
    >>> StateSpaceLayer(16, block=4, selective=True)(u)[0].shape
    torch.Size([4, 100, 16])
    """

    anchor: Tensor
    selective = False

    def __init__(
        self,
        width: int,
        states: int = 64,
        block: int = 8,
        *,
        selective: bool = False,
        half_lives: tuple[float, float] = (2.0, 200.0),
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.width, self.states = as_size("width", width), as_size("states", states)
        self.block = as_size("block", block)
        self.selective = selective
        size = states * (2 * width + block) + selective * (states * block + width) * _FEATURES
        check_counts(size, width=width, states=states, block=block)
        if states % block:
            raise ValueError(
                f"states must be a multiple of block, but they are {states} and {block}. "
                f"Pass block={math.gcd(states, block)}, say."
            )
        self._span = as_span(half_lives)

        def empty(*shape: int) -> torch.nn.Parameter:
            return torch.nn.Parameter(torch.empty(shape, device=device, dtype=dtype))

        self.a = empty(states // block, block, block)
        self.a.data = self.a.to(result_dtype(self.a))
        self.register_buffer("anchor", torch.empty_like(self.a))
        self.b, self.c, self.d = empty(states, width), empty(width, states), empty(width)
        if selective:
            self.features = empty(_FEATURES, width)
            self.select = empty(block, block, states // block, _FEATURES)
            self.gate = empty(states // block, _FEATURES)
        self._last: Any = None
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new weights, as is needed after ``to_empty``."""
        self.anchor.copy_(unconstrain(_random_modes(self.a, *self._span), "cholesky"))
        tall = self.a.new_empty(len(self.a), max(self.width, self.block), self.block)
        rows = torch.linalg.qr(tall.double().normal_()).Q.mT[..., : self.width].flatten(0, 1)
        self.b.copy_(rows / rows.norm(dim=1, keepdim=True))
        self.c.normal_(std=self.states**-0.5)
        self.a.zero_()
        self.d.zero_()
        if self.selective:
            self.features.normal_(std=self.width**-0.5)
            self.select.zero_()
            self.gate.zero_()

    @property
    def phi(self) -> Tensor:
        """The ``(states / block, block, block)`` blocks of the transition, at an input of zero."""
        return _map(self.anchor + self.a, self.b, result_dtype(self.a))[0]

    def _mapped(self, dtype: torch.dtype) -> Any:
        """:func:`_map`, which is not redone while the weights keep their values.

        Values are compared, since writes through ``.data`` leave no other trace. The autograd graph
        is the same whether or not the map was redone, as activation checkpointing requires.
        """
        a, b, reference = self.anchor + self.a, self.b, functools.partial(_map, dtype=dtype)
        if not (_can_remember(a) and _can_remember(b)):
            return reference(a, b)
        key = a.device, dtype, torch.is_inference_mode_enabled()
        old_key, weights, mapped = self._last or [None] * 3
        if key != old_key or not all(map(torch.equal, weights, (a, b))):
            weights = a.detach().clone(), b.detach().clone()
            self._last = key, weights, (mapped := reference(*weights))
        if not torch.is_grad_enabled():
            return mapped
        return with_adjoint(reference, lambda *_: ([x.detach() for x in mapped], None), a, b)

    def forward(
        self, u: Tensor, state: Tensor | None = None, *, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Run over a sequence, a piece of one, or a single step.

        Args:
            u: ``(..., time, width)`` inputs.
            state: ``(..., states)``, as the last call returned it; zero by default.
            mask: ``(..., time)`` booleans, False on padding. There the input is ignored, the state
                stands still and the output is zero.

        Returns:
            The ``(..., time, width)`` outputs, in the precision of ``u`` or of autocast; and the
            ``(..., states)`` state after the last step, in float32 unless ``u`` is float64.
        """
        self._check(u, state, mask)
        batch, dtype = u.shape[:-2], result_dtype(u)
        state = u.new_zeros(*batch, self.states, dtype=dtype) if state is None else state.to(dtype)
        if mask is not None:
            u = torch.where(mask[..., None], u, 0.0)
        c: Tensor = self.c
        recur = self._recur_fixed
        if self.selective:
            recur, c, state = self._recur_selective, self._to_lanes(c), self._to_lanes(state)
        if u.shape[-2]:
            x, state = _run(recur, u, state, mask)
        else:
            x = linear(u, self.b.to(u.dtype))
        if self.selective:
            state = state.unflatten(-1, (self.block, -1)).mT.flatten(-2)
        y = linear(x.to(u.dtype), c.to(u.dtype))
        y = torch.addcmul(y, u.to(y.dtype), self.d.to(y.dtype))
        return y if mask is None else torch.where(mask[..., None], y, 0.0), state

    def _recur_fixed(self, u: Tensor, start: Tensor) -> Tensor:
        phi, b = self._mapped(start.dtype)
        return block_recurrence(phi, linear(u, b.to(u.dtype)).to(start.dtype), start)

    def _to_lanes(self, x: Tensor) -> Tensor:
        """The states of the last axis in the selective kernel's order, entry by entry."""
        return x.unflatten(-1, (-1, self.block)).mT.flatten(-2)

    def _recur_selective(self, u: Tensor, start: Tensor) -> Tensor:
        n, dtype, z = self.block, start.dtype, linear(u, self.features.to(u.dtype))
        size = (1 + self.anchor.square().mean((1, 2))).sqrt()[:, None]
        select = (size * self.select).flatten(0, 2).to(z.dtype)
        fixed = (self.anchor + self.a).permute(1, 2, 0).flatten().to(dtype)
        # In half precision the fixed part is added afterwards, and so keeps its digits.
        a = linear(z, select, fixed) if z.dtype == dtype else linear(z, select) + fixed
        leak = linear(z, -self.gate.to(z.dtype)).to(dtype).clamp(-_MAX_GATE, _MAX_GATE).exp()
        drive = linear(u, self._to_lanes(self.b.T).T.to(u.dtype)).to(dtype)
        given = (x.unflatten(-1, (-1, self.states // n)) for x in (a, leak, drive, start))
        return selective_recurrence(*given).flatten(-2)

    def _check(self, u: Tensor, state: Tensor | None, mask: Tensor | None) -> None:
        if isinstance(u, torch.nn.utils.rnn.PackedSequence):
            raise TypeError("u must be a tensor, not a PackedSequence. Pad it, and pass a mask.")
        check_tensor("u", u)
        if not u.is_floating_point():
            raise TypeError(f"u must be floating point, not {u.dtype}. Embed it, or use u.float().")
        if torch.jit.is_tracing():  # where sizes are tensors
            return
        if u.dim() < 2 or u.shape[-1] != self.width:
            raise ValueError(
                f"u must have shape (..., time, {self.width}), not {tuple(u.shape)}. "
                "A single step has a time axis of length one."
            )
        wanted = ("state", state, (*u.shape[:-2], self.states)), ("mask", mask, (*u.shape[:-1],))
        for name, x, shape in wanted:
            if x is not None:
                check_tensor(name, x)
                if x.shape != shape:
                    raise ValueError(
                        f"{name} must have shape {shape} for u of shape {tuple(u.shape)}, which is "
                        f"(..., time, width), not {tuple(x.shape)}."
                    )
        if mask is not None and mask.dtype != torch.bool:
            raise TypeError(f"mask must be boolean, and False on padding, not {mask.dtype}.")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A cast to half precision passes over the transition, whose phase it would spoil."""
        a = self._parameters.get("a")
        kept = self.anchor, a, getattr(a, "grad", None)

        def convert(x: Tensor) -> Tensor:
            y = fn(x)
            if y.dtype in _HALF and any(x is other for other in kept):
                return x.to(y.device, torch.float32)
            return y

        return super()._apply(convert, recurse)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}anchor" not in state and f"{prefix}a" in state:  # a was once the whole matrix
            a = state[f"{prefix}a"].detach()
            state[f"{prefix}anchor"], state[f"{prefix}a"] = a, torch.zeros_like(a)
        super()._load_from_state_dict(state, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "anchor" not in self._buffers:  # a stays whole, since an optimiser may have come with it
            self.register_buffer("anchor", torch.zeros_like(self.a))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_last": None}

    def extra_repr(self) -> str:
        sizes = f"{self.width}, states={self.states}, block={self.block}"
        return sizes + ", selective=True" * self.selective


def _run(
    recur: Callable[[Tensor, Tensor], Tensor], u: Tensor, state: Tensor, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The states, which mean nothing on padding, and the last of them."""
    shape, start = u.shape, state.reshape(-1, state.shape[-1])
    u = u.reshape(-1, *shape[-2:])
    if mask is None:
        x = recur(u, start)
    else:  # with the real steps moved to the front, the recurrence need not know of padding
        real = mask.reshape(-1, shape[-2], 1)
        count = real.long().cumsum(1)
        place = torch.where(real, count, count[:, -1:] + (~real).long().cumsum(1)) - 1
        x = recur(torch.zeros_like(u).scatter(1, place.expand_as(u), u), start)
        x = torch.cat([start[:, None], x], 1).gather(1, count.expand_as(x))
    # A view would keep the whole path alive for as long as the state is held.
    return x.reshape(*shape[:-1], state.shape[-1]), x[:, -1].reshape(state.shape).clone()


def _map(a: Tensor, b: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """``phi`` and ``root @ b``, where ``[phi, root] = L^-1 [A, I]`` and ``L L' = I + A A'``.

    QR never forms ``A A'``, so those rows are orthonormal to rounding however large A is.
    """
    a, block = a.double(), a.shape[-1]
    rows = torch.cat([a, eye_like(a).expand_as(a)], -1)
    if exports_to_onnx():  # which has no QR
        rows = orthonormal_rows(rows)
    else:
        q, r = torch.linalg.qr(rows.mT)
        rows = q.mT * torch.where(r.diagonal(dim1=-2, dim2=-1) < 0, -1, 1)[..., None]
    phi, root = rows.split(block, -1)
    drive = (root @ b.double().reshape(-1, block, b.shape[-1])).reshape(b.shape)
    # Rounding could lift a norm of all but one above it. This is more than it can add.
    margin = block**0.5 * torch.finfo(dtype).eps
    return (phi * (1 - margin)).to(dtype), drive.to(dtype)


def _can_remember(a: Tensor) -> bool:
    """Whether ``a`` has values that can be read, and nothing is recording what is done with it."""
    if not takes_adjoints() or torch._C._len_torch_dispatch_stack() or a.is_meta:
        return False
    in_graph = a.is_cuda and torch.cuda.is_current_stream_capturing()
    return type(a) in (Tensor, torch.nn.Parameter) and not in_graph


def _random_modes(like: Tensor, shortest: float, longest: float) -> Tensor:
    """Blocks of damped rotations in a random basis, and one decay if their size is odd.

    Half-lives are log-uniform. So are periods, from two steps to about the longest half-life.
    """
    count, size = like.shape[:2]

    def log_uniform(low: float, high: float) -> Tensor:
        draws = like.new_empty(count, (size + 1) // 2, dtype=torch.float64)
        return draws.uniform_(math.log(low), math.log(high)).exp()

    radius, angle = (
        0.5 ** (1 / log_uniform(shortest, longest)),
        math.tau / log_uniform(2, 2 + longest),
    )
    angle[:, size // 2 :] = 0
    modes = rotations(radius, angle)[:, :size, :size]
    basis = torch.linalg.qr(modes.new_empty(modes.shape).normal_()).Q
    return basis @ modes @ basis.mT
