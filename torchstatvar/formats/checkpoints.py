"""Checkpoints, modules and guides of earlier formats, as the plain data of today's.

Format 1 knew a prior only by its ``repr``, had no warm-up, and had other names for a guide's
tensors. Formats 1 and 2 had another default prior, under which a run that began then goes on.
"""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

from ..priors import LOADINGS, STRENGTHS
from .models import as_released

VERSION = 3

_OPTIONS = {"guide": "kronecker", "rank": 20, "learning_rate": 0.1, "particles": 1}
_NOT_IN_A_NAME = r" at 0x[0-9a-fA-F]+|, own_lags=True|(?<=HierarchicalSigma\()factors=None"
_ROLES = {"diagonal_raw": "diagonal", "off_diagonal_raw": "off_diagonal"}
_RENAMED = {
    "stretch": "log_scale",
    "power": "step_power",
    "roaming": "is_hyper",
    "roam": "hyper_step",
    "shear": "off_diagonal",
    "swell": "log_lag_scale",
    "rows": "row_factor",
    "columns": "column_factor",
    "after": "right_slope",
    "before": "left_slope",
    "mirror": "transpose_weight",
    "turn": "root_weight",
    "ties": "lag_weights",
}


def as_begun(model: Any, version: int) -> Any:
    """``model``, as its arguments were understood in a run that began in this format."""
    return model if version == VERSION else as_released(model, version)


def prior_name(prior: object) -> str:
    """A prior's ``repr``, without addresses, and without the defaults of fields added later."""
    return re.sub(_NOT_IN_A_NAME, "", repr(prior))


def record_of_fit(record: dict[str, Any], model: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The record in a checkpoint of ``fit``. It has no "run" if it is known to be of another one.

    Format 1 kept only a digest of the run, which must be that of ``model`` and the ``given``
    options.
    """
    if record["format"] > 1:
        return {"began_in": 1 if record.get("as_released") else 2} | record
    options = {**_OPTIONS, **given}
    run = {"options": options, "defaults": _OPTIONS, "model": {"spreads": [], "densities": []}}
    is_same = _digest(model, options) == record.get("fingerprint")
    return {"began_in": 1, "run": run if is_same else None}


def _digest(model: Any, options: Mapping[str, Any]) -> str:
    if not hasattr(model, "spec") or model.spec.kind not in ("var", "varma"):  # not in format 1
        return ""
    form = prior_name(model.spec.prior), model.spec.lags, model.spec.ma_lags, model.y.shape
    settings = tuple(options[name] for name in (*_OPTIONS, "seed"))
    digest = hashlib.sha256(repr((*form, settings)).encode())
    for x in (model.y, model.x):
        digest.update(x.float().numpy(force=True).tobytes())  # another CPU rounds otherwise
    return digest.hexdigest()


def module_state(state: dict[str, Any]) -> dict[str, Any]:
    """The extra state of a ``VariationalModule`` or a ``VARModule``."""
    began_in = 1 if state.get("as_released", "model_probe" not in state) else 2
    absent = {"kl_warmup": 0, "guide": {}, "prior_probe": None, "model_probe": None}
    return absent | {"began_in": began_in} | state


def module_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled ``VariationalModule`` or ``VARModule``."""
    if "_arguments" in state:
        state["_hparams"] = state.pop("_arguments")
        state["_began_in"] = 1 if state.get("_as_released", True) else 2
    return {"horizon": 1, "samples": 1000, "kl_warmup": 0} | state


def draws_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a guide's pickled draws, which format 1 made singly and in float64."""
    return {"block": 1, "float32_noise": state.pop("rough", False)} | state


def rename_guide_tensors(state: dict[str, Any]) -> None:
    """Give today's names to the tensors in a guide's state dict."""
    for key in list(state):
        factor, _, name = key.rpartition(".")
        if name in _RENAMED:
            state[f"{factor}.{_RENAMED[name]}"] = state.pop(key)


def earlier_sites(sites: list[Any]) -> list[list[Any]]:
    """For today's ``[name, shape, role]`` of a guide's sites, those under each earlier default."""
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
