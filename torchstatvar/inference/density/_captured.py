"""Any model's density as machine code: captured from one run, and checked against the model."""

import functools
import math
import warnings

import numpy as np
import pyro
import torch
from torch import Tensor

from ..._settings import compiled_enabled
from ...compiler import CaptureError, Program, capture
from ...parts import Model, Values
from ._density import Density, finite_or_rejected, has_density
from ._generators import draws_outside_torch
from ._user_density import UserDensity
from ._user_model import UserModel

_SPREADS = (0.03, 0.1, 0.2, 0.35, 0.5)  # of the points of the check, in the model's units
# Relative. A graph computes in float64 throughout, so a float32 model differs by its own rounding.
_TOLERANCE = {False: 1e-6, True: 2e-3}
_DRAWS_CHECKED = 8
_REPEATS = 40  # at each point, of a model that is no fixed graph and may be random now and then
_HARMLESS = 0.01  # an error of the log density that no run of a sampler could show


class CapturedDensity:
    """The values of ``plain``, from its graph wherever that holds.

    The graph is captured at the first of ``points``, and checked at all of them.

    Raises:
        CaptureError: the model is no fixed graph, or the graph does not agree with it.
    """

    def __init__(self, plain: Density, points: list[np.ndarray]) -> None:
        self.sites, self.start, self.units = plain.sites, plain.start, plain.units
        self.plain, self._first = plain, points[0]
        self.program = capture(self._with_gradient, self._first)
        self._check(points)

    @torch.enable_grad()
    def _with_gradient(self, point: Tensor) -> Values:
        with pyro.validation_enabled(False):
            total = self.plain.evaluate(point.requires_grad_())
        return {"value": total, "grad": torch.autograd.grad(total, point)[0]}

    def _check(self, points: list[np.ndarray]) -> None:
        if 2 * sum(self.program(z) is None for z in points) >= len(points):
            raise CaptureError(
                "near the start, a library's branch on a sampled value goes both ways, or whole "
                "numbers overflow"
            )
        for z in points:
            if fault := self._fault(z):
                raise CaptureError(fault)

    def _fault(self, z: np.ndarray, *, drawn: bool = False) -> str | None:
        """How the graph departs from the model at ``z``, unless that is harmless.

        Where they differ, the model is captured again at ``z``. Whatever it computes outside torch
        becomes another constant, so the two graphs then differ too; rounding leaves them alike.
        """
        if (output := self.program(z)) is None:  # the model itself answers there
            return None
        found, expected = _unpack(output), self.plain(z)
        if _agree(found, expected, _TOLERANCE[self.program.rounding > 0]):
            return None
        if drawn and abs(found[0] - expected[0]) < _HARMLESS:
            return None
        difference = (
            f"its graph gives a log density of {found[0]:.8g} where it gives {expected[0]:.8g}, "
            "or another gradient"
        )
        again = capture(self._with_gradient, z)
        if (output := again(z)) is None or not _agree(found, _unpack(output), _TOLERANCE[False]):
            return f"{difference}, so it computes something outside torch"
        # Against a float32 model it is the graph, in float64, that has the right digits.
        error = np.abs(np.hstack(found) - np.hstack(expected)).max()
        if again.rounding and (drawn or error <= again.rounding):
            return None
        return f"{difference}, as if rounding left it few digits"

    def problems(self, draws: list[np.ndarray]) -> list[str]:
        """Check the graph again where the posterior lies. No error here may lose the run."""
        for z in draws[:: math.ceil(len(draws) / _DRAWS_CHECKED)]:
            try:
                fault = self._fault(z, drawn=True)
            except Exception as error:
                return [
                    "The compiled model could not be checked against the model itself, which "
                    f"raised {error!r} at one of the draws."
                ]
            if fault:
                return [
                    f"The draws cannot be trusted: the model was checked at one of them, and "
                    f"{fault}. Sample again within torchstatvar.use_compiled(False)."
                ]
        return []

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        return self.plain(z) if (found := self.program(z)) is None else _unpack(found)

    @functools.cached_property
    def _draws(self) -> Program | None:
        """The graph of what a posterior holds, if that can be captured too."""
        points = np.stack([self._first, self.start])
        try:
            expected = self.plain.constrain(points)
            program = capture(self.plain.draw, self._first)
        except Exception:  # the model itself then gives every draw
            return None
        if program.shapes.keys() != expected.keys():
            return None
        found, tolerance = self._constrain_by(program, points), _TOLERANCE[program.rounding > 0]
        return program if all(_near(found[k], x, tolerance) for k, x in expected.items()) else None

    def constrain(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        """What a posterior holds of each of ``(draw, size)`` points."""
        if self.plain.model.broadcasts or self._draws is None:
            return self.plain.constrain(zs)
        return self._constrain_by(self._draws, zs)

    def _constrain_by(self, program: Program, zs: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([math.prod(shape) for shape in program.shapes.values()])
        rows = np.empty((len(zs), ends[-1]))
        for row, z in zip(rows, zs, strict=True):
            if (found := program(z)) is None:
                draw = self.plain.constrain(z[None])
                found = np.concatenate([draw[name] for name in program.shapes], axis=None)
            row[:] = found
        parts = zip(program.shapes.items(), np.split(rows, ends[:-1], 1), strict=True)
        return {name: x.reshape(len(zs), *shape) for (name, shape), x in parts}


AnyDensity = Density | CapturedDensity
"""What a sampler takes. Both have the same coordinates and values."""


def _unpack(found: np.ndarray) -> tuple[float, np.ndarray]:
    return finite_or_rejected(found.item(0), found[1:].copy())


def _near(found: np.ndarray | float, expected: np.ndarray | float, tolerance: float) -> bool:
    size = np.max(np.abs(expected), where=np.isfinite(expected), initial=1.0)
    return np.allclose(found, expected, rtol=0, atol=tolerance * size, equal_nan=True)


def _agree(
    one: tuple[float, np.ndarray], other: tuple[float, np.ndarray], tolerance: float
) -> bool:
    """Whether two values and their gradients are near."""
    return _near(one[0], other[0], tolerance) and _near(one[1], other[1], tolerance)


def make_density(model: Model) -> AnyDensity:
    """The fastest density that ``model`` admits."""
    return compile_density(UserDensity(model) if isinstance(model, UserModel) else Density(model))


def compile_density(plain: Density) -> AnyDensity:
    """``plain`` as a graph; or itself, with a warning that says why, if it is none.

    Raises:
        ValueError: the density is random, so that no route is right.
    """
    noise = np.random.default_rng(0).standard_normal((len(_SPREADS), len(plain.start)))
    around = plain.start + np.array(_SPREADS)[:, None] * plain.units * noise
    points = [z for z in around if has_density(plain, z)]
    if not points and has_density(plain, plain.start):
        points = [plain.start]
    if not points:  # the sampler will look further, and say so if it finds none
        return plain
    model, reason = plain.model, None
    if model.device.type == "cpu" and compiled_enabled():
        try:
            if isinstance(model, UserModel) and draws_outside_torch(
                model.program, lambda: plain(points[0])
            ):
                raise CaptureError("it draws random numbers outside torch")
            return CapturedDensity(plain, points)
        except CaptureError as error:
            reason = str(error)
        except Exception as error:  # the model has just run, so this is no fault of its own
            reason = f"capturing it raised {type(error).__name__}: {error}".splitlines()[0]
    # Beyond rounding, which on a GPU need not repeat.
    firsts = [(z, plain(z)[0]) for z in points]
    if not all(_near(plain(z)[0], x, 1e-6) for z, x in firsts * (_REPEATS if reason else 1)):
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
