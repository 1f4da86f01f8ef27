"""How large A can be before ``to_var`` refuses it."""

import torch

import torchstatvar as tsv

DRAWS = 100


def largest_sd(m: int, p: int, dtype: torch.dtype) -> float:
    """The last sd of A's entries, in steps of 2^(1/4), at which every draw is accepted."""
    z = torch.randn(DRAWS, p, m, m, generator=torch.Generator().manual_seed(0)).to(dtype)
    step = -16
    try:
        while True:
            tsv.to_var(2 ** (step / 4) * z, torch.eye(m))
            step += 1
    except tsv.DomainError:
        return 2 ** ((step - 1) / 4)


if __name__ == "__main__":
    for m, p in [(1, 1), (5, 1), (5, 4), (5, 12), (20, 1), (20, 4)]:
        sds = (f"{largest_sd(m, p, dtype):.2g}" for dtype in (torch.float32, torch.float64))
        print(f"| {m} | {p} |", " | ".join(sds), "|", flush=True)
