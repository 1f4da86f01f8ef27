"""What a user should know of a panel's members before they are fitted."""

from ..data import Table, listing, member_keys, warn
from ..parts import as_float64, constant_series


def warn_of_members(table: Table) -> None:
    """Name the members that have no values, and the series that never vary within one."""
    if len(table.series) == 1:
        return
    keys = member_keys(table)
    if empty := [k for k, x in zip(keys, table.series, strict=True) if x.isna().all(axis=None)]:
        warn(f"Members without any value: {listing(empty)}. They are drawn from the population.")
    constant = constant_series([as_float64(frame) for frame in table.series]).numpy()
    cases = [
        f"{name!r} in {listing([key for key, x in zip(keys, where, strict=True) if x])}"
        for name, where in zip(table.series[0], constant.T, strict=True)
        if where.any()
    ]
    if cases:
        warn(
            f"Series that are constant within a member: {'; '.join(cases)}. Their noise would fall "
            "to zero, so it is kept above the variance in the member where they vary least."
        )
