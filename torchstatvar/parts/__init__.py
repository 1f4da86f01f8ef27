"""What ``fit`` builds its models from, and their predictive distributions."""

from ._law import Errors, Latent, Law, Paths, Prediction, Rows, Targets, as_float64
from ._model import GuidePlan, Model, Site, Values, record_draw, typical_sites
from ._registry import MODELS, choose_model, law_of_kind
from ._run import Draws, Run, isolated
from ._series import SeriesModel, Spec
from ._settings import check_prior, settings_of
