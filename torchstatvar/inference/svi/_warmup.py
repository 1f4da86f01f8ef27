"""A warm-up of the KL term, and a warning if the hidden path has collapsed all the same."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from pyro.poutine import Trace
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from ..._errors import ConvergenceWarning, DomainError
from ._elbo import PLATE

_LONGEST = 1000  # steps in a warm-up that nobody chose
_SHARE = 3  # which takes at most one part in so many of the run
_JUDGED_AFTER = 50  # steps, before which a model that ignores its path may only be slow to start
_JUDGED_ON = 4  # of the last batches
_LEAST_GAIN = 0.01  # nats a row, below which the hidden path explains nothing


def usual_warmup(steps: float) -> int:
    """For a run of so many ``steps``, which are -1 or infinite if nobody knows."""
    return int(min(steps / _SHARE, _LONGEST)) if steps > 0 else _LONGEST


def check_warmable(guide: Trace) -> None:
    """Refuse a guide whose KL term :class:`Temper` would miss, or would weight wrongly."""
    drawn = prune_subsample_sites(guide).iter_stochastic_nodes()
    sites: list[Any] = [site for _, site in drawn if _is_local(site)]
    if not sites or not all(site["fn"].has_rsample for site in sites):
        raise ValueError(
            f"kl_warmup weights the latent sites in pyro.plate({PLATE!r}, ...), so the guide needs "
            "some there, and all of them must have rsample. Leave kl_warmup out."
        )


def _is_local(site: Any) -> bool:
    return any(frame.name == PLATE for frame in site["cond_indep_stack"])


class Temper(Messenger):
    """Weights the gradient of the sequences' KL term. The loss itself stays minus the ELBO.

    So logs, schedules and early stopping see one objective from the first step to the last.
    """

    def __init__(self, weight: float) -> None:
        super().__init__()
        self.weight = weight

    def _pyro_sample(self, msg: Message) -> None:
        if not msg["is_observed"] and _is_local(msg) and hasattr(msg["fn"], "expand"):
            msg["fn"] = _Tempered(msg["fn"], self.weight)


class _Tempered(TorchDistribution):
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, law: Any, weight: float) -> None:
        self.law, self.weight, self.has_rsample = law, weight, law.has_rsample
        super().__init__(law.batch_shape, law.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.law.support

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "_Tempered":
        return _Tempered(self.law.expand(batch_shape), self.weight)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.law.rsample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        density = self.law.log_prob(value)
        return density.detach().lerp(density, self.weight)


def latest(batch: Any, earlier: tuple[Any, ...]) -> tuple[Any, ...]:
    """The batches to judge a run by, if this one is its last."""
    return batch, *earlier[: _JUDGED_ON - 1]


def warn_if_collapsed(model: Any, calls: Sequence[Any], steps: int, warmup: int) -> None:
    """From what a deep model's path adds to the log density of some ``(args, kwargs)``."""
    if steps < _JUDGED_AFTER:
        return
    try:
        gains = [model._path_gain(*args, **kwargs) for args, kwargs in calls]
    except DomainError:  # of which the skipped steps have told
        return
    gain, rows = torch.stack(gains).sum(0).tolist()
    if gain < _LEAST_GAIN * rows:
        longer = f"more than {warmup} steps" if warmup else "a third of the steps"
        warnings.warn(
            f"The latent path has collapsed: it explains {max(gain / rows, 0):.2g} nats a row, so "
            "forecasts ignore the past. Unless the rows are independent noise, train a new model "
            f"with a kl_warmup of {longer}, a lower learning rate, or a weaker decoder.",
            ConvergenceWarning,
            stacklevel=1,
        )
