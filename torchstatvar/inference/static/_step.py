"""When a step is traced, replayed, checked, or simply run."""

import collections
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...compiler import CaptureError, TooLargeError
from ._trace import Trace
from ._variables import Variables

_MAX_TRACES = 8  # that are kept, and that may be made without paying for themselves
_PAID_AFTER = 1000  # replays
_LONGEST_GAP = 2000  # replays between checks, each of which costs about a hundred
_MAX_FAILURES = 20  # of a trace's guards, before it must serve at least half of its steps


@dataclass(eq=False)
class _Use:
    """How a trace has fared."""

    trace: Trace
    replays: int = 0
    failures: int = 0
    due: int = 0  # the replay that is checked next
    checked: int = 0  # the replays until the last check that passed
    is_doubted: bool = False


class StaticStep:
    """A step that is replayed wherever that gives what the step itself would.

    A trace takes all that the step reads for constant, and each replay first makes sure of that. A
    number or a tensor that is seen to change becomes an input of the next trace. Replays are also
    compared with the step itself: the first two, and then ever more seldom.

    Args:
        eager: takes the step, and gives its loss.
        traced: does the same with no look at a value, and gives the loss as a tensor.
        roots: gives, by name, the objects from which all that the step reads can be reached.
        wait: the steps to take before the first trace. They show what changes between steps.
        patience: the steps that no trace serves, before another is made.

    Attributes:
        replays: how many steps were replayed.
        latest: what stands for the trace that served the last step; None if none did.
        has_given_up: whether every further step will be eager.
        varying: the places of the variables that are inputs, and the identities of such storages.
        reports_size: whether to warn of a step that is too large to gain from a trace.
    """

    reports_size, has_given_up = True, False
    latest: _Use | None = None

    def __init__(
        self,
        eager: Callable[[], Any],
        traced: Callable[[], Tensor],
        roots: Callable[[], Mapping[str, Any]],
        *,
        wait: int,
        patience: int,
    ) -> None:
        self.eager, self.traced, self.roots, self.replays = eager, traced, roots, 0
        self.varying: set[Any] = set()
        self._wait, self._patience, self._allowance = wait, patience, _MAX_TRACES
        self._uses: list[_Use] = []
        self._seen: Variables | None = Variables({})
        self._changes: collections.Counter[Any] = collections.Counter()
        self._cause, self._has_warned = "what it reads keeps changing", False

    def __call__(self, *, is_repeat: bool = False) -> Any:
        """Take a step, and give its loss.

        With ``is_repeat`` the caller vouches that only inputs have changed since the last step.
        """
        use, self.latest = self.latest if is_repeat else None, None
        use = use or next((x for x in self._uses if x.trace.holds()), None) or self._retrace()
        if use is None:
            return self.eager()
        loss = self._check(use) if use.replays >= use.due else use.trace.replay()
        if loss is None:
            use.failures += 1
            if use.failures > max(_MAX_FAILURES, use.replays):
                self._uses.remove(use)
                self._cause = "its loss is not finite, or a library's branch goes both ways"
            return self.eager()
        self.latest = use if use in self._uses else None
        use.replays += 1
        self.replays += 1
        self._allowance += use.replays == _PAID_AFTER
        return loss

    def _retrace(self) -> _Use | None:
        """Note what has changed, and make a trace if it is time for one."""
        if self._seen is None:
            return None
        for x in self._seen.found:
            if x.is_changed():
                self._changes[x.place] += 1
                self._cause = f"{x.name} keeps changing, in more than its values"
                # A whole number may well be a size, which takes few values and must be constant.
                if self._changes[x.place] >= (5 if type(x.value) is int else 2):
                    self.varying.add(x.place)
        for use in self._uses:
            self.varying.update(use.trace.overwritten())
        self._seen, self._wait = Variables(self.roots()), self._wait - 1
        if self._wait >= 0:
            return None
        self._wait, self._allowance = self._patience, self._allowance - 1
        try:
            if self._allowance < 0:
                raise CaptureError(self._cause)
            with warnings.catch_warnings(action="ignore"):  # the step itself will give them
                use = _Use(Trace(self.eager, self.traced, self._seen, self.varying))
        except FloatingPointError:  # such a step takes branches that no other does
            self._allowance += 1
        except CaptureError as error:
            self._has_warned |= isinstance(error, TooLargeError) and not self.reports_size
            self._give_up(str(error).replace("a sampled value", "a changing value"))
        except Exception as error:  # if it is the step's own, the eager one raises it next
            self._give_up(f"tracing it raised {type(error).__name__}: {error}")
        else:
            self._uses = [use, *self._uses][:_MAX_TRACES]
            return use
        return None

    def _check(self, use: _Use) -> Any:
        """Take the step both ways. The replay's result is kept, if they agree."""
        trace, start = use.trace, use.trace.save()
        if (loss := trace.replay()) is None:
            return None
        replayed = trace.save()
        trace.restore(start)
        expected = self.eager()
        if trace.holds() and trace.agrees(start, (loss, expected), (replayed, trace.save())):
            trace.restore(replayed)
            use.checked, use.is_doubted = use.replays + 1, False
            use.due = use.replays + min(3 * use.replays + 1, _LONGEST_GAP)
            return loss
        if use.is_doubted:  # once may be rounding, as where a draw is at the edge of rejection
            self._uses, unchecked = [], use.replays - use.checked - 1
            self._has_warned &= not unchecked
            self._give_up(
                f"a replay gives a loss of {loss:.8g} where the step gives {expected:.8g}, or "
                "another update, so it reads something that changes outside torch"
                + f"; up to {unchecked} earlier steps may have missed that"
                * bool(unchecked)
            )
        use.is_doubted = True
        return expected

    def _give_up(self, reason: str) -> None:
        self._seen, self.has_given_up = None, not self._uses
        if not self._has_warned:
            message = f"The step is not compiled, and runs at Pyro's speed: {reason}"
            warnings.warn(message.splitlines()[0].rstrip(".") + ".", RuntimeWarning, stacklevel=5)
        self._has_warned = True
