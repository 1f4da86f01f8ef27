"""Time and memory of scoring at the study's largest size: ``python -m experiments.study.cost``."""

import resource
import time

import numpy as np

import torchstatvar as tsv


def main() -> None:
    # The cost depends on the shapes alone, so independent draws on noise will do.
    data = np.random.default_rng(0).normal(size=(194, 20))
    fit = tsv.fit(data[:154], 4, prior=tsv.priors.Minnesota(), mean=False, progress=False)
    for series in (list(fit.data)[:3], list(fit.data)):
        began = time.process_time()
        fit.score(data[154:], (1, 2, 4, 8), series)
        seconds = time.process_time() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts KiB
        print(f"{fit}, {len(series)} scored: {seconds:.1f} s of CPU, process peak {peak:.2f} GB")


if __name__ == "__main__":
    main()
