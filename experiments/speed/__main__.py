"""Effective draws a second and the time of a gradient, beside Stan, NumPyro and nutpie.

Each measurement is appended to the output file as it is made, and one that is there already is
not made again. So a run that was stopped can be resumed, and a new run needs a new file.
"""

import argparse
import json
import os
import sys
from pathlib import Path

# Before any numerical library loads.
os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

from experiments.sources import data_file

from . import gradients, sampling
from .contenders import CONTENDERS
from .report import read, report

PARTS = {
    "gradient": gradients.against_peers,
    "public": gradients.public_functions,
    "priors": gradients.other_priors,
    "gaps": gradients.with_gaps,
    "sampling": sampling.ess_per_second,
    "first": sampling.first_result,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.speed", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/speed.jsonl"))
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--samplers", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--sizes", nargs="+", type=int, default=[3, 10, 20])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--warmup", type=int, default=250)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--device", default="cpu", help="for torchstatvar; the peers use the CPU")
    args = parser.parse_args()
    args.data = data_file("macro20.csv")
    args.out.parent.mkdir(parents=True, exist_ok=True)
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(args.out.parent / "jax-cache"))
    settings = {"warmup": args.warmup, "draws": args.draws, "device": args.device}
    with args.out.open("a") as out:
        done = read(args.out)
        if any(row.get("settings") != settings for row in done):
            parser.error(f"{args.out} holds a run with other settings. Give another --out.")
        for part in args.parts:
            for key, measure in PARTS[part](args):
                known = {"part": part} | key
                if not any(known.items() <= row.items() for row in done):
                    line = json.dumps(known | measure() | {"settings": settings})
                    for file in (out, sys.stderr):
                        print(line, file=file, flush=True)
    print(report(args.out))


if __name__ == "__main__":
    main()
