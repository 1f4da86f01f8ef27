"""The sites that a guide had in formats 1 and 2, whose default prior was another."""

from typing import Any

from ...priors import LOADINGS, STRENGTHS

_ROLES = {"diagonal_raw": "diagonal", "off_diagonal_raw": "off_diagonal"}


def earlier_sites(sites: list[Any]) -> list[list[Any]]:
    """For today's ``[name, shape, role]`` of each site: those of then, learned and anchored."""
    learned = [
        [name, shape, _ROLES.get(name, role)]
        for name, shape, role in sites
        if name not in (LOADINGS, STRENGTHS)
    ]
    anchored = [
        [name, shape, "entries" if name in _ROLES else role]
        for name, shape, role in learned
        if name not in ("sigma_weight", "sigma_scale")
    ]
    return [learned, anchored]
