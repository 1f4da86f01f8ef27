"""Run the speed benchmark. Each measurement is appended to the output file as it is made."""

import argparse
import json
import os
import sys
from pathlib import Path

# Before any numerical library loads.
os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

from . import gradients, sampling
from .report import report

PARTS = {
    "compile": sampling.compile_times,
    "gradient": gradients.against_peers,
    "public": gradients.public_functions,
    "priors": gradients.other_priors,
    "sampling": sampling.ess_per_second,
    "parallel": sampling.two_cores,
}


def main() -> None:
    shared = Path(os.environ.get("TORCHSTATVAR_SHARED", "../shared"))
    parser = argparse.ArgumentParser(prog="python -m experiments.speed", description=__doc__)
    parser.add_argument("--data", type=Path, default=shared / "data" / "macro20.csv")
    parser.add_argument("--out", type=Path, default=Path("runs/speed.jsonl"))
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--sizes", nargs="+", type=int, default=[3, 10, 20])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--warmup", type=int, default=250)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--device", default="cpu", help="for torchstatvar; the peers use the CPU")
    args = parser.parse_args()
    args.out.parent.mkdir(parents=True, exist_ok=True)
    with args.out.open("a") as out:
        for part in args.parts:
            for row in PARTS[part](args):
                for file in (out, sys.stderr):
                    print(json.dumps({"part": part} | row), file=file, flush=True)
    print(report(args.out))


if __name__ == "__main__":
    main()
