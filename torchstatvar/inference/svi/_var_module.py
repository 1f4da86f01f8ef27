"""The VAR of ``fit`` as a LightningModule, for a ``Trainer`` of your own."""

import dataclasses
import json
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ..._checks import check_count
from ..._limits import check_counts
from ...data import Labels, Scaling, check_fittable, make_table
from ...maps import Root, check_root
from ...parts import Model, Run, SeriesModel, Spec, check_prior, choose_model, isolated, settings_of
from ...parts.var import GaussianVAR, WindowedModel
from ...priors import Comparator
from ...results import Fit, assemble
from ..guides import DEFAULT_RANK, Guide, check_kind, starts_from_data
from ._checkpoints import CHECKPOINT_VERSION, as_begun, format_begun_in
from ._data_module import SeriesDataModule
from ._engine import DEFAULT_RATE, draws_of
from ._format_1 import prior_name
from ._module import VariationalModule
from ._plateau import Plateau
from ._probe import differences, probe

_NO_COVARIATES = "A VARModule takes no covariates. Use fit(exog=..., method='svi')."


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
        prior: a stationary prior, as in :func:`torchstatvar.fit`; by default ``Adaptive()``.
        guide: "kronecker", "low_rank" or "mean_field".
        rank: of the low-rank guide.
        mean: whether the mean is a parameter.
        standardize: whether to fit each series in units of its sample sd.
        root: as in :func:`~torchstatvar.to_var`.
        learning_rate: Adam's, at the start. :class:`Plateau` lowers it.
        particles: draws from the guide in each step, on each rank.
        seed: repeats the run.
        horizon: the rows that ``trainer.predict`` forecasts.
        samples: the paths that it draws.

    >>> import lightning, torchstatvar as tsv
    >>> module, data = VARModule(lags=1), SeriesDataModule(tsv.data.example_table())
    >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    >>> quiet |= dict(enable_model_summary=False)
    >>> lightning.Trainer(accelerator="cpu", max_steps=5, **quiet).fit(module, data)
    >>> module.to_fit(draws=10).settings["info"]["steps"]
    5
    """

    needs_full_precision = True

    def __init__(
        self,
        lags: int = 4,
        *,
        prior: Any = None,
        guide: str = "kronecker",
        rank: int = DEFAULT_RANK,
        mean: bool = True,
        standardize: bool = True,
        root: Root = "symmetric",
        learning_rate: float = DEFAULT_RATE,
        particles: int = 1,
        seed: int = 0,
        horizon: int = 1,
        samples: int = 1000,
    ) -> None:
        training: dict[str, Any] = {"learning_rate": learning_rate, "particles": particles}
        training |= {"seed": seed, "horizon": horizon, "samples": samples}
        super().__init__(_unbuilt, _unbuilt, **training)
        check_count("lags", lags)
        check_count("rank", rank)
        check_counts(rank=rank)
        check_kind(guide)
        check_root(root)
        self.prior = check_prior(prior)
        if isinstance(self.prior, Comparator):
            raise TypeError(f"prior must be an instance of a stationary prior, not {prior!r}.")
        self._arguments: dict[str, Any] = {"lags": lags, "guide": guide, "rank": rank}
        self._arguments |= {"mean": mean, "standardize": standardize, "root": root} | training
        self._tables: list[pd.DataFrame] = []
        self._plateau: dict[str, Any] | None = None
        self._probe: dict[str, Any] | None = None
        self._predicting: Fit | None = None
        self._began_in = CHECKPOINT_VERSION

    def __setstate__(self, state: dict[str, Any]) -> None:
        began_in = format_begun_in({"as_released": state.get("_as_released", True)})
        super().__setstate__({"_began_in": began_in} | state)

    @property
    def column_names(self) -> dict[str, list[str]]:
        """The series that it was built on, in the order of its tensors."""
        return {"data": list(self._tables[0])} if self._tables else {}

    def start_from(self, data: SeriesDataModule, *, stage: str = "fit") -> None:
        """Build the model and guide. Once built, it may be evaluated on other rows.

        Args:
            data: the series.
            stage: Lightning's. In "fit", a module that is built refuses other data.
        """
        if data.covariates is not None:
            raise ValueError(_NO_COVARIATES)
        if data.window is not None and data.overlap < self._spec.lags:
            raise ValueError(
                f"Windows need overlap >= lags = {self._spec.lags} for an exact likelihood, "
                f"but overlap is {data.overlap}."
            )
        if stage == "fit" or not self._tables:
            self._take(data.tables)
        self._build(settle=True)

    def _take(self, tables: list[pd.DataFrame]) -> None:
        """Make these the module's data, unless it has others."""
        if self._tables:
            _check_same(self._tables, tables)
            return
        pooled = _pooled(tables)
        self._kind_for(pooled).check_size(pooled.shape, self._spec, "svi", draws=0)
        check_fittable(pooled, lags=self._spec.lags, allow_wide=True)
        self._tables = tables

    @property
    def _spec(self) -> Spec:
        given = {k: v for k, v in self._arguments.items() if k in Spec._fields}
        return Spec(self.prior, **given)

    def _kind_for(self, table: pd.DataFrame) -> type[SeriesModel]:
        return choose_model(self._spec.features(table, exog=False))

    def _build(self, *, settle: bool) -> None:
        """Make the model on the present device, and the guide if there is none."""
        mean, standardize = self._spec.mean, self._arguments["standardize"]
        pooled = _pooled(self._tables)
        self._scaling = Scaling.of(pooled, pooled.iloc[:, :0], mean=mean, standardize=standardize)
        with isolated(self.seed, self.device):
            centre, scale = torch.tensor(self._scaling.centre), torch.tensor(self._scaling.scale)
            model: Model = self._kind_for(pooled).of(
                pooled, pooled.iloc[:, :0], self._scaling, self._spec
            )
            model = as_begun(model, self._began_in)
            assert isinstance(model, GaussianVAR)
            if not isinstance(self.guide, Guide):
                kind, rank = self._arguments["guide"], self._arguments["rank"]
                self.guide = Guide(starts_from_data(model, settle=settle), kind, rank)
                self._probe = probe(model, self.device)
        self.model = WindowedModel(model, centre, scale)

    def _data_dtype(self) -> torch.dtype:
        return torch.float64

    def initialize(self, batch: Any) -> None:
        """As :meth:`VariationalModule.initialize`, in float64.

        Args:
            batch: any one, as a loader gives it.
        """
        with isolated(self.seed, self.device):
            super().initialize(batch)

    def loss(self, batch: Any, *, step: int = 0, rank: int = 0) -> Tensor:
        """As :meth:`VariationalModule.loss`, in float64.

        Args:
            batch: as a loader gives it.
            step: counted from zero.
            rank: of the process.

        Returns:
            Minus the ELBO, a scalar.
        """
        with isolated(self.seed, self.device):
            return super().loss(batch, step=step, rank=rank)

    def get_extra_state(self) -> dict[str, Any]:
        for callback in getattr(self._trainer, "callbacks", ()):
            if isinstance(callback, Plateau) and callback.has_run:
                self._plateau = callback.state_dict()
        return super().get_extra_state() | {
            "plateau": self._plateau,
            "tables": [_encode(table) for table in self._tables],
            "prior": prior_name(self.prior),
            "model_probe": self._probe,
            "began_in": self._began_in,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        # Format 1, and a module that has seen no data, know the prior only by its name.
        saved, name = state.get("model_probe"), state["prior"]
        if saved is None and name != prior_name(self.prior):
            raise ValueError(
                f"The checkpoint was trained with the prior {name}, not {prior_name(self.prior)}. "
                "Pass that one as prior."
            )
        if state["tables"]:
            began_in = 1 if saved is None else format_begun_in(state)
            if began_in != self._began_in:
                del self.guide  # which may have been built for other sites
                self.guide, self._began_in = _unbuilt, began_in
            self._take([_decode(table) for table in state["tables"]])
            self._build(settle=False)
        if saved is not None and (sites := differences(saved, self.model.model, self.device)):
            raise ValueError(
                f"The checkpoint was trained with the prior {name}, and this model differs from "
                f"that one in {', '.join(sites)}. Pass the same prior, lags, mean, standardize "
                "and root."
            )
        super().set_extra_state(state)
        self._plateau = state["plateau"]

    def to_fit(self, *, draws: int = 1000, member: int = 0) -> Fit:
        """The ``Fit`` of the guide as it stands.

        Args:
            draws: how many the posterior has.
            member: of a panel, the position of the table that the fit forecasts.

        Returns:
            A ``Fit`` of one chain.
        """
        check_count("draws", draws)
        if not self._tables:
            raise ValueError("The module has not been trained, so there is no fit yet.")
        if member not in range(len(self._tables)):
            raise ValueError(f"member must be from 0 to {len(self._tables) - 1}, not {member!r}.")
        self._build(settle=False)
        result = draws_of(self.model.model, self, self.get_extra_state()["plateau"], self.seed)
        run = Run(chains=1, draws=draws, warmup=None, seed=self.seed, progress=False)
        standardize = self._arguments["standardize"]
        settings = settings_of(result.spec, "svi", run, self.device, standardize=standardize)
        table = self._tables[member]
        return assemble(result, self.model.model, table, table.iloc[:, :0], self._scaling, settings)

    def _can_forecast(self) -> bool:
        return True

    def on_predict_start(self) -> None:
        self._predicting = self.to_fit(draws=self.samples)  # the same draws for every batch

    def on_predict_end(self) -> None:
        self._predicting = None

    def _forecast(self, series: Any, *known: Any) -> list[Any]:
        if known:
            raise ValueError(_NO_COVARIATES)
        fit = self._predicting or self.to_fit(draws=self.samples)
        tables = make_table(series, like=self.column_names).series
        return [
            dataclasses.replace(fit, data=x).forecast(self.horizon, seed=self.seed) for x in tables
        ]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = self._arguments


def _pooled(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)


def _check_same(known: list[pd.DataFrame], tables: list[pd.DataFrame]) -> None:
    if len(known) != len(tables) or not all(map(pd.DataFrame.equals, known, tables)):
        raise ValueError("The module was trained on other data. Make a new one for these.")


def _encode(table: pd.DataFrame) -> dict[str, Any]:
    labels = Labels.of(table)
    return {"values": torch.tensor(table.to_numpy(), device="cpu"), "labels": json.dumps(labels)}


def _decode(record: dict[str, Any]) -> pd.DataFrame:
    return Labels(*json.loads(record["labels"])).frame(record["values"].numpy(force=True))
