"""The models that ``fit`` knows. A new one adds its line to ``MODELS``."""

from ._law import Law
from ._series import SeriesModel
from ._student_t import StudentVAR
from ._volatility import VolatilityVAR
from .latent import FactorModel, MeasuredVAR
from .panel import PanelVAR
from .periodic import PeriodicModes, PeriodicVAR
from .var import ConditionalVAR, GaussianVAR, GaussianVARMA

MODELS: list[type[SeriesModel]] = [
    PanelVAR,  # first, so that it gives the reason for what a panel cannot be combined with
    PeriodicModes,
    PeriodicVAR,
    ConditionalVAR,
    GaussianVAR,
    GaussianVARMA,
    FactorModel,
    MeasuredVAR,
    StudentVAR,
    VolatilityVAR,
]


def choose_model(features: dict[str, str]) -> type[SeriesModel]:
    """The model that has these ``Spec.features``, or an error that says why there is none."""
    noises = {x for model in MODELS for x in model.requires if x.startswith("noise=")}
    if unknown := [x for x in features if x.startswith("noise=") and x not in noises]:
        choices = ["gaussian", *sorted(x.removeprefix("noise=") for x in noises)]
        raise ValueError(f"{features[unknown[0]]} is not known: choose from {choices}.")

    def refused(model: type[SeriesModel]) -> list[str]:
        return [x for x in features if x not in (*model.requires, *model.takes)]

    def distance(model: type[SeriesModel]) -> tuple[int, int, int]:
        """Of two that refuse alike, the one that can say why is the nearer."""
        left = refused(model)
        return len(left), -len(model.requires), len(left - model.refusals.keys())

    called_for = [model for model in MODELS if set(model.requires) <= set(features)]
    model = min(called_for, key=distance)
    if not (left := refused(model)):
        return model
    name = " with ".join(features[x] for x in model.requires) or "A Gaussian VAR"
    reason = model.refusals.get(left[0], "Leave one of them out.")
    raise ValueError(f"{name} cannot be combined with {features[left[0]]}. {reason}")


def law_of_kind(kind: str) -> type[Law]:
    """The class of law that a fit names."""
    for model in MODELS:
        if model.law.kind == kind:
            return model.law
    raise ValueError(
        f"The fit is of a kind of model, {kind!r}, that this release does not know. Upgrade "
        "torchstatvar, or register that model first."
    )
