"""A small real table, so that every example runs without a download."""

from importlib.resources import files

import pandas as pd

from ._frames import as_frame


def example_table() -> pd.DataFrame:
    """Three quarterly US series, 1959Q2 to 2009Q3, in per cent a year.

    ``gdp_growth`` and ``inflation`` are 400 times the change in the log of real GDP and of the
    consumer price index; ``interest_rate`` is the 3-month Treasury bill rate. The figures come
    from the public-domain ``macrodata`` set in statsmodels, which Skipper Seabold compiled from
    FRED (Federal Reserve Bank of St. Louis) and the US Bureau of Labor Statistics.

    Returns:
        A new ``(202, 3)`` table without gaps, indexed by quarter.

    >>> example_table().tail(2)  # doctest: +NORMALIZE_WHITESPACE
             gdp_growth  inflation  interest_rate
    quarter
    2009Q2        -0.74       3.37           0.18
    2009Q3         2.74       3.56           0.12
    """
    with files(__package__).joinpath("us_macro.csv").open("rb") as file:
        return as_frame(pd.read_csv(file))
