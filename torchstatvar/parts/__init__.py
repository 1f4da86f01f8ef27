"""What ``fit`` builds its models from, and their predictive distributions."""

from ._aggregates import read_aggregates, weights_of
from ._autoregression import Autoregression
from ._catalogue import arrays_of
from ._counts import check_count_data, rough_log_rates
from ._factors import factor_names
from ._innovations import INNOVATIONS, Innovations
from ._members import constant_series
from ._model import GuidePlan, Model, Site, Values, record_draw, typical_sites
from ._part import Array, Parameters, Part
from ._run import Draws, Run, isolated
from ._seasons import first_times
from ._series import SeriesModel, check_size, choose_engine
from ._spec import PriorLike, Spec, check_prior
from .predictive import (
    Errors,
    Latent,
    Law,
    Paths,
    Prediction,
    Rows,
    Targets,
    arrays_of_member,
    arrays_of_newcomer,
    as_float64,
    law_from,
)
