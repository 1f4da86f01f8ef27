"""The VAR of ``fit`` as a LightningModule, for a ``Trainer`` of your own."""

import dataclasses
import json
from typing import Any

import pandas as pd
import torch

from ..._checks import check_count
from ..._limits import check_counts
from ...data import Labels, Scaling, check_fittable, make_table
from ...formats import checkpoints
from ...maps import Root, check_root
from ...parts import Run, SeriesModel, Spec, check_prior, check_size, isolated
from ...priors import Comparator
from ...results import Fit, assemble
from ..guides import DEFAULT_RANK, Guide, check_kind, starts_from_data
from ._checkpoints import differences, probe
from ._data_module import SeriesDataModule
from ._elbo import Program
from ._engine import DEFAULT_RATE, draws_of
from ._module import VariationalModule
from ._objective import Call
from ._plateau import Plateau
from ._windowed import WindowedModel


def _refuse_known(*known: Any) -> None:
    if any(x is not None for x in known):
        raise ValueError(
            "A VARModule takes no covariates, for which use fit(exog=..., method='svi'), and "
            "takes no context, for which use a DeepStateSpace."
        )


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

    needs_float64 = True
    _plateau: Any = None
    _probe: Any = None
    _predicting: Any = None
    _began_in = checkpoints.VERSION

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
        own = "lags", "guide", "rank", "mean", "standardize", "root"
        self.save_hyperparameters(*own, *training, logger=False)
        self._tables: list[pd.DataFrame] = []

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
        _refuse_known(data.table.covariates, data.table.context)
        if data.window is not None and data.overlap < (lags := self.hparams["lags"]):
            raise ValueError(
                f"Windows need overlap >= lags = {lags} for an exact likelihood, but overlap is "
                f"{data.overlap}."
            )
        self._build(data.tables if stage == "fit" else self._tables or data.tables, settle=True)

    def _build(self, tables: list[pd.DataFrame], *, settle: bool = False) -> Scaling:
        """Make the model of ``tables`` on the present device, and the guide if there is none."""
        known, options = self._tables or tables, self.hparams
        if len(known) != len(tables) or not all(map(pd.DataFrame.equals, known, tables)):
            raise ValueError("The module was trained on other data. Make a new one for these.")
        pooled = tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)
        spec = Spec(self.prior, **{k: v for k, v in options.items() if k in Spec._fields})
        no_exog = pooled.iloc[:, :0]
        if not self._tables:
            check_size(spec, pooled.shape, "svi", draws=0)
            check_fittable(pooled, lags=spec.lags, allow_wide=True)
        scaling = Scaling.of(pooled, no_exog, mean=spec.mean, standardize=options["standardize"])
        with isolated(self.seed, self.device):
            model = checkpoints.as_begun(
                SeriesModel.of(pooled, no_exog, scaling, spec, self.device), self._began_in
            )
            if self.guide is _unbuilt:
                starts = starts_from_data(model, settle=settle)
                self.guide = Guide(starts, options["guide"], options["rank"])
                self._probe = probe(model, self.device)
            self.model = WindowedModel(
                model, *map(model.y.new_tensor, (scaling.centre, scaling.scale))
            )
        self._tables = known
        return scaling

    def _warmed_loss(self, call: Call, kl_share: Any) -> torch.Tensor:
        # The model is no submodule, so it stays behind when Lightning moves the rest to the CPU.
        if self._tables and self.model.centre.device != next(self.parameters()).device:
            self._build(self._tables)
        return super()._warmed_loss(call, kl_share)

    def get_extra_state(self) -> dict[str, Any]:
        for callback in getattr(self._trainer, "callbacks", ()):
            if isinstance(callback, Plateau) and callback.has_run:
                self._plateau = callback.state_dict()
        return super().get_extra_state() | {
            "plateau": self._plateau,
            "tables": [_encode(table) for table in self._tables],
            "prior": checkpoints.prior_name(self.prior),
            "model_probe": self._probe,
            "began_in": self._began_in,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        state = checkpoints.module_state(state)
        saved, name = state["model_probe"], checkpoints.prior_name(self.prior)
        if saved is None and name != state["prior"]:  # without a probe, only the name can tell
            raise ValueError(
                f"The checkpoint was trained with the prior {state['prior']}, not {name}. "
                "Pass that one as prior."
            )
        if state["tables"]:
            if state["began_in"] != self._began_in:
                del self.guide  # which may have been built for other sites
                self.guide, self._began_in = _unbuilt, state["began_in"]
            self._build([_decode(table) for table in state["tables"]])
        if saved and (sites := differences(saved, self.model.model, self.device)):
            raise ValueError(
                f"The checkpoint was trained with the prior {state['prior']}, and this model "
                f"differs from that one in {', '.join(sites)}. Pass the same prior, lags, mean, "
                "standardize and root."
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
        scaling, model, table = self._build(self._tables), self.model.model, self._tables[member]
        result = draws_of(model, self, self.get_extra_state()["plateau"])
        run = Run(chains=1, draws=draws, warmup=None, seed=self.seed, progress=False)
        standardize = self.hparams["standardize"]
        settings = result.spec.settings("svi", run, self.device, standardize=standardize)
        return assemble(result, model, table, table.iloc[:, :0], scaling, settings)

    def on_predict_start(self) -> None:
        self._predicting = self.to_fit(draws=self.samples)  # the same draws for every batch

    def on_predict_end(self) -> None:
        self._predicting = None

    def _forecaster(self) -> Program:
        def forecast(series: Any, steps: int, *known: Any, **_: Any) -> list[Any]:
            _refuse_known(*known)
            tables = make_table(series, like=self.column_names).series
            fits = (dataclasses.replace(self._predicting, data=table) for table in tables)
            return [fit.forecast(steps, seed=self.seed) for fit in fits]

        return forecast


def _encode(table: pd.DataFrame) -> dict[str, Any]:
    labels = Labels.of(table)
    return {"values": torch.tensor(table.to_numpy(), device="cpu"), "labels": json.dumps(labels)}


def _decode(record: dict[str, Any]) -> pd.DataFrame:
    return Labels(*json.loads(record["labels"])).frame(record["values"].numpy(force=True))
