"""CPU seconds of compilation for a new model, with no C++ compiler on the path.

    python -m experiments.own_models.first_result

Each figure is from a new process: the time of a call of ``tsv.sample`` or ``tsv.fit`` for 82
transitions. So it also holds the recording, the checks, and the loading of numba and of the cache.
"""

import os
import tempfile
import time
import warnings
from pathlib import Path

from ..speed.measuring import in_new_process


def _seconds(function: str, series: int) -> float:
    import torch

    from torchstatvar import fit, sample

    from . import in_pyro
    from .tasks import load

    torch.set_default_dtype(torch.float64)
    task = load("seasonal", Path(os.environ.get("TORCHSTATVAR_SHARED", "../shared")) / "data")
    args = torch.tensor(task.y[:, :series]), torch.tensor(task.x)
    options = {"chains": 1, "warmup": 80, "draws": 2, "progress": False}
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        if function == "fit":
            assert fit(args[0], lags=2, **options).settings["info"]["fused"]
        else:
            assert sample(in_pyro.seasonal, *args, **options).attrs["compiled"]
    return time.process_time() - began


def main() -> None:
    for function in ("sample", "fit"):
        with tempfile.TemporaryDirectory() as cache:
            for case, series in (("empty cache", 4), ("cached", 4), ("new shapes", 3)):
                seconds = in_new_process(_seconds, function, series, NUMBA_CACHE_DIR=cache, PATH="")
                print(f"{function}, {case}: {seconds:.1f}", flush=True)


if __name__ == "__main__":
    main()
