"""A guide as plain data, from which it can be rebuilt without its model or any pickled code."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from ...distributions import LagMatrices, covariance
from ...results.files import Network, stored_guide
from ._guide import Guide, Start
from ._tuning import read_tuning

# Under its name in a file: a support, or the class of one whose attributes are its bounds.
_SUPPORTS: dict[str, Any] = {"covariance": covariance} | {
    name: getattr(constraints, name)
    for name in (
        "real",
        "simplex",
        "corr_cholesky",
        "greater_than",
        "greater_than_eq",
        "less_than",
        "interval",
        "half_open_interval",
    )
}


class _StoredGuide(Network):
    """In a pickle it comes back as the guide itself."""

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild_guide, tuple(self)


@stored_guide.register
def _stored(guide: Guide) -> Network | None:
    weights = {name: x.cpu() for name, x in guide.state_dict().items()}
    return _StoredGuide(record, weights) if (record := describe_guide(guide)) else None


def describe_guide(guide: Guide) -> dict[str, Any] | None:
    """All but the tensors of ``guide``; None if a site has an unknown support."""
    layout = guide.layout()
    try:
        sites = [[name, _encode(guide.supports[name]), *rest] for name, *rest in layout["sites"]]
    except LookupError:
        return None
    return layout | {"sites": sites}


def rebuild_guide(record: Mapping[str, Any], state: Mapping[str, Tensor]) -> Guide:
    """The guide that a saved or pickled fit holds, on the CPU."""
    with torch.device("cpu"), torch.inference_mode(False):
        starts = {}
        for name, support, shape, role in record["sites"]:
            loc = torch.zeros(shape, dtype=torch.float64)
            starts[name] = Start(_decode(support, shape), loc, loc + 1, role)
        tuning = read_tuning(record.get("tuning", {}))
        guide = Guide(starts, record["kind"], record["rank"], tuning=tuning)
        guide.load_state_dict(state)
    return guide


def _encode(support: Any) -> list[Any]:
    if type(support) is constraints.independent:
        return ["independent", _encode(support.base_constraint), support.reinterpreted_batch_ndims]
    if type(support) is LagMatrices:
        return ["lag_matrices"]
    for name, known in _SUPPORTS.items():
        if type(support) in (known, type(known)):
            bounds = vars(support).values()
            return [name, *(x.tolist() if isinstance(x, Tensor) else x for x in bounds)]
    raise LookupError(support)


def _decode(code: list[Any], shape: list[int]) -> Any:
    name, *rest = code
    if name == "independent":
        return constraints.independent(_decode(rest[0], shape), rest[1])
    if name == "lag_matrices":
        return LagMatrices(dim=shape[-1], lags=shape[-3])
    bounds = (torch.tensor(x, dtype=torch.float64) if isinstance(x, list) else x for x in rest)
    return _SUPPORTS[name](*bounds) if rest else _SUPPORTS[name]
