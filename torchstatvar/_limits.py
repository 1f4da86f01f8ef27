"""The sizes past which a request is refused before anything is allocated."""

import os

MAX_SERIES = 1000
MAX_FACTOR_SERIES = 20_000  # as many columns as a table may have
MAX_FACTOR_STATE = 128  # factors times lags
MAX_LAGS = 100
MAX_STATE = 10_000  # series times lags
MAX_NUTS_COEFFICIENTS = 50_000
MAX_HORIZON = 100_000
MAX_COUNTS = {
    "chains": 1000,
    "starts": 10_000,
    "particles": 10_000,
    "rank": 10_000,
    "members": 100_000,
    "draws": 100_000_000,
    "warmup": 100_000_000,
}
"""Counts that cost time however little memory they take, and the most that each may be."""
MAX_HELD_BYTES = 256 * 2**20
"""A posterior larger than this is lazy, and keeps at most this much of its latest draws."""

_DEFAULT_MEMORY_GB = 8.0


def check_counts(doubles: float = 0, /, **counts: int) -> None:
    """The one rule for counts and sizes: none is above its limit, and together they fit in memory.

    Args:
        doubles: about how many numbers would be held, were the counts granted.
        **counts: whole numbers, under the names by which the user gave them.
    """
    for name, count in counts.items():
        if count > MAX_COUNTS.get(name, count):
            raise ValueError(f"{name}={count} is above the limit of {MAX_COUNTS[name]}. Lower it.")
    asked = ", ".join(f"{name}={count}" for name, count in counts.items())
    check_memory(asked, doubles, "Ask for less")


def check_model_size(dim: int, lags: int, ma_lags: int, method: str) -> None:
    """Refuse a model too large for any engine, or for this one."""
    order = lags + ma_lags
    if dim > MAX_SERIES:
        raise ValueError(
            f"The data have {dim} series, above the limit of {MAX_SERIES}. Choose columns, or "
            "use factors=. If rows are series, pass data.T."
        )
    if order > MAX_LAGS:
        raise ValueError(f"{order} lags are above the limit of {MAX_LAGS}. Use fewer.")
    if dim * order > MAX_STATE:
        raise ValueError(
            f"{dim} series at {order} lags make a state of {dim * order}, above the limit of "
            f"{MAX_STATE}. Use fewer series or lags."
        )
    if method == "nuts" and order * dim**2 > MAX_NUTS_COEFFICIENTS:
        raise ValueError(
            f"{dim} series at {order} lags have {order * dim**2} coefficients, above the limit of "
            f"{MAX_NUTS_COEFFICIENTS} for NUTS. Use SVI (method='svi'), or a smaller model."
        )


def check_factor_size(dim: int, factors: int, lags: int, method: str) -> None:
    """Refuse a factor model too large for any engine, or for this one."""
    if dim > MAX_FACTOR_SERIES:
        raise ValueError(
            f"The data have {dim} series, above the limit of {MAX_FACTOR_SERIES} for a factor "
            "model. Choose columns. If rows are series, pass data.T."
        )
    if factors * lags > MAX_FACTOR_STATE:
        raise ValueError(
            f"{factors} factors at {lags} lags make a state of {factors * lags}, above the limit "
            f"of {MAX_FACTOR_STATE}. Use fewer factors or lags."
        )
    if method == "nuts" and dim * factors > MAX_NUTS_COEFFICIENTS:
        raise ValueError(
            f"{dim} series on {factors} factors have {dim * factors} loadings, above the limit of "
            f"{MAX_NUTS_COEFFICIENTS} for NUTS. Use SVI (method='svi'), or a smaller model."
        )


def check_filter_memory(rows: int, states: int, remedy: str) -> None:
    """The compiled filter keeps a few variances a row, and the scan's gradient dozens."""
    size = rows * states**2 * (4 if states <= MAX_FACTOR_STATE else 60)
    check_memory("The filter of this model", size, remedy)


def check_memory(what: str, doubles: float, remedy: str) -> None:
    """Refuse to hold ``doubles`` numbers, if they exceed ``TORCHSTATVAR_MAX_GB``."""
    setting = os.environ.get("TORCHSTATVAR_MAX_GB", _DEFAULT_MEMORY_GB)
    try:
        limit = float(setting)
    except ValueError:
        raise ValueError(f"TORCHSTATVAR_MAX_GB must be a number, not {setting!r}.") from None
    if (needed := 8 * doubles / 1e9) > limit:
        raise ValueError(
            f"{what} would take {needed:.3g} GB, above the limit of {limit:g} GB. {remedy}, "
            "or raise the limit with the environment variable TORCHSTATVAR_MAX_GB."
        )
