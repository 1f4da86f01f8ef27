"""Progress bars for chains, and early word of a run that will be long."""

import sys
import time
from typing import Any

from tqdm.auto import tqdm

_FIRST_LOOK = 20.0  # seconds: by then even a large model is past its first, short trajectories
_LONG = 300.0  # seconds
_WORSE = 2.0  # how many times longer than was said a run must look, for it to be said again


class Progress:
    """A bar for each chain, and one for them all, since some may wait for a core.

    Args:
        chains: their number.
        length: the transitions of each.
        advice: what to say of a quicker way, if the run will be long.
        shown: whether to print anything.
    """

    def __init__(self, chains: int, length: int, advice: str, *, shown: bool) -> None:
        self.advice, self.shown, self.began = advice, shown, time.monotonic()
        self.worth_saying = _LONG
        self.bars = [self._bar(f"chain {i}", length, i) for i in range(chains)]
        self.whole = self._bar("in all ", chains * length, chains) if chains > 1 else self.bars[0]

    def _bar(self, name: str, total: int, position: int) -> Any:
        return tqdm(
            desc=name,
            total=total,
            position=position,
            disable=not self.shown,
            mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15,
            maxinterval=60,
            miniters=1,
            smoothing=0,
            bar_format="{desc} {bar} {n_fmt}/{total_fmt} [{elapsed}, {remaining} left{postfix}]",
        )

    def show(self, chain: int, done: int, stage: str) -> None:
        """Say that a chain has made ``done`` transitions since it last began."""
        if not self.shown:
            return
        bar = self.bars[chain]
        if done < bar.n or not bar.n:  # its clock starts now
            bar.reset()
        bar.set_postfix_str(stage, refresh=False)
        bar.update(done - bar.n)
        self.whole.update(sum(x.n for x in self.bars) - self.whole.n)
        elapsed = time.monotonic() - self.began
        expected = elapsed * self.whole.total / max(self.whole.n, 1)
        if elapsed > _FIRST_LOOK and expected > self.worth_saying:
            self.worth_saying = _WORSE * expected
            tqdm.write(
                f"At this pace NUTS will take about {_in_words(expected)}. {self.advice}"
                "Ctrl-C keeps any draws made by then.",
                file=sys.stderr,
            )

    def close(self) -> None:
        """Leave each bar as it stands."""
        for bar in (*self.bars, self.whole):
            bar.close()


def _in_words(seconds: float) -> str:
    return f"{seconds / 60:.0f} minutes" if seconds < 2 * 3600 else f"{seconds / 3600:.0f} hours"
