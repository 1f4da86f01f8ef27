"""State tracking by one selective layer.

The tasks are the regular ones of Delétang et al. (2023). Training is on sequences of 3 to 40
tokens, which are the prefixes of a batch, and the test on the answer at the end of 40 to 256.
Weights are chosen on fresh sequences of 40 to 80 tokens, and the test's are drawn only afterwards.
"""

import copy
import statistics
import time
from collections.abc import Callable, Sequence

import torch
from jsonargparse import auto_cli
from torch import Tensor, nn

import torchstatvar as tsv

Task = Callable[[int, int], tuple[Tensor, Tensor]]  # tokens, and the answer for each prefix
SMOOTHING = 0.2
NO_ANSWER = -100  # which cross_entropy ignores


def cycle_navigation(count: int, length: int) -> tuple[Tensor, Tensor]:
    """The place on a cycle of five, after steps left, nowhere and right."""
    tokens = torch.randint(3, (count, length))
    return tokens, (tokens - 1).cumsum(1) % 5


def even_pairs(count: int, length: int) -> tuple[Tensor, Tensor]:
    """Whether the first of two kinds of token equals the last."""
    tokens = torch.randint(2, (count, length))
    return tokens, (tokens[:, :1] == tokens).long()


def modular_arithmetic(count: int, length: int) -> tuple[Tensor, Tensor]:
    """The value modulo 5 of digits between +, - and x, which are the tokens 5, 6 and 7."""
    tokens = torch.randint(5, (count, length - 1 + length % 2))
    tokens[:, 1::2] = torch.randint_like(tokens[:, 1::2], 5, 8)
    total, term, answers = 0, tokens[:, 0], torch.full_like(tokens, NO_ANSWER)
    for at in range(2, tokens.shape[1], 2):
        sign, digit = tokens[:, at - 1], tokens[:, at]
        total = total + term * (sign != 7)
        term = digit * torch.where(sign == 7, term, 11 - 2 * sign) % 5
        answers[:, at] = (total + term) % 5
    return tokens, answers


def parity(count: int, length: int) -> tuple[Tensor, Tensor]:
    """Whether the ones are odd in number."""
    tokens = torch.randint(2, (count, length))
    return tokens, tokens.cumsum(1) % 2


TASKS = {x.__name__: x for x in (cycle_navigation, even_pairs, modular_arithmetic, parity)}
BLOCKS = {"modular_arithmetic": 16}  # whose automaton does not fit in the others' blocks of 4


class Tracker(nn.Module):
    """Tokens turn a learned state, and a perceptron reads the direction of each of its blocks.

    The layer has no drive, since what a drive adds would grow with the length. Its input is each
    token with the one before, as a convolution of width two would give it, and its output is its
    state.
    """

    def __init__(self, blocks: int, block: int) -> None:
        super().__init__()
        states = blocks * block
        self.embed, self.start = nn.Embedding(9 * 9, 16), nn.Parameter(torch.randn(states))
        self.layer = layer = tsv.nn.StateSpaceLayer(
            states, states, block, selective=True, half_lives=(20, 200)
        )
        for x in layer.b, layer.c, layer.features:
            nn.init.eye_(x.requires_grad_(False))
        layer.b.zero_()
        layer.d.requires_grad_(False)
        nn.init.normal_(layer.select, std=0.1)
        self.read = nn.Sequential(nn.Linear(states, 64), nn.GELU(), nn.Linear(64, 5))

    def forward(self, tokens: Tensor) -> Tensor:
        """The scores at each token of the last piece of 40."""
        state = self.start.expand(len(tokens), -1)
        u = self.embed(9 * nn.functional.pad(tokens, (1, -1), value=8) + tokens)
        for piece in nn.functional.pad(u, (0, self.layer.width - 16)).split(40, 1):
            blocks = self.layer(piece, state)[0].unflatten(2, (-1, self.layer.block))
            path = nn.functional.normalize(blocks, dim=3, eps=1e-18).flatten(2)
            state = path[:, -1]
        return self.read(path)


@torch.no_grad()
def evaluate(net: Tracker, batches: Sequence[tuple[Tensor, Tensor]]) -> tuple[float, float]:
    """The accuracy, and minus the loss."""
    scores = torch.cat([net(x)[:, -1] for x, _ in batches])
    answers = torch.cat([y[:, -1] for _, y in batches])
    right = (scores.argmax(1) == answers).float().mean()
    return right.item(), -nn.functional.cross_entropy(
        scores, answers, label_smoothing=SMOOTHING
    ).item()


def train(task: Task, net: Tracker, steps: int, rate: float) -> float:
    """Leave ``net`` at its best weights on the validation sequences, and give their accuracy."""
    validation = [task(32, length) for length in range(40, 81, 4)]
    optimizer = torch.optim.Adam(net.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, steps, pct_start=0.1)
    best, weights = (-1.0, 0.0), None
    for step in range(1, steps + 1):
        tokens, answers = task(32, min(40, 5 + int(42 * (step / steps) ** 2)))  # short ones first
        optimizer.zero_grad()
        # Smoothed labels keep a gradient after the answers are right, which makes turns exact.
        scores = net(tokens)[:, 2:].mT
        nn.functional.cross_entropy(scores, answers[:, 2:], label_smoothing=SMOOTHING).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        if step % (steps // 10) == 0 and (score := evaluate(net, validation)) > best:
            best, weights = score, copy.deepcopy(net.state_dict())
    net.load_state_dict(weights)
    return best[0]


def main(
    tasks: tuple[str, ...] = tuple(TASKS),
    seeds: tuple[int, ...] = (0, 1, 2),
    steps: int = 2000,
    rate: float = 0.01,
    test: bool = True,
) -> None:
    """Train on each task from each seed. Pass ``--test false`` while choosing the settings."""
    torch.set_num_threads(1)
    found = []
    for name in tasks:
        for seed in seeds:
            torch.manual_seed(seed)
            net, began = Tracker(8, BLOCKS.get(name, 4)), time.process_time()
            accuracy = train(TASKS[name], net, steps, rate)
            seconds = time.process_time() - began
            line = f"{name}, seed {seed}: {seconds:.0f} s, validation {accuracy:.1%}"
            if test:
                found.append(evaluate(net, [TASKS[name](8, n) for n in range(40, 257)])[0])
                line += f", test {found[-1]:.1%}"
            print(line, flush=True)
    if test:
        print(f"mean of the tests: {statistics.mean(found):.1%}")


if __name__ == "__main__":
    auto_cli(main)
