"""From an engine's draws to a ``Fit``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data import Scaling
from ..parts import Draws, SeriesModel
from ._fit import Fit
from .posterior import Draw, convergence_problems, label, law_of, one_chain, table_coordinates


def assemble(
    result: Draws,
    model: SeriesModel,
    table: pd.DataFrame,
    regressors: pd.DataFrame,
    scaling: Scaling,
    settings: dict[str, Any],
) -> Fit:
    """Put the draws in the data's units, label them, and say what is wrong with them."""
    coords = table_coordinates(list(table), list(regressors)) | model.coordinates()
    labelled = partial(
        label,
        coords=coords,
        dims={k: x.axes for k, x in model.arrays.items()},
        site_dims=model.site_dims(),
    )
    in_units = partial(model.in_data_units, scaling=scaling)
    if result.make_draw is None:
        posterior = labelled(in_units(result.values))
    else:
        make = partial(_in_data_units, result.make_draw, in_units)
        posterior = labelled(one_chain(make, settings["draws"]))
    stats, problems = label(result.stats), list(result.warnings)
    if result.incomplete:
        problems.append(f"The fit is incomplete: {result.incomplete}. The draws so far are kept.")
    if "diverging" in stats:
        judged = posterior.drop_vars(
            [k for k, x in model.arrays.items() if x.derived], errors="ignore"
        )
        problems += convergence_problems(judged, stats, result.info["max_tree_depth"])
    stated = {"law": model.spec.kind, "scale": scaling.scale.tolist()}
    fit = Fit(
        posterior=posterior,
        sample_stats=stats,
        data=table,
        exog=regressors if regressors.shape[1] else None,
        settings=settings | stated | {"info": result.info, "interrupted": result.interrupted},
        warnings=problems,
        complete=result.incomplete is None,
        extras={"leftover": labelled(in_units(result.leftover))} if result.leftover else {},
        guide=result.guide,
    )
    if result.one_error_away:
        moved = labelled(in_units({name: x[None] for name, x in result.one_error_away.items()}))
        changes = moved - posterior.isel(chain=0, draw=0, drop=True)
        fit.extras["standard_errors"] = (changes**2).sum(("chain", "draw"), skipna=False) ** 0.5
    if "log_likelihood" in result.info:
        cells = table.iloc[law_of(fit).given_rows :].count()
        result.info["log_likelihood"] -= float(cells @ np.log(scaling.scale))
    return fit


def _in_data_units(make: Callable[[int], Draw], convert: Callable[[Draw], Draw], i: int) -> Draw:
    return convert(make(i))
