"""Co-smoothing of spikes.

The deep model is trained on all 61 neurons of the training reaches. On other reaches it sees 46
neurons, and predicts the rates of the other 15. The score is their Poisson log likelihood over that
of each neuron's mean rate, in bits a spike.
"""

import argparse
import time

import numpy as np
import torch
from scipy.special import xlogy

import torchstatvar as tsv
from experiments.sources import data_file

SPLITS = {"training": 0, "validation": 1, "test": 2}
RECORDED_MS = 5


def read(milliseconds: int, split: str) -> tuple[np.ndarray, np.ndarray]:
    """The ``(trial, bin, neuron)`` counts, with NaN as padding; and which neurons are held out."""
    with np.load(data_file("reach_spikes.npz")) as file:
        counts, held_out = file["counts"][file["split"] == SPLITS[split]], file["held_out"]
    width = milliseconds // RECORDED_MS
    counts = np.where(counts < 0, np.nan, counts)[:, : counts.shape[1] // width * width]
    return counts.reshape(len(counts), -1, width, counts.shape[-1]).sum(2), held_out


def bits_a_spike(model: tsv.models.DeepStateSpace, y: np.ndarray, held_out: np.ndarray) -> float:
    """The gain of the model's rates for the held-out neurons over their own mean rates."""
    rates = model.reconstruct(np.where(held_out, np.nan, y)).to_numpy()[..., held_out]
    counts = y[..., held_out]
    mean = np.nanmean(counts, (0, 1))
    gain = np.nansum(xlogy(counts, rates) - xlogy(counts, mean) - rates + mean)
    return gain / np.nansum(counts) / np.log(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--milliseconds", type=int, nargs="+", default=[20, 5])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--split", choices=SPLITS, default="test")
    parser.add_argument("--dim", type=int, default=12)
    options = parser.parse_args()
    for milliseconds in options.milliseconds:
        scores = []
        for seed in options.seeds:
            torch.manual_seed(seed)
            began = time.process_time()
            model = tsv.models.DeepStateSpace(61, options.dim, observations="poisson")
            model.fit(read(milliseconds, "training")[0], seed=seed)
            seconds = time.process_time() - began
            score = bits_a_spike(model, *read(milliseconds, options.split))
            print(f"{milliseconds} ms, seed {seed}: {score:.3f} bits a spike, {seconds:.0f} CPU s")
            scores.append(score)
        print(f"{milliseconds} ms, mean: {np.mean(scores):.3f}", flush=True)


if __name__ == "__main__":
    main()
