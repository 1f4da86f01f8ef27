"""Any model's density as machine code: captured from one run, and checked against the model."""

import functools
import math
import warnings
from typing import Any

import numpy as np

from ..._settings import compiled_enabled
from ...compiler import CaptureError, Program, capture
from ...parts import Model
from ._density import Density, has_density, unpack
from ._generators import draws_outside_torch
from ._user_model import UserDensity, UserModel

_SPREADS = np.c_[[0.03, 0.1, 0.2, 0.35, 0.5]]  # of the points of the check, in the model's units
_TOLERANCE = 1e-6  # relative
_FLOAT32_TOLERANCE = 2e-3  # a graph computes in float64, so such a model differs by its rounding
_DRAWS_CHECKED = 8
_REPEATS = 40  # at each point, of a model that is no fixed graph and may be random now and then
_HARMLESS = 0.01  # an error of the log density that no run of a sampler could show


class CapturedDensity(Density):
    """The values of ``plain``, from its graph wherever that holds.

    The graph is captured at the first of ``points``, and checked at all of them.

    Raises:
        CaptureError: the model is no fixed graph, or the graph does not agree with it.
    """

    def __init__(self, plain: Density, points: list[np.ndarray]) -> None:
        vars(self).update(vars(plain))
        self.plain, self._first = plain, points[0]
        self.program = capture(plain.with_gradient, self._first)
        if 2 * sum(self.program(z) is None for z in points) >= len(points):
            raise CaptureError(
                "near the start, a library's branch on a sampled value goes both ways, or whole "
                "numbers overflow"
            )
        for z in points:
            self._check(z, drawn=False)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        return self.plain(z) if (found := self.program(z)) is None else unpack(found)

    def _check(self, z: np.ndarray, *, drawn: bool) -> None:
        """Raise a ``CaptureError`` if the graph departs harmfully from the model at ``z``.

        Where they differ, the model is captured again at ``z``. Whatever it computes outside torch
        becomes another constant, so the two graphs then differ too; rounding leaves them alike.
        """
        if (output := self.program(z)) is None:  # the model itself answers there
            return
        found, expected = unpack(output), self.plain(z)
        if _near(found, expected, self.program):
            return
        if drawn and abs(found[0] - expected[0]) < _HARMLESS:
            return
        again = capture(self.plain.with_gradient, z)
        error = np.abs(np.hstack(found) - np.hstack(expected)).max()
        if (output := again(z)) is None or not _near(found, unpack(output)):
            cause = "so it computes something outside torch"
        elif again.rounding and (drawn or error <= again.rounding):
            return  # against a float32 model it is the graph, in float64, that has the right digits
        else:
            cause = "as if rounding left it few digits"
        raise CaptureError(
            f"its graph gives a log density of {found[0]:.8g} where it gives {expected[0]:.8g}, "
            f"or another gradient, {cause}"
        )

    def problems(self, draws: list[np.ndarray]) -> list[str]:
        """Check the graph again where the posterior lies. No error here may lose the run."""
        try:
            for z in draws[:: math.ceil(len(draws) / _DRAWS_CHECKED)]:
                self._check(z, drawn=True)
        except CaptureError as fault:
            return [
                "The draws cannot be trusted: the model was checked at one of them, and "
                f"{fault}. Sample again within torchstatvar.use_compiled(False)."
            ]
        except Exception as error:
            return [
                "The compiled model could not be checked against the model itself, which "
                f"raised {error!r} at one of the draws."
            ]
        return []

    @functools.cached_property
    def _draws(self) -> Program | None:
        """The graph of what a posterior holds, if that can be captured too."""
        points = np.stack([self._first, self.start])
        try:
            program = capture(self.plain.draw, self._first)
            found, expected = self._constrain_by(program, points), self.plain.constrain(points)
            return program if _near(map(found.get, expected), expected.values(), program) else None
        except Exception:  # the model itself then gives every draw
            return None

    def constrain(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        if self.model.broadcasts or self._draws is None:
            return self.plain.constrain(zs)
        return self._constrain_by(self._draws, zs)

    def _constrain_by(self, program: Program, zs: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([shape.numel() for shape in program.shapes.values()])
        rows = np.empty((len(zs), ends[-1]))
        for row, z in zip(rows, zs, strict=True):
            if (found := program(z)) is None:
                draw = self.plain.constrain(z[None])
                found = np.concatenate([draw[name] for name in program.shapes], axis=None)
            row[:] = found
        parts = zip(program.shapes.items(), np.split(rows, ends[:-1], 1), strict=True)
        return {name: x.reshape(len(zs), *shape) for (name, shape), x in parts}


def _near(found: Any, expected: Any, program: Program | None = None) -> bool:
    """Whether two lists of arrays agree, as far as the model behind ``program`` has digits."""
    tolerance = _FLOAT32_TOLERANCE if program and program.rounding else _TOLERANCE
    return all(
        np.allclose(x, y, 0, tolerance * np.max(abs(y), where=np.isfinite(y), initial=1), True)
        for x, y in zip(found, expected, strict=True)
    )


def make_density(model: Model) -> Density:
    """The fastest density that ``model`` admits."""
    return compile_density(UserDensity(model) if isinstance(model, UserModel) else Density(model))


def compile_density(plain: Density) -> Density:
    """``plain`` as a graph; or itself, with a warning that says why, if it is none.

    Raises:
        ValueError: the density is random, so that no route is right.
    """
    noise = np.random.default_rng(0).standard_normal((len(_SPREADS), len(plain.start)))
    is_finite, reason = functools.partial(has_density, plain), None
    around = plain.start + _SPREADS * plain.units * noise
    points = list(filter(is_finite, around)) or list(filter(is_finite, [plain.start]))
    # With no point, the sampler will look further, and say so if it finds none.
    if points and plain.model.device.type == "cpu" and compiled_enabled():
        try:
            if draws_outside_torch(plain.model, lambda: plain(points[0])):
                raise CaptureError("it draws random numbers outside torch")
            return CapturedDensity(plain, points)
        except CaptureError as error:
            reason = str(error)
        except Exception as error:  # the model has just run, so this is no fault of its own
            reason = f"capturing it raised {type(error).__name__}: {error}".splitlines()[0]
    for z in points:  # beyond rounding, which on a GPU need not repeat
        first, *repeats = (plain(z)[0] for _ in range(1 + (_REPEATS if reason else 1)))
        if not _near([repeats], [first]):
            raise ValueError(
                f"The model's log density is random{f': {reason}' if reason else ''}. NUTS needs "
                "the same value at the same point. Make each draw a pyro.sample site, and do not "
                "subsample."
            )
    if reason:
        message = f"The model is not compiled, and samples at Pyro's speed: {reason}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return plain
