"""CPU seconds of compilation for a new model, with no C++ compiler on the path.

    python -m experiments.own_models.first_result

Each figure is from a new process: the time of a call of ``tsv.sample`` for 82 transitions. So it
also holds the recording, the check, and the loading of numba and of whatever is cached.
"""

import os
import tempfile
import time
import warnings
from pathlib import Path

from ..speed.measuring import in_new_process


def _seconds(name: str, rows: int | None) -> float:
    import torch

    from torchstatvar import sample

    from . import in_pyro
    from .tasks import load

    torch.set_default_dtype(torch.float64)
    task = load(name, Path(os.environ.get("TORCHSTATVAR_SHARED", "../shared")) / "data")
    args = [torch.tensor(x[:rows]) for x in (task.y, task.x)]
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        run = sample(getattr(in_pyro, name), *args, chains=1, warmup=80, draws=2, progress=False)
    assert run.attrs["compiled"]
    return time.process_time() - began


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for case, rows in (("empty cache", None), ("cached", None), ("new shapes", 150)):
            seconds = in_new_process(_seconds, "seasonal", rows, NUMBA_CACHE_DIR=cache, PATH="")
            print(f"{case}: {seconds:.1f}", flush=True)


if __name__ == "__main__":
    main()
