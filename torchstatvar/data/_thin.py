"""The table's operations as functions of a fit, for callers that do not yet hold a table."""

from typing import Any

import numpy as np
import pandas as pd

from ._covariates import align as _align
from ._matching import Names
from ._regressors import check_complete, check_regressors
from ._table import Table


def _table(fit: Any) -> Table:
    return Table([fit.data], None if fit.exog is None else [fit.exog])


def choose(fit: Any, names: Names, argument: str = "series") -> tuple[list[int], np.ndarray]:
    return _table(fit).choose(names, argument)


def with_new_rows(fit: Any, rows: Any, name: str, *, revise: bool) -> pd.DataFrame:
    return _table(fit).with_rows(rows, name, revise=revise)


def regressors(fit: Any, index: pd.Index, exog: Any = None) -> pd.DataFrame:
    return _table(fit).regressors(index, exog)


def align(exog: Any, index: pd.Index, given: Any = None) -> pd.DataFrame:
    check_complete(frame := _align(exog, index, "exog", given=given))
    return frame


def as_regressors(
    exog: Any, table: pd.DataFrame, *, centred: bool, given: Any = None
) -> pd.DataFrame:
    frame = Table([table]).regressors() if exog is None else align(exog, table.index, given)
    check_regressors(frame, centred=centred)
    return frame
