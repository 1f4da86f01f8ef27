"""What a user asks of ``fit``: the parts of the model, and whether they can go together."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd
import torch

from ..maps import Dynamics, Root
from ..priors import Adaptive, Comparator
from ._aggregates import Aggregates
from ._inputs import Inputs
from ._run import Run

METHODS = ("nuts", "svi", "mle")
OBSERVATIONS = ("gaussian", "poisson", "negative_binomial")
PriorLike = Callable[..., Dynamics]


class Spec(NamedTuple):
    """The arguments of ``fit`` that describe the model, and some facts about its table.

    Attributes:
        members: the number of rows of each member, if the table is a panel's, end to end.
        clock: each row's time for the seasons, in rows, unless that is its number.
        scaling: from the data's units, or the logs of counts' rates, to the scale that is fitted.
    """

    prior: Any
    lags: int
    ma_lags: int = 0
    mean: bool = True
    noise: str = "gaussian"
    root: Root = "symmetric"
    factors: int = 0
    measurement_error: bool = False
    periods: tuple[float, ...] = ()
    members: tuple[int, ...] = ()
    clock: tuple[float, ...] = ()
    aggregate: Aggregates | None = None
    observations: str = "gaussian"
    inputs: Inputs | None = None
    scaling: Any = None

    @classmethod
    def of_settings(cls, settings: Mapping[str, Any]) -> "Spec":
        """The parts that a fit's ``settings`` record, without the prior."""
        return cls(None, **{name: settings[name] for name in cls._fields[1:] if name in settings})

    @property
    def order(self) -> int:
        """p + q. It is zero only where ``periods`` has no VAR beside it."""
        return self.lags + self.ma_lags

    @property
    def is_hidden(self) -> bool:
        """Whether the state is more than the last rows, so that a Kalman filter must track it."""
        return any(getattr(self, name) for name in _HIDING)

    @property
    def is_gaussian(self) -> bool:
        """Whether the innovations are."""
        return self.noise == "gaussian"

    @property
    def counts(self) -> bool:
        """Whether the series are counts."""
        return self.observations != "gaussian"

    @property
    def of_rates(self) -> "Spec":
        """The model of the log rates, were they observed in place of any counts."""
        return self._replace(observations="gaussian")

    @property
    def kind(self) -> str:
        """The model's name in ``settings["law"]``. A combination joins the names of its parts."""
        if self.members:
            return "panel"
        if isinstance(self.prior, Comparator):
            return "conditional_var"
        names = {
            "factors": self.factors,
            "measured_var": self.measurement_error and not (self.factors or self.periods),
            "periodic": self.periods,
            "varma": self.ma_lags,
            "aggregate": self.aggregate,
            self.noise.removeprefix("stochastic_") + "_var": not self.is_gaussian,
            "inputs": self.inputs,
            self.observations: self.counts,
        }
        return "+".join(name for name, present in names.items() if present) or "var"

    def settings(
        self, method: str, run: Run, device: torch.device, *, standardize: bool
    ) -> dict[str, Any]:
        """What a fit records of its call. Arguments that few models take appear only if used."""
        settings = {
            "method": method,
            "prior": repr(self.prior) if method != "mle" and self.order else None,
            "lags": int(self.lags),
            "ma_lags": int(self.ma_lags),
            "noise": self.noise,
            "mean": bool(self.mean),
            "standardize": bool(standardize),
            "chains": int(run.chains),
            "draws": int(run.draws),
            "seed": int(run.seed),
            "device": str(device),
        }
        rare = {
            "factors": self.factors,
            "measurement_error": self.measurement_error,
            "root": self.root != "symmetric" and self.root,
            "periods": list(self.periods),
            "local_clock": bool(self.clock),
            "aggregate": self.aggregate,
            "observations": self.counts and self.observations,
            "inputs": self.inputs,
        }
        return settings | {name: value for name, value in rare.items() if value}

    def _asked(self, table: pd.DataFrame, method: str) -> dict[str, str]:
        """How this differs from NUTS on a Gaussian VAR of complete data, in the user's words."""
        missing = table.isna()
        first_gap = missing.stack().idxmax() if missing.any(axis=None) else None
        asked = {
            "panel": self.members and "a panel",
            "comparator": isinstance(self.prior, Comparator)
            and f"the prior {type(self.prior).__name__}",
            "noise": not self.is_gaussian and f"noise={self.noise!r}",
            "ma_lags": self.ma_lags and f"ma_lags={self.ma_lags}",
            "factors": self.factors and f"factors={self.factors}",
            "measurement_error": self.measurement_error and "measurement_error=True",
            "periods": self.periods and "periods",
            "aggregate": self.aggregate and "aggregate",
            "counts": self.counts and f"observations={self.observations!r}",
            "inputs": self.inputs and "inputs",
            "no lags": not self.lags and "lags=0",
            "no VAR": not self.order and "lags=0",
            "root": self.root != "symmetric" and f"root={self.root!r}",
            "gaps": first_gap and f"gaps ({first_gap[1]!r} has no value for {first_gap[0]})",
            method: method != "nuts" and f"method={method!r}",
        }
        return {name: words for name, words in asked.items() if words}


_HIDING = ("ma_lags", "factors", "measurement_error", "periods", "aggregate", "counts")
_CONFLICTS = [
    (
        "comparator",
        ("panel", "noise", *_HIDING, "inputs", "root", "gaps", "svi", "mle"),
        "It has an exact sampler of its own, for a Gaussian VAR of one complete table. Leave that "
        "out, or use a stationary prior such as Adaptive().",
    ),
    (
        "no VAR",
        ("noise", "factors", "aggregate"),
        "That describes a VAR, and there is none. Use lags=1.",
    ),
    ("no lags", ("panel",), "Members vary around the population's A, so it needs one. Use lags=1."),
    (
        "no lags",
        ("inputs",),
        "No autoregression carries them on. Use lags=1, or pass them as exog.",
    ),
    (
        "counts",
        ("aggregate",),
        "A period's count is no weighted sum of log rates. Add up the other series instead.",
    ),
    ("factors", ("root",), "Only the symmetric root lets factors be rotated. Leave root out."),
]
"""Parts that the mathematics keeps apart: one, those that it cannot go with, and why."""


def check_parts(spec: Spec, table: pd.DataFrame, method: str, *, closed_form: bool) -> None:
    """Refuse parts that cannot go together, with the reason.

    Args:
        spec: the parts.
        table: the series.
        method: one of ``METHODS``.
        closed_form: whether the innovations have a density with their scales integrated out.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}.")
    if spec.observations not in OBSERVATIONS:
        raise ValueError(f"observations must be one of {OBSERVATIONS}, not {spec.observations!r}.")
    asked = spec._asked(table, method)
    for part, others, reason in _CONFLICTS:
        if part in asked and (other := next((x for x in others if x in asked), None)):
            raise ValueError(
                f"{_opening(asked[part])} cannot be combined with {asked[other]}. {reason}"
            )
    sampled: list[str] = [name for name in ("panel", "counts") if name in asked]
    if not spec.is_gaussian:
        hiding = [name for name in (*_HIDING, "gaps") if name in asked]
        sampled += ["noise", *hiding] if hiding or not closed_form else []
    if method == "mle" and sampled:
        words = " with ".join(asked[name] for name in dict.fromkeys(sampled))
        raise ValueError(
            f"{_opening(words)} cannot be fitted by "
            "method='mle': its members, scales, rates or missing cells are random, and cannot be "
            "integrated out exactly. Use method='nuts' or 'svi'."
        )


def _opening(words: str) -> str:
    """Capitalised to open a sentence, unless they begin with the name of an argument."""
    return words[0].upper() + words[1:] if words.startswith(("a ", "the ")) else words


def check_prior(prior: PriorLike | None) -> PriorLike:
    """``prior`` if it is one, and the default for None."""
    if isinstance(prior, type):
        raise TypeError(f"prior must be an instance: pass {prior.__name__}(), with the brackets.")
    if prior is not None and not callable(prior):
        raise TypeError(f"prior must be one of torchstatvar.priors, or a callable, not {prior!r}.")
    return Adaptive() if prior is None else prior
