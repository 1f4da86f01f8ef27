"""The VAR of ``fit`` as a LightningModule, for a ``Trainer`` of your own."""

import json
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from ..._checks import check_count
from ..._limits import check_model_size
from ...data import Scaling, check_fittable
from ...data.time import decode_index, encode_index
from ...inference import isolated
from ...inference.guides import DEFAULT_RANK, Guide, check_kind, starts_from_data
from ...inference.svi import (
    DEFAULT_RATE,
    Plateau,
    SeriesDataModule,
    VariationalModule,
    draws_of,
    prior_name,
)
from ...models import Spec
from ...models.var import GaussianVAR, WindowedModel
from ...priors import Adaptive
from ...results import assemble

if TYPE_CHECKING:
    from ...results import Fit


def _unbuilt(*args: Any, **kwargs: Any) -> None:
    raise ValueError("A VARModule takes its data from a SeriesDataModule: pass one as datamodule.")


class VARModule(VariationalModule):
    """What ``fit(method="svi")`` trains, for many devices, minibatches, or a panel.

    It builds its model and guide from a :class:`SeriesDataModule`. The members of a panel share one
    VAR and one mean. Windows need an ``overlap`` of at least ``lags``, which makes them exact
    unless those rows have gaps.

    A checkpoint holds the data and every argument but ``prior``, which ``load_from_checkpoint``
    must be given again unless it is the default.

    Args:
        lags: the order, p.
        prior: as in :func:`torchstatvar.fit`, and so are ``mean`` and ``standardize``.
        guide: "kronecker", "low_rank" or "mean_field".
        rank: of the low-rank guide.
        learning_rate: as in :class:`VariationalModule`, and so are ``particles`` and ``seed``.

    >>> import lightning, torchstatvar as tsv
    >>> module, data = VARModule(lags=1), SeriesDataModule(tsv.data.example_table())
    >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    >>> lightning.Trainer(max_steps=5, enable_model_summary=False, **quiet).fit(module, data)
    >>> module.to_fit(draws=10).settings["info"]["steps"]
    5
    """

    def __init__(
        self,
        lags: int = 4,
        *,
        prior: Any = None,
        guide: str = "kronecker",
        rank: int = DEFAULT_RANK,
        mean: bool = True,
        standardize: bool = True,
        learning_rate: float = DEFAULT_RATE,
        particles: int = 1,
        seed: int = 0,
    ) -> None:
        rates: dict[str, Any] = {"learning_rate": learning_rate, "particles": particles}
        super().__init__(_unbuilt, _unbuilt, seed=seed, **rates)
        check_count("lags", lags)
        check_count("rank", rank)
        check_kind(guide)
        self.prior = Adaptive() if prior is None else prior
        if isinstance(self.prior, type) or not callable(self.prior):
            raise TypeError(f"prior must be an instance of a stationary prior, not {prior!r}.")
        self._form: dict[str, Any] = {"lags": lags, "mean": mean, "standardize": standardize}
        self._arguments: dict[str, Any] = self._form | rates
        self._arguments |= {"guide": guide, "rank": rank, "seed": seed}
        self._tables: list[pd.DataFrame] = []
        self._plateau: dict[str, Any] | None = None

    def _see(self, data: SeriesDataModule) -> None:
        if data.covariates is not None:
            raise ValueError("A VARModule takes no covariates. Use fit(exog=..., method='svi').")
        if data.window is not None and data.overlap < self._form["lags"]:
            raise ValueError(
                f"Windows need overlap >= lags = {self._form['lags']} for an exact likelihood, "
                f"but overlap is {data.overlap}."
            )
        self._build(data.tables, whole=len(data.tables) == 1 and data.window is None, settle=True)

    def _build(self, tables: list[pd.DataFrame], *, whole: bool, settle: bool) -> None:
        if self._tables:
            _check_same(self._tables, tables)
        lags, mean, standardize = self._form.values()
        pooled = tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)
        if not self._tables:
            check_model_size(pooled.shape[1], lags, 0, "svi")
            check_fittable(pooled, lags=lags, allow_wide=True)
        self._scaling = Scaling.of(pooled, pooled.iloc[:, :0], mean=mean, standardize=standardize)
        with isolated(self.seed, self.device):
            centre, scale = torch.tensor(self._scaling.centre), torch.tensor(self._scaling.scale)
            y = (torch.tensor(pooled.to_numpy()) - centre) / scale
            model = GaussianVAR(y, y[:, :0], Spec(self.prior, lags, mean=mean))
            if not self._tables:
                kind, rank = self._arguments["guide"], self._arguments["rank"]
                self.guide = Guide(starts_from_data(model, settle=settle), kind, rank)
        self.model, self._tables = WindowedModel(model, centre, scale, whole=whole), tables

    def _data_dtype(self) -> torch.dtype:
        return torch.float64

    def initialize(self, batch: Any) -> None:
        with isolated(self.seed, self.device):
            super().initialize(batch)

    def loss(self, batch: Any, *, step: int = 0, rank: int = 0) -> Tensor:
        with isolated(self.seed, self.device):
            return super().loss(batch, step=step, rank=rank)

    def get_extra_state(self) -> dict[str, Any]:
        for callback in getattr(self._trainer, "callbacks", ()):
            if isinstance(callback, Plateau) and (callback.history or callback._losses):
                self._plateau = callback.state_dict()
        return super().get_extra_state() | {
            "plateau": self._plateau,
            "tables": [_encode(table) for table in self._tables],
            "whole": getattr(self.model, "whole", None),
            "prior": prior_name(self.prior),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state["prior"] != prior_name(self.prior):
            raise ValueError(
                f"The checkpoint was trained with the prior {state['prior']}, not "
                f"{prior_name(self.prior)}. Pass that one as prior."
            )
        if state["tables"]:
            whole = self.model.whole if self._tables else state["whole"]
            self._build([_decode(table) for table in state["tables"]], whole=whole, settle=False)
        super().set_extra_state(state)
        self._plateau = state["plateau"]

    def to_fit(self, *, draws: int = 1000, member: int = 0) -> "Fit":
        """The ``Fit`` of the guide as it stands. Of a panel, it forecasts the table ``member``."""
        check_count("draws", draws)
        if not self._tables:
            raise ValueError("The module has not been trained, so there is no fit yet.")
        if member not in range(len(self._tables)):
            raise ValueError(f"member must be from 0 to {len(self._tables) - 1}, not {member!r}.")
        self._build(self._tables, whole=self.model.whole, settle=False)  # on the present device
        result = draws_of(self.model.model, self, self.get_extra_state()["plateau"], self.seed)
        settings = self._form | {"method": "svi", "prior": repr(self.prior), "ma_lags": 0}
        settings |= {"chains": 1, "draws": draws, "seed": self.seed, "device": str(self.device)}
        table = self._tables[member]
        return assemble(result, self.model.model, table, table.iloc[:, :0], self._scaling, settings)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = self._arguments


def _check_same(known: list[pd.DataFrame], tables: list[pd.DataFrame]) -> None:
    if len(known) != len(tables) or not all(map(pd.DataFrame.equals, known, tables)):
        raise ValueError("The module was trained on other data. Make a new one for these.")


def _encode(table: pd.DataFrame) -> dict[str, Any]:
    labels = [encode_index(table.index), list(table), table.attrs.get("torchstatvar")]
    return {"values": torch.tensor(table.to_numpy(), device="cpu"), "labels": json.dumps(labels)}


def _decode(record: dict[str, Any]) -> pd.DataFrame:
    index, columns, transforms = json.loads(record["labels"])
    table = pd.DataFrame(record["values"].numpy(force=True), decode_index(index), columns)
    if transforms is not None:
        table.attrs["torchstatvar"] = transforms
    return table
