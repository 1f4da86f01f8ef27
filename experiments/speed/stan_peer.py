"""The Stan program, built with Stan's optimising flags and called in this process."""

import ctypes
import hashlib
import importlib.metadata
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .measuring import cut_off
from .problem import LAGS, Problem, Sampled, Values, dense_limit, regression

_PROGRAM, _DRIVER = (Path(__file__).with_name(x) for x in ("exchangeable.stan", "stan_driver.cpp"))
_STAN = Path(str(importlib.metadata.distribution("httpstan").locate_file("httpstan")))
# No range checks, no thread-local tape, and this processor's vector instructions.
_FLAGS = (
    "-O3 -march=native -fno-math-errno -fno-trapping-math -DNDEBUG -DSTAN_NO_RANGE_CHECKS "
    "-std=c++17 -w -shared -fPIC -fno-semantic-interposition -fvisibility-inlines-hidden "
    "-D_REENTRANT -DBOOST_DISABLE_ASSERTS -D_GLIBCXX_USE_CXX11_ABI=0"
)
# Under --O1 stanc inlines `root` by computing its argument anew at every use, and can give none of
# these matrices the faster layout, since tuples have none.
_OPTIMISATION = "--O0"
_STATISTICS, _STEPS, _DIVERGENT = 7, 4, 5  # the columns that come before a draw's parameters


def build() -> tuple[Path, float]:
    """The library, compiled unless it is cached, and the CPU seconds that compiling took."""
    flags = f"{_OPTIMISATION} {_FLAGS}".encode()
    key = hashlib.sha256(_PROGRAM.read_bytes() + _DRIVER.read_bytes() + flags)
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchstatvar"
    library = cache / f"stan-{key.hexdigest()[:12]}.so"
    record = library.with_suffix(".seconds")
    if not record.exists():
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        began = sum(os.times()[2:4])
        with tempfile.TemporaryDirectory() as folder:
            translate = [_STAN / "stanc", _OPTIMISATION, f"--o={folder}/model.hpp", _PROGRAM]
            subprocess.run(translate, check=True)
            paths = [
                f"-I{folder}",
                f"-I{_STAN}/include",
                f"-L{_STAN}/lib",
                f"-Wl,-rpath,{_STAN}/lib",
            ]
            compiler = [os.environ.get("CXX", "c++"), *_FLAGS.split(), *paths]
            subprocess.run([*compiler, _DRIVER, "-ltbb", "-o", library], check=True)
        record.write_text(str(sum(os.times()[2:4]) - began))
    return library, float(record.read_text())


def _json(values: dict[str, object]) -> bytes:
    return json.dumps({name: np.asarray(x).tolist() for name, x in values.items()}).encode()


def _stans_point(point: Values) -> bytes:
    return _json(point | {"scale": np.linalg.cholesky(point["sigma"])})


class Stan:
    def __init__(self, problem: Problem, *, dense: bool = False) -> None:
        self.library, self.problem, self.dense = ctypes.CDLL(str(build()[0])), problem, dense
        self.library.create.restype = ctypes.c_void_p
        self.library.log_density.restype = self.library.gradient.restype = ctypes.c_double
        (n, m), (first, now, past) = problem.y.shape, regression(problem.y)
        data = {"m": m, "p": LAGS, "n": n, "cases": len(now), "y": first.T, "now": now.T}
        data |= {"past": past.T, "f2": problem.f2, "g": problem.g, "h": problem.h}
        self.model = ctypes.c_void_p(self.library.create(_json(data)))

    def _unconstrain(self, point: Values) -> ctypes.Array:
        z = (ctypes.c_double * sum(x.size for x in point.values()))()
        self.library.unconstrain(self.model, _stans_point(point), z)
        return z

    def log_density(self, point: Values) -> float:
        diagonal = np.linalg.cholesky(point["sigma"]).diagonal()
        jacobian = np.sum(np.log(2) + np.arange(len(diagonal), 0, -1) * np.log(diagonal))
        return self.library.log_density(self.model, self._unconstrain(point)) - jacobian

    def gradient(self, point: Values) -> Callable[[], object]:
        z = self._unconstrain(point)
        return lambda: self.library.gradient(self.model, z)

    def sample(self, warmup: int, draws: int, seed: int) -> Sampled:
        m, first = self.problem.y.shape[1], _STATISTICS + 4 * LAGS
        rows = np.empty((draws, first + (LAGS + 1) * m * m))
        start, began = _stans_point(self.problem.random_point(seed)), time.process_time()
        with cut_off(dense_limit(m) if self.dense else 0):
            if self.library.sample(self.model, start, self.dense, warmup, draws, seed, rows.ctypes):
                raise RuntimeError("Stan's sampler failed.")
        seconds = time.process_time() - began
        upper = rows[:, -m * m :].reshape(draws, m, m)  # Stan writes by columns
        values = {"a": rows[:, first : -m * m], "sigma": upper.swapaxes(1, 2) @ upper}
        return Sampled(values, seconds, int(rows[:, _DIVERGENT].sum()), rows[:, _STEPS].mean())
