"""The Stan program, called in this process through the extension module that httpstan builds."""

import asyncio
import json
import socket
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import httpstan.cache
import httpstan.models
import numpy as np

from .problem import LAGS, Problem, Sampled, Values

PROGRAM = Path(__file__).with_name("exchangeable.stan").read_text()


def build() -> None:
    """Compile the program, whether or not it is cached."""
    asyncio.run(httpstan.models.build_services_extension_module(PROGRAM))


class Stan:
    def __init__(self, problem: Problem) -> None:
        name = httpstan.models.calculate_model_name(PROGRAM)
        if not list(httpstan.cache.model_directory(name).glob("*.so")):
            build()
        self.module, self.problem = httpstan.models.import_services_extension_module(name), problem
        n, m = problem.y.shape
        self.data = {"m": m, "p": LAGS, "n": n, "y": problem.y.T, "past": problem.past.T}
        self.data |= {"f2": problem.f2, "g": problem.g, "h": problem.h, "active": 1}

    def log_density(self, point: Values) -> float:
        return self.module.log_prob(self.data, self.module.transform_inits(self.data, point), False)

    def gradient(self, point: Values, *, active: bool = True) -> Callable[[], object]:
        """Each call converts the data anew; ``active=False`` gives that cost alone, to subtract."""
        data, z = self.data | {"active": int(active)}, self.module.transform_inits(self.data, point)
        return lambda: self.module.log_prob_grad(data, z, True)

    def sample(self, warmup: int, draws: int, seed: int) -> Sampled:
        with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as server:
            server.bind(f"{folder}/draws")
            server.listen(4)
            rows: list[dict[str, float]] = []
            readers = [threading.Thread(target=_read, args=(server, rows)) for _ in range(4)]
            for reader in readers:
                reader.start()
            began = time.thread_time()  # the threads that parse its output are not held against it
            self.module.hmc_nuts_diag_e_adapt_wrapper(
                f"{folder}/draws", self.data, self.problem.random_point(seed), seed, 1, 2.0,
                warmup, draws, 1, False, 0, 1.0, 0.0, 10, 0.8, 0.05, 0.75, 10.0, 75, 50, 25,
            )  # fmt: skip
            seconds = time.thread_time() - began
            for reader in readers:
                reader.join()

        def columns(prefix: str) -> np.ndarray:
            return np.array([[x for k, x in row.items() if k.startswith(prefix)] for row in rows])

        values = {"a": columns("a."), "sigma": columns("sigma.")}
        return Sampled(values, seconds, int(columns("divergent").sum()), columns("n_leap").mean())


def _read(server: socket.socket, rows: list[Any]) -> None:
    with server.accept()[0] as connection, connection.makefile() as lines:
        for line in lines:
            if '"topic":"sample"' in line[:60] and '"lp__"' in line[:200]:
                rows.append(json.loads(line)["values"])
