"""Any model's density as machine code: captured from one run, and checked against the model."""

import functools
import math
import warnings

import numpy as np
import pyro
import torch
from torch import Tensor

from ..._settings import compiled_enabled
from ...models import Model, Values
from ..capture import CaptureError, Program, capture
from ._density import CompiledDensity, Density, finite_or_rejected
from ._user import UserDensity, UserModel

# Capturing and compiling a small model costs about as much as running it this many times.
_BREAK_EVEN = 500
_SPREADS = (0.03, 0.1, 0.2, 0.35, 0.5)  # of the points of the check, in the model's units
# Relative. A graph computes in float64 throughout, so a float32 model differs by its own rounding.
_TOLERANCE = {False: 1e-6, True: 2e-3}


class CapturedDensity(Density):
    """The values of ``plain``, from its graph wherever that holds.

    Raises:
        CaptureError: the model is no fixed graph, or the graph does not agree with it.
    """

    def __init__(self, plain: Density, points: list[np.ndarray]) -> None:
        vars(self).update(vars(plain))
        self.plain, self._first = plain, points[0]
        self.program = capture(self._with_gradient, self._first)
        self._check(points)

    @torch.enable_grad()
    def _with_gradient(self, point: Tensor) -> Values:
        with pyro.validation_enabled(False):
            total = self.plain.evaluate(point.requires_grad_())
        return {"value": total, "grad": torch.autograd.grad(total, point)[0]}

    def _check(self, points: list[np.ndarray]) -> None:
        tolerance, judged = _TOLERANCE[self.program.narrow], 0
        for z in points:
            if self.program(z) is None:
                continue
            (value, grad), (expected, slope), judged = self(z), self.plain(z), judged + 1
            if not (_near(value, expected, tolerance) and _near(grad, slope, tolerance)):
                raise CaptureError(
                    f"its graph gives a log density of {value:.8g} where it gives {expected:.8g}, "
                    "or another gradient, so it computes something outside torch"
                )
        if 2 * judged <= len(points):
            raise CaptureError(
                "a library's branch on a sampled value goes both ways near the start"
            )

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        if (found := self.program(z)) is None:
            return self.plain(z)
        return finite_or_rejected(found.item(0), found[1:].copy())

    @functools.cached_property
    def _draws(self) -> Program | None:
        """The graph of what a posterior holds, if that can be captured too."""
        points = np.stack([self._first, self.start])
        expected = self.plain.constrain(points)
        try:
            program = capture(self.plain.draw, self._first)
        except Exception:
            return None
        for i, z in enumerate(points):
            if (found := program(z)) is None or program.shapes.keys() != expected.keys():
                return None
            flat = np.concatenate([expected[name][i] for name in program.shapes], axis=None)
            if not _near(found, flat, _TOLERANCE[program.narrow]):
                return None
        return program

    def constrain(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        if self.model.broadcasts or (program := self._draws) is None:
            return self.plain.constrain(zs)
        ends = np.cumsum([math.prod(shape) for shape in program.shapes.values()])
        rows = np.empty((len(zs), ends[-1]))
        for row, z in zip(rows, zs, strict=True):
            if (found := program(z)) is None:
                draw = self.plain.constrain(z[None])
                found = np.concatenate([draw[name] for name in program.shapes], axis=None)
            row[:] = found
        parts = zip(program.shapes.items(), np.split(rows, ends[:-1], 1), strict=True)
        return {name: x.reshape(len(zs), *shape) for (name, shape), x in parts}


def _near(found: np.ndarray | float, expected: np.ndarray | float, tolerance: float) -> bool:
    size = np.max(np.abs(expected), where=np.isfinite(expected), initial=1.0)
    return np.allclose(found, expected, rtol=0, atol=tolerance * size, equal_nan=True)


def make_density(model: Model, *, gradients: float = math.inf) -> Density:
    """The fastest density that ``model`` admits. All have the same coordinates and values.

    ``gradients`` is about how many will be asked for: a few do not repay a compilation.
    """
    plain = UserDensity(model) if isinstance(model, UserModel) else Density(model)
    twin = model.twin(plain.sites)
    return compile_density(plain, gradients) if twin is None else CompiledDensity(plain, twin)


def compile_density(plain: Density, gradients: float = math.inf) -> Density:
    """``plain`` as a graph; or itself, with a warning that says why, if it is none.

    Raises:
        ValueError: the density is random, so that no route is right.
    """
    noise = np.random.default_rng(0).standard_normal((len(_SPREADS), len(plain.start)))
    around = plain.start + np.array(_SPREADS)[:, None] * plain.units * noise
    points = [z for z in around if math.isfinite(plain(z)[0])]
    if not points:  # the sampler will look further, and say so if it finds none
        return plain
    reason = None
    if gradients >= _BREAK_EVEN and plain.model.device.type == "cpu" and compiled_enabled():
        try:
            return CapturedDensity(plain, points)
        except CaptureError as error:
            reason = str(error)
        except Exception as error:  # the model has just run, so this is no fault of its own
            reason = f"capturing it raised {type(error).__name__}: {error}".splitlines()[0]
    # Beyond rounding, which on a GPU need not repeat.
    if not all(_near(plain(z)[0], plain(z)[0], 1e-6) for z in points):
        raise ValueError(
            f"The model's log density is random{f': {reason}' if reason else ''}. NUTS needs the "
            "same value at the same point. Make each draw a pyro.sample site, and do not subsample."
        )
    if reason:
        warnings.warn(
            f"The model is not compiled, and samples at Pyro's speed: {reason}.",
            RuntimeWarning,
            stacklevel=2,
        )
    return plain
