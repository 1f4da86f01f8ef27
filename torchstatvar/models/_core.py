"""The deep state-space model and its structured guide, on tensors."""

import contextlib
import functools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.nn import PyroModule
from pyro.poutine.runtime import am_i_wrapped, effectful
from torch import Tensor, nn

from .._checks import check_count, check_finite, check_tensor, value_check
from .._device import in_step, reads_freely
from .._limits import check_counts
from ..maps import Dynamics, Root, eye_like, to_var
from ..nn import as_periods
from ..priors import Prior
from ._dynamics import LatentDynamics, Shared
from ._hidden import Hidden
from ._levels import Levels
from ._modes import Modes
from ._networks import Decoder, Drive, Encoder, Perceptron, Summary
from ._observations import Observations, Standardizer
from ._padding import length_groups
from ._precision import full_precision, run_network

_check_finite = value_check(check_finite, faults=lambda x: ~x.isfinite())
_WIDTH = 32  # of the networks that read or describe a whole sequence
_CHUNK = 2**21  # cells that are decoded at once, which bounds the memory
_LEAST_WIDTH = 32  # a row takes at least this much room in the default networks' layers


class Batch(NamedTuple):
    """``(sequences, time, series)`` values, their covariates, and ``(sequences, size)`` context."""

    y: Tensor
    covariates: Tensor
    context: Tensor

    def cut(self, start: int, stop: int) -> "Batch":
        """The rows from ``start`` to just before ``stop``."""
        return Batch(self.y[:, start:stop], self.covariates[:, start:stop], self.context)

    def groups(self) -> list["Batch"]:
        """The sequences in groups of like lengths, each without the padding that all of it has."""
        return [
            Batch(self.y[chosen, :rows], self.covariates[chosen, :rows], self.context[chosen])
            for chosen, rows in length_groups(self.y)
        ]


class Encoding(NamedTuple):
    """Each row's factor, with NaN in z for an empty row; and the law of each embedding."""

    z: Tensor
    w: Tensor
    mean: Tensor
    log_sd: Tensor


class DeepCore(PyroModule):
    """What ``DeepStateSpace`` does with tensors. That class documents the arguments."""

    needs_full_precision = True  # its networks may run in half precision, but its dynamics not
    max_plate_nesting = 1  # it broadcasts over any axes before its sequences, such as particles
    _untrained = False  # since it was built; a pickle of format 1 does not say

    def __init__(
        self,
        series: int,
        dim: int,
        lags: int = 1,
        *,
        observations: str | Callable[[Tensor], Any] = "gaussian",
        categories: int | None = None,
        periods: float | Sequence[float] = (),
        hidden: Sequence[int] = (32,),
        covariate_dim: int = 0,
        drive: bool | nn.Module = False,
        context_dim: int = 0,
        embedding_dim: int = 0,
        prior: Prior | None = None,
        unit_variance: bool = True,
        root: Root = "symmetric",
        decoder: nn.Module | None = None,
        encoder: nn.Module | None = None,
        dynamics_net: nn.Module | None = None,
    ) -> None:
        super().__init__()
        for name, size in {"series": series, "dim": dim, "lags": lags}.items():
            check_count(name, size)
        check_count("covariate_dim", covariate_dim, 0)
        check_count("context_dim", context_dim, 0)
        check_count("embedding_dim", embedding_dim, 0)
        if not isinstance(hidden, Sequence):
            raise ValueError(f"hidden must list the layers' widths, as in (32,), not {hidden!r}.")
        for width in hidden:
            check_count("each width in hidden", width)
        sizes = {"series": series, "dim": dim, "lags": lags, "covariate_dim": covariate_dim}
        sizes |= {"context_dim": context_dim, "embedding_dim": embedding_dim}
        widths = [series + covariate_dim, *hidden, dim]
        weights = 2 * sum(a * b for a, b in pairwise(widths)) + series * dim + lags * dim**2
        weights += _WIDTH * (context_dim + embedding_dim)
        check_counts(weights, **sizes, hidden=max(hidden, default=0))
        if not (features := context_dim + embedding_dim) and dynamics_net is not None:
            raise ValueError("dynamics_net has no input: set context_dim or embedding_dim.")
        if features and dynamics_net is None:
            dynamics_net = Perceptron([features, _WIDTH, lags * dim * dim])
        self.series, self.dim, self.lags, self.periods = series, dim, lags, as_periods(periods)
        self.covariate_dim, self.context_dim = covariate_dim, context_dim
        self.embedding_dim = embedding_dim
        self.latent = LatentDynamics(dim, lags, prior, unit_variance, dynamics_net, root)
        self.observations = Observations(observations, series, categories)
        width = self.observations.width
        self.decoder = Decoder(dim + covariate_dim, hidden, width) if decoder is None else decoder
        self.encoder = Encoder(width, covariate_dim, hidden, dim) if encoder is None else encoder
        if embedding_dim:
            self.summary = Summary(2 * width + covariate_dim, _WIDTH, embedding_dim)
        self.modes = Modes(dim, self.periods) if self.periods else None
        self.levels: Levels | None = None  # until the data show that some series need them
        self.drive = _drive_network(drive, covariate_dim, dim)
        self.covariate_units = Standardizer(covariate_dim)
        self.context_units = Standardizer(context_dim)
        self._initialized, self._untrained = False, True

    @property
    def initialized(self) -> Tensor:
        """Whether it has measured its data's units, as a tensor on the model's device.

        It is in the state dict, but is no buffer, since weight averaging cannot average a boolean.
        """
        return self.context_units.centre.new_full((), self._initialized, dtype=torch.bool)

    @initialized.setter
    def initialized(self, value: Tensor | bool) -> None:
        self._initialized = bool(value)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination[prefix + "initialized"] = self.initialized
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        flag = state.pop(prefix + "initialized", None)
        if flag is not None and not flag.is_meta:
            self.initialized = flag
            self._untrained = not self._initialized
        if flag is not None:  # a whole model's state says whether it has levels, and how many
            selection = state.get(prefix + "levels.selection")
            self._make_levels(None if selection is None else selection.shape[1])
        super()._load_from_state_dict(state, prefix, *rest)

    def _make_levels(self, count: int | None) -> None:
        """Have so many levels, or with None no such part. One that fits keeps its parameters."""
        if count != (self.levels and self.levels.count):
            like = self.context_units.centre
            self.levels = None if count is None else Levels(self.series, count).to(like)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "initialized" in state["_buffers"]:  # a pickle of format 1
            state["_initialized"] = bool(state["_buffers"].pop("initialized"))
        absent = [name for name in ("modes", "levels", "drive") if name not in state["_modules"]]
        super().__setstate__({"periods": ()} | dict.fromkeys(absent) | state)

    def reset_parameters(self) -> None:
        """Make the model as new, as is needed after ``to_empty``."""
        for part in reversed(list(self.modules())[1:]):  # each after its own parts
            if hasattr(part, "reset_parameters"):
                part.reset_parameters()  # type: ignore[operator]
        self.initialized, self._untrained, self.levels = False, True, None

    def sample_prior(self) -> None:
        """Sample just the prior's sites, in float64 on the CPU. Checkpoints know it by them."""
        if getattr(self.latent, "prior", None) is not None:
            self.latent.sample_shared(torch.eye(self.dim, dtype=torch.float64, device="cpu"))

    def model(
        self,
        y: Tensor,
        covariates: Tensor | None = None,
        context: Tensor | None = None,
        *,
        scale: float = 1.0,
    ) -> None:
        """The Pyro model. Its sites are the prior's, and per sequence "embedding", "x" and "y".

        Args:
            y: ``(batch, time, series)`` or ``(time, series)``, with NaN where it is not observed.
            covariates: ``(batch, time, covariate_dim)``; the batch axis may be left out.
            context: ``(batch, context_dim)``.
            scale: how many times larger than this minibatch the whole data are. It weights the
                sequences' sites, and not the prior's.
        """
        batch = self._checked(y, covariates, context)
        self._show_parameters()
        with full_precision(y.device):
            self._sample_all(batch, scale)

    def _sample_all(self, batch: Batch, scale: float) -> None:
        shared = self.latent.model()
        with _sequences(batch.y, scale):
            zeros = batch.y.new_zeros(len(batch.y), self.embedding_dim)
            dyn = self._sample_dynamics(shared, batch.context, zeros, zeros)
            hidden = self._hidden(dyn).driven(self._push(batch.covariates))
            x = hidden.path(pyro.sample("x", hidden.prior(batch.y.shape[-2])))
            law, filled = self.observations.masked(self._decode(x, batch.covariates), batch.y)
            pyro.sample("y", law, obs=filled)

    def guide(
        self,
        y: Tensor,
        covariates: Tensor | None = None,
        context: Tensor | None = None,
        *,
        scale: float = 1.0,
    ) -> Tensor:
        """The Pyro guide.

        Args:
            y: as in ``model``.
            covariates: likewise.
            context: likewise.
            scale: likewise.

        Returns:
            The ``(batch, time, dim)`` hidden paths that it drew.
        """
        batch = self._checked(y, covariates, context)
        self._show_parameters()
        with full_precision(y.device):
            return self._sample_paths(batch, self._encode(batch), scale)[..., -self.dim :]

    def forward(self, *args: Any, **kwargs: Any) -> None:
        """The same as ``model``.

        Args:
            *args: those of ``model``.
            **kwargs: likewise.
        """
        self.model(*args, **kwargs)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # PyroModule's own call would file the parameters in the global store.
        return nn.Module.__call__(self, *args, **kwargs)

    # What a VariationalModule asks of its model

    @property
    def _is_plain(self) -> bool:
        """A subclass with programs of its own may take other arguments, or have other sites."""
        return type(self).model is DeepCore.model and type(self).guide is DeepCore.guide

    @property
    def _starts_from_data(self) -> bool:
        """Whether its networks start at a linear model that is already a good one."""
        default = type(self.decoder) is Decoder and type(self.encoder) is Encoder
        return default and self.observations.starts_linear

    def _wants_warmup(self) -> bool:
        """Networks that start at random learn to ignore the path, unless its KL term starts low."""
        return self._untrained and not self._starts_from_data

    def _without_padding(
        self, y: Tensor, covariates: Tensor | None = None, context: Tensor | None = None
    ) -> Sequence[tuple[Tensor | None, ...]]:
        """The arguments of ``model`` in groups. A device keeps its fixed shapes instead."""
        if not (isinstance(y, Tensor) and y.dim() == 3 and reads_freely(y.device)):
            return [(y, covariates, context)]
        return self._shaped(y, covariates, context).groups()

    def _show_parameters(self) -> None:
        """Let ``pyro.infer.SVI`` find the parameters, without the store that all models share."""
        if am_i_wrapped() and not in_step():  # a VariationalModule has them already
            for name, value in self.named_parameters():
                view = value.view_as(value)  # what is hung on the parameter would be saved with it
                view.unconstrained = functools.partial(_name_for_pyro, self, name, value)  # type: ignore[attr-defined]
                _local_param(name, view, name=name)

    def _checked(
        self, y: Tensor, covariates: Tensor | None = None, context: Tensor | None = None
    ) -> Batch:
        """The same as ``_shaped``, of values that the model can take."""
        y, covariates, context = self._shaped(y, covariates, context)
        self.observations.check(y)
        # Rows that only pad a sequence need no covariates.
        padding = y.isnan().all(-1, keepdim=True) & covariates.isnan()
        covariates = torch.where(padding, self.covariate_units.centre, covariates)
        _check_finite("covariates", covariates)
        _check_finite("context", context)
        return Batch(y, covariates, context)

    def _shaped(self, y: Tensor, covariates: Tensor | None, context: Tensor | None) -> Batch:
        """The arguments with a batch axis, in the model's precision."""
        check_tensor("y", y)
        if y.dim() not in (2, 3) or y.shape[-1] != self.series or not y.numel():
            raise ValueError(
                f"y must have shape (batch, time, {self.series}) or (time, {self.series}), and not "
                f"be empty, but has {tuple(y.shape)}."
            )
        y = y.to(self.context_units.centre.dtype).reshape(-1, *y.shape[-2:])
        covariates = _extra("covariates", covariates, (*y.shape[:2], self.covariate_dim), y)
        context = _extra("context", context, (len(y), self.context_dim), y)
        return Batch(y, covariates, context)

    def _encode(self, batch: Batch) -> Encoding:
        """All that the guide's networks make of the data; no draw changes it."""
        cells = self.observations.units(self.observations.link(batch.y))
        seen = cells == cells
        parts = torch.where(seen, cells, 0.0), seen, self.covariate_units(batch.covariates)
        rows, present = torch.cat(parts, -1), seen.any(-1)
        z, w = self._factors(rows)
        code = (batch.context[:, :0],) * 2
        if self.embedding_dim:
            code = run_network(self.summary, rows, present)
        return Encoding(torch.where(present[..., None], z, torch.nan), w, *code)

    def _sample_paths(self, batch: Batch, encoding: Encoding, scale: float = 1.0) -> Tensor:
        z, w, *code = encoding
        shared = self.latent.guide()
        with _sequences(z, scale):
            dyn = self._sample_dynamics(shared, batch.context, *code)
            hidden = self._hidden(dyn).driven(self._push(batch.covariates))
            return hidden.path(pyro.sample("x", hidden.posterior(z, w)))

    @property
    def _row_widths(self) -> dict[str, int]:
        """Of the input to each network that reads rows, by the network's name."""
        known, width = self.covariate_dim, self.observations.width
        return {"decoder": self.dim + known, "encoder": 2 * width + known, "drive": known}

    @property
    def _path_width(self) -> int:
        """The columns of a hidden path: the levels of single series, and then the shared series."""
        return self.dim + (0 if self.levels is None else self.levels.count)

    def _hidden(self, dyn: Dynamics) -> Hidden:
        if self.modes is None and self._path_width == self.dim:
            return Hidden(dyn)
        a = torch.block_diag(*(x.a for x in (self.levels, self.modes) if x is not None))
        reading = torch.eye(self._path_width, dtype=a.dtype, device=a.device)
        if self.modes is not None:
            reading = torch.block_diag(reading[self.dim :, self.dim :], self.modes.reading)
        # Both roots give the same dynamics to these blocks, and this one needs no eigenvalues.
        return Hidden(dyn, to_var(a[None], gamma0=eye_like(a), root="cholesky"), reading)

    def _push(self, covariates: Tensor) -> Tensor | None:
        """The mean that the covariates give to each row's shocks, if they drive the state."""
        if self.drive is None:
            return None
        push = run_network(self.drive, self.covariate_units(covariates))
        if getattr(push, "shape", None) != (shape := (*covariates.shape[:2], self.dim)):
            raise ValueError(
                f"drive must turn {tuple(covariates.shape)} covariates into a tensor of shape "
                f"{shape}, not {tuple(getattr(push, 'shape', ())) or type(push).__name__}."
            )
        return push

    def _factors(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """z and W of each row's factor, ``exp(-|z - W x|^2 / 2)``."""
        if self.levels is not None:
            return self.encoder(rows, self.levels.tie(self.decoder.linear, self.dim))  # type: ignore[arg-type]
        output, m = run_network(self.encoder, rows), self.dim
        if isinstance(output, Tensor) and output.shape == (*rows.shape[:2], 2 * m):
            mean, log_sd = output.chunk(2, -1)
            return mean * (-log_sd).exp(), (-log_sd).exp().diag_embed()
        parts = list(output) if isinstance(output, tuple | list) else [output]
        shapes = [tuple(getattr(part, "shape", ())) for part in parts]
        if len(parts) != 2 or shapes[0][:-1] != rows.shape[:2] or shapes[1] != (*shapes[0], m):
            raise ValueError(
                f"encoder must return (batch, time, {2 * m}) means and log sds, or a pair z, W of "
                f"shapes (batch, time, r) and (batch, time, r, {m}), but returned {shapes}."
            )
        return parts[0], parts[1]

    def _sample_dynamics(
        self, shared: Shared, context: Tensor, mean: Tensor, log_sd: Tensor
    ) -> Dynamics:
        """Sample the sequences' embeddings, if they have any, and make their dynamics."""
        features = self.context_units(context)
        if self.embedding_dim:
            law = dist.Normal(mean, log_sd.exp(), validate_args=False).to_event(1)
            code = pyro.sample("embedding", law)
            features = torch.cat([features.expand(*code.shape[:-1], -1), code], -1)
        return self.latent(shared, features)

    def _decode(self, x: Tensor, covariates: Tensor) -> Tensor:
        """The decoder's output for a hidden path, or for its shared series alone.

        A user's decoder sees one batch axis, whatever axes of draws ``x`` has.
        """
        known = self.covariate_units(covariates).expand(*x.shape[:-1], -1)
        rows = torch.cat([x[..., -self.dim :].to(known.dtype), known], -1)
        if self.levels is not None and x.shape[-1] == self._path_width:
            return self.levels.decode(self.decoder, rows, x[..., : -self.dim])
        rows = rows.flatten(0, -3)
        output, shape = run_network(self.decoder, rows), (*rows.shape[:2], self.observations.width)
        found = tuple(output.shape) if isinstance(output, Tensor) else ()
        if found[:2] != shape[:2] or (found != shape and not callable(self.observations.family)):
            raise ValueError(
                f"decoder must turn {tuple(rows.shape)} states and covariates into a tensor of "
                f"shape {shape}, not {found or type(output).__name__}."
            )
        return output.unflatten(0, x.shape[:-2])


def chunk_sizes(samples: int, rows: int, model: DeepCore) -> list[int]:
    """``samples`` draws of so many rows, in lots that fit in memory."""
    check_count("samples", samples)
    states = model._path_width + (0 if model.modes is None else model.modes.scales.dim)
    size = max(_CHUNK // (rows * max(model.observations.width, states, _LEAST_WIDTH)), 1)
    return [min(size, samples - start) for start in range(0, samples, size)]


def _drive_network(drive: bool | nn.Module, covariate_dim: int, dim: int) -> nn.Module | None:
    if not isinstance(drive, bool | nn.Module):
        raise TypeError(f"drive must be True, False or a torch module, not {drive!r}.")
    if drive is not False and not covariate_dim:
        raise ValueError("drive has no input: set covariate_dim.")
    if isinstance(drive, nn.Module):
        return drive
    return Drive(covariate_dim, dim) if drive else None


def _name_for_pyro(model: nn.Module, name: str, value: Tensor) -> Tensor:
    """Hand ``value`` to Pyro's optimiser, which will ask the store for its name.

    The store learns only that name, for as long as the model lives, and holds no such parameter.
    """
    if pyro.get_param_store().param_name(value) is None:
        pyro.get_param_store()._param_to_name[value] = name
        weakref.finalize(model, lambda: pyro.get_param_store()._param_to_name.pop(value, None))
    return value


@effectful(type="param")
def _local_param(name: str, value: Tensor) -> Tensor:
    return value


@contextlib.contextmanager
def _sequences(x: Tensor, scale: float) -> Iterator[None]:
    """The plate of the sequences in ``x``, whose sites count ``scale`` times."""
    if not 0 < scale < math.inf:
        raise ValueError(f"scale must be positive and finite, not {scale!r}.")
    plate = pyro.plate("sequences", len(x), dim=-1, device=str(x.device))
    with plate, poutine.scale(scale=float(scale)):
        yield


def _extra(name: str, x: Tensor | None, shape: tuple[int, ...], y: Tensor) -> Tensor:
    """Covariates or context in their whole ``shape``, of which a missing one has no columns."""
    size = "covariate_dim" if name == "covariates" else "context_dim"
    if x is None and not shape[-1]:
        return y.new_empty(shape)
    if x is None:
        raise ValueError(f"The model was built with {size}={shape[-1]}, so it needs {name}.")
    check_tensor(name, x)
    if x.shape not in (shape, shape[1:]):
        raise ValueError(
            f"{name} must have shape {shape} or {shape[1:]}, to match y and {size}={shape[-1]}, "
            f"not {tuple(x.shape)}."
        )
    return x.to(y.dtype).expand(shape)
