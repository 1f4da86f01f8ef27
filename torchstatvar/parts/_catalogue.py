"""Which parts a specification calls for, and what a posterior of them holds."""

from . import _student_t, _volatility  # noqa: F401  (each enters itself among the innovations)
from ._autoregression import Autoregression
from ._counts import LOG_RATE
from ._errors import MeasurementErrors, Overdispersion
from ._factors import FactorAutoregression, Loadings
from ._innovations import innovations_named
from ._likelihoods import samples_scales
from ._mean import Mean, SeasonalMean
from ._modes import Modes
from ._modes_alone import ModesAlone
from ._part import Array, Part
from ._spec import Spec
from .panel import Pooling, member_arrays


def parts_of(spec: Spec) -> list[type[Part]]:
    """In the order of their sites, on which stored guides depend."""
    mean = SeasonalMean if spec.periods else Mean
    spread = [Overdispersion] * (spec.observations == "negative_binomial")
    if not spec.order:
        return [ModesAlone, mean, *spread]
    chosen = [
        FactorAutoregression if spec.factors else Autoregression,
        mean,
        Loadings if spec.factors else None,
        Modes if spec.periods else None,
        MeasurementErrors if spec.measurement_error and not spec.factors else None,
        *spread,
        None if spec.is_gaussian else innovations_named(spec.noise),
        Pooling if spec.members else None,
    ]
    return [part for part in chosen if part]


def arrays_of(spec: Spec, *, exog: bool = True) -> dict[str, Array]:
    """Every array that a posterior of these parts may have, in the order in which it has them."""
    arrays = {name: x for part in parts_of(spec) for name, x in part.arrays.items()}
    if samples_scales(spec):
        law = innovations_named(spec.noise)
        arrays[law.path] = law.path_array
    if spec.counts:
        arrays[LOG_RATE] = Array(("time", "series"), internal=True)
    if spec.members:
        arrays = member_arrays(arrays, spec)
    absent = {"ma_lag": not spec.ma_lags, "regressor": not exog, "first_row": not spec.inputs}
    return {name: x.under(spec) for name, x in arrays.items() if not any(map(absent.get, x.axes))}
