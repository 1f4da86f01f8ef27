"""What a transition for each step costs."""

import torch

import torchstatvar as tsv
from experiments.sequences.speed import cpu_seconds
from torchstatvar.distributions import LatentVAR

STEPS = 1000


def compare(m: int) -> dict[str, float]:
    """Seconds for m hidden and m observed series, with a tenth of the cells missing."""
    a, c = (torch.randn(shape).double().requires_grad_() for shape in ((STEPS, m, m), (m, m)))
    y = torch.randn(STEPS, m).double().masked_fill(torch.rand(STEPS, m) < 0.1, torch.nan)
    process, times = tsv.nn.StationaryOU(m).double(), torch.rand(STEPS).double().mul(2).cumsum(0)
    both = {"constant": tsv.to_var(a[:1], gamma0=torch.eye(m)), "changing": tsv.to_transitions(a)}
    tasks = {}
    for name, mapped in both.items():
        dyn = mapped._make(x.detach().requires_grad_() for x in mapped)
        law = LatentVAR(dyn, c, torch.ones(m), STEPS)
        leaves = [*dyn, c]
        tasks[f"gradient, {name}"] = lambda law=law, leaves=leaves: torch.autograd.grad(
            law.log_prob(y), leaves, allow_unused=True
        )
        tasks[f"filter, {name}"] = torch.no_grad()(lambda law=law: law.filter(y))
        tasks[f"smoother, {name}"] = torch.no_grad()(lambda law=law: law.smooth(y))
    makers = {
        "to_transitions": lambda: tsv.to_transitions(a),
        "the same by Cholesky": lambda: tsv.to_transitions(a, root="cholesky"),
        "StationaryOU": lambda: process(times),
    }
    maps = {name: lambda f=f: sum(f()).sum().backward() for name, f in makers.items()}
    return cpu_seconds(tasks, 21) | cpu_seconds(maps, 5)


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for m in (2, 4, 8, 16, 32):
        times, parts = compare(m), []
        for task in ("gradient", "filter", "smoother"):
            changing, constant = (times.pop(f"{task}, {x}") for x in ("changing", "constant"))
            parts.append(f"{task} {1e3 * changing:.2f} ms, {changing / constant:.2f} times")
        parts += [f"{name} {1e3 * seconds:.1f} ms" for name, seconds in times.items()]
        print(f"m = {m}:", "; ".join(parts))


if __name__ == "__main__":
    main()
