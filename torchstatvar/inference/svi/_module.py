"""Any Pyro model and guide as a LightningModule."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any, Self

import lightning
import pyro
import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.model_helpers import _restricted_classmethod
from pyro.infer import ELBO
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor, nn

from ..._checks import check_count
from ..._device import reads_freely, rough_products
from ..._limits import check_counts
from ..guides import Guide
from ._batches import (
    Forecasts,
    all_arguments,
    arguments_of,
    count_in,
    loader_of,
    members_ending_in,
    size_of,
)
from ._checkpoints import CHECKPOINT_VERSION, RECORD, check_intact, checkpoint_record
from ._data_module import SeriesDataModule
from ._elbo import PLATE, PathwiseELBO, Program, Weigh, apart, draw_sites, owner_of, seeded, traces
from ._probe import differences, probe
from ._skipping import SkippingModule
from ._trainer_settings import PrepareFirst, check_averaging, check_float64, keep_full_precision
from ._warmup import Temper, check_warmable, latest, usual_warmup, warn_if_collapsed

_BETAS = (0.8, 0.95)  # short memories, since the gradients' scale changes as the guide narrows
_CPU = torch.device("cpu")


class VariationalModule(SkippingModule):
    """Maximises the ELBO of ``model`` and ``guide`` with Adam, under a Lightning ``Trainer``.

    A batch is a tensor or a tuple of the arguments of both, or, as :class:`SeriesDataModule` gives
    it, a dict of "args", "kwargs" and a "weight": all sequences over those in the batch. The weight
    scales every site in ``pyro.plate("sequences", ...)``, or, without that plate, every observed
    site. The loss, logged as "loss", is then an unbiased estimate of minus the ELBO on each rank.
    The batches of a plain ``DataLoader`` are weighted too, if the model has that plate.

    "val_loss" and "test_loss" are minus the ELBO of all the held-out data, however they are
    batched. ``trainer.predict`` gives, for each batch, a list with a ``Forecast`` of each sequence
    if the model can forecast, and otherwise a dict of draws of the model's sites.

    The noise depends only on ``seed``, the rank and the step, so a resumed run repeats an unbroken
    one. A step whose loss or gradient is not finite on any rank is skipped on all, and counted in
    ``skipped``. Every parameter, even of a ``pyro.param`` statement, lives in this module, and
    Pyro's global store is left alone.

    A deep model's sequences are taken in groups of like lengths, so that padding costs little, and
    training ends with a ``ConvergenceWarning`` if its latent path has collapsed.

    Args:
        model: a Pyro model: a function, an ``nn.Module`` or a ``PyroModule``.
        guide: its guide, likewise, or an autoguide. By default, ``model.guide``.
        learning_rate: Adam's, at the start. :class:`Plateau` lowers it.
        particles: draws from the guide in each step, on each rank.
        seed: of the noise, and of parameters that the first call creates.
        elbo: another estimator than ``Trace_ELBO``; it overrides ``particles``.
        horizon: the rows that ``trainer.predict`` forecasts.
        samples: the draws that it makes.
        kl_warmup: the steps over which the weight of the KL term, that of the latent sites in the
            plate "sequences", rises from zero to one. It acts on the gradient alone, so the loss
            is still minus the ELBO. By default there is none, but for an untrained deep model
            with networks or observations of your own, or of choices: a third of the run,
            and at most 1,000 steps.

    >>> import pyro.distributions as dist
    >>> from pyro.infer.autoguide import AutoNormal
    >>> def model(y):
    ...     level = pyro.sample("level", dist.Normal(0.0, 10.0))
    ...     pyro.sample("y", dist.Normal(level, 1.0).expand(y.shape).to_event(), obs=y)
    >>> module = VariationalModule(model, AutoNormal(model), learning_rate=0.1)
    >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    >>> quiet |= dict(enable_model_summary=False)
    >>> trainer = lightning.Trainer(accelerator="cpu", max_steps=200, **quiet)
    >>> trainer.fit(module, torch.utils.data.DataLoader(torch.full((100,), 3.0), 20))
    >>> round(module.guide.median()["level"].item())
    3
    """

    logs_steps = True  # logging is a quarter of a small model's step, so ``fit`` may skip it
    needs_full_precision = False
    horizon, samples = 1, 1000
    _scales_itself = False
    _plain_weight = 1.0
    kl_warmup: int | None = 0
    _recent: tuple[Any, ...] = ()

    def __init__(
        self,
        model: nn.Module | Program,
        guide: nn.Module | Program | None = None,
        *,
        learning_rate: float = 0.01,
        particles: int = 1,
        seed: int = 0,
        elbo: ELBO | None = None,
        horizon: int = 1,
        samples: int = 1000,
        kl_warmup: int | None = None,
    ) -> None:
        super().__init__()
        check_count("kl_warmup", 0 if kl_warmup is None else kl_warmup, 0)
        check_count("particles", particles)
        check_counts(particles=particles)
        check_count("horizon", horizon)
        check_count("samples", samples)
        check_count("seed", seed, 0)
        if isinstance(learning_rate, str) or not 0 < learning_rate < float("inf"):
            raise ValueError(f"learning_rate must be a positive number, not {learning_rate!r}.")
        guide = getattr(model, "guide", None) if guide is None else guide
        if not (callable(model) and callable(guide)):
            raise TypeError(
                "model and guide must be callable. Pass a guide, such as AutoNormal(model), or "
                "give the model a method named guide."
            )
        self.model: Any = model
        self.guide: Any = guide
        # A bound method's parameters are those of its owner.
        owners = [getattr(program, "__self__", None) for program in (model, guide)]
        self.owners = nn.ModuleList(
            {id(x): x for x in owners if isinstance(x, nn.Module) and x is not model}.values()
        )
        self.params = nn.ParameterDict()
        self.learning_rate, self.seed = learning_rate, seed
        self.elbo = elbo or PathwiseELBO(num_particles=particles)
        self.horizon, self.samples, self.kl_warmup = horizon, samples, kl_warmup
        self._store: dict[str, tuple[str, Any]] = {}
        self._example: Any = None
        self._plated = False

    def initialize(self, batch: Any) -> None:
        """Run model and guide once, to create their parameters. A ``Trainer`` does so itself.

        Args:
            batch: any one, as a loader gives it.
        """
        if self._example is not None:
            return
        args, kwargs, _ = self._unpack(move_data_to_device(batch, self.device))
        with seeded(self.device, self.seed), pyro.get_param_store().scope() as state:
            trace, drawn = traces(self.model, self.guide, args, kwargs)
        pyro.util.check_model_guide_match(
            prune_subsample_sites(trace), prune_subsample_sites(drawn)
        )
        if self.kl_warmup:
            check_warmable(drawn)
        self._plated = PLATE in trace
        scales = (torch.as_tensor(site.get("scale", 1)) for site in trace.nodes.values())
        self._scales_itself = any((scale != 1).any() for scale in scales)
        own = {id(x) for x in self.parameters()}
        for name, x in state["params"].items():
            if id(x) not in own:
                key = name.replace(".", "/") + "/"  # no dot, and never the name of a method
                self.params[key] = x if isinstance(x, nn.Parameter) else nn.Parameter(x.detach())
                self._store[name] = key, state["constraints"][name]
        self._example = batch

    @contextlib.contextmanager
    def param_store(self) -> Iterator[None]:
        """A context in which Pyro's store holds just this module's ``pyro.param`` values.

        Yields:
            Nothing.
        """
        params = {name: self.params[key] for name, (key, _) in self._store.items()}
        supports = {name: support for name, (_, support) in self._store.items()}
        with pyro.get_param_store().scope({"params": params, "constraints": supports}):  # type: ignore[typeddict-item]
            yield

    def loss(self, batch: Any, *, step: int = 0, rank: int = 0) -> Tensor:
        """Minus the ELBO, with the noise that ``rank`` has at ``step``.

        Args:
            batch: as a loader gives it.
            step: counted from zero. It also sets how far the KL term's warm-up has gone.
            rank: of the process.

        Returns:
            A scalar.
        """
        self.initialize(batch)
        args, kwargs, weight = self._unpack(batch)
        deep = self._deep_model()
        objective = self.elbo
        if isinstance(objective, PathwiseELBO) and not reads_freely(self.device):
            objective = objective.in_one_batch(owner_of(self.model), self.guide)
        with self._in_step(step, rank), self.param_store():
            groups = [args] if deep is None or kwargs else deep._without_padding(*args)
            # Each group stands for its part of the batch, and has an equal share of the prior.
            programs = self._weighted(weight * len(groups), step)
            losses = [objective.differentiable_loss(*programs, *x, **kwargs) for x in groups]  # type: ignore[attr-defined]
        return losses[0] if len(losses) == 1 else torch.stack(losses).mean()

    def _deep_model(self) -> Any:
        """The model, if it is a deep one that is trained with its own program and guide."""
        model = owner_of(self.model)
        plain = getattr(model, "_is_plain", False) and owner_of(self.guide) is model
        return model if plain else None

    def _weighted(self, weight: float, step: int) -> tuple[Program, Program]:
        handlers: list[Any] = [Weigh(weight, plated=self._plated)] if weight != 1 else []
        if step + 1 < (self.kl_warmup or 0):
            handlers.append(Temper((step + 1) / (self.kl_warmup or 1)))
        model, guide = apart(self.model), apart(self.guide)
        for handler in handlers:
            model = handler(model)
            if not isinstance(guide, Guide):  # which has only sites that all sequences share
                guide = handler(guide)
        return model, guide

    @contextlib.contextmanager
    def _in_step(self, step: int, rank: int) -> Iterator[None]:
        # Validation has run once; here a value out of range is a step to skip, not an error.
        with seeded(self.device, self.seed, rank, step + 1), pyro.validation_enabled(False):
            yield

    def configure_callbacks(self) -> list[lightning.Callback]:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        # What this hook returns would come last.
        callbacks[:] = [PrepareFirst(), *(x for x in callbacks if not isinstance(x, PrepareFirst))]
        return []

    def setup(self, stage: str) -> None:
        if not any(isinstance(x, PrepareFirst) for x in self.trainer.callbacks):  # type: ignore[attr-defined]
            self.prepare(stage)  # a subclass has callbacks of its own

    def prepare(self, stage: str) -> None:
        """Create every parameter, before an optimiser or a callback looks for them.

        Args:
            stage: Lightning's: "fit", "validate", "test" or "predict".
        """
        trainer, model = self.trainer, owner_of(self.model)
        exact = self.needs_full_precision or isinstance(self.guide, Guide)
        if exact := exact or getattr(model, "needs_full_precision", False):
            check_float64(trainer)
        self.to(trainer.strategy.root_device)
        data = getattr(trainer, "datamodule", None)
        if isinstance(data, SeriesDataModule):
            self.start_from(data, stage=stage)
            if data.table.context is not None and isinstance(self.guide, Guide):
                raise ValueError("A VAR takes no context: leave it out, or use a DeepStateSpace.")
        elif stage == "fit" and self._awaits_data():
            with seeded(self.device, self.seed):
                model.initialize(*all_arguments(loader_of(trainer, stage)))
        if exact:
            keep_full_precision(trainer)
        if isinstance(self.guide, Guide) and stage == "fit":
            check_averaging(trainer)
        if isinstance(data, SeriesDataModule):
            self.initialize(data.batch(0))
        elif self._example is None and stage != "predict":
            self.initialize(next(iter(loader_of(trainer, stage))))

    def start_from(self, data: SeriesDataModule, *, stage: str = "fit") -> None:
        """Let a model that starts from the data, as the deep one does, see all of them.

        Args:
            data: the series to train on.
            stage: Lightning's: "fit", "validate", "test" or "predict".
        """
        if self._awaits_data():
            with seeded(self.device, self.seed):
                owner_of(self.model).initialize(*data._members())

    def _awaits_data(self) -> bool:
        model = owner_of(self.model)
        return hasattr(model, "initialize") and not getattr(model, "initialized", True)

    def _data_dtype(self) -> torch.dtype:
        model = owner_of(self.model)
        own = model.parameters() if isinstance(model, nn.Module) else ()
        return next((x.dtype for x in own if x.is_floating_point()), torch.get_default_dtype())

    def _unpack(self, batch: Any) -> tuple[tuple[Any, ...], dict[str, Any], float]:
        args = arguments_of(batch)
        if not isinstance(batch, Mapping):
            return args, {}, self._plain_weight
        args = tuple(
            x.to(self._data_dtype()) if isinstance(x, Tensor) and x.is_floating_point() else x
            for x in args
        )
        return args, batch.get("kwargs", {}), float(batch.get("weight", 1))

    def _loss_among(self, loader: Any, batch: Any, *, step: int, rank: int) -> Tensor:
        """``loss``, in which even a plain batch stands for all of its ``loader``, if given."""
        if not self._scales_itself and (total := size_of(loader)):
            self._plain_weight = total / count_in(batch)
        try:
            return self.loss(batch, step=step, rank=rank)
        finally:
            self._plain_weight = 1.0

    def configure_optimizers(self) -> Any:
        framed = isinstance(self.guide, Guide)
        groups = self.guide.parameter_groups(self.learning_rate) if framed else []
        grouped = {id(x) for group in groups for x in group["params"]}
        if others := [x for x in self.parameters() if id(x) not in grouped]:
            groups.append({"params": others})
        if not groups:
            raise ValueError("Neither the model nor the guide has a parameter to train.")
        # A fused optimiser unscales its own gradients, too late for them to be checked or clipped.
        mixed = isinstance(getattr(self._trainer, "precision_plugin", None), MixedPrecision)
        return torch.optim.Adam(groups, self.learning_rate, _BETAS, fused=not mixed)

    def on_train_start(self) -> None:
        if self.kl_warmup is None:  # and no checkpoint has set it
            wanted = (deep := self._deep_model()) is not None and deep._wants_warmup()
            self.kl_warmup = usual_warmup(self.trainer.estimated_stepping_batches) if wanted else 0

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if (deep := self._deep_model()) is not None:
            self._recent, deep._untrained = latest(batch, self._recent), False
        if isinstance(self.guide, Guide) and self.steps % self.guide.tuning.rebase_every == 0:
            self.guide.rebase()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        self.steps += 1
        loader = self.trainer.train_dataloader if self._plated else None
        at = {"step": self.steps - 1, "rank": self.global_rank}
        with rough_products():
            loss = self._guarded(functools.partial(self._loss_among, loader, batch, **at))
        if not reads_freely(self.device) or loss.isfinite():
            if self.logs_steps:
                self.log("loss", loss.detach(), prog_bar=True, batch_size=1)
            else:  # where callbacks look for it
                self.trainer.callback_metrics["loss"] = loss.detach()
        return loss

    def on_train_end(self) -> None:
        super().on_train_end()
        self._realign()
        recent, self._recent = self._recent, ()
        if recent and self.trainer.is_global_zero:
            with seeded(self.device, self.seed):
                calls = [self._unpack(batch)[:2] for batch in recent]
                warn_if_collapsed(self._deep_model(), calls, self.steps, self.kl_warmup or 0)

    def _realign(self) -> None:
        """Weight averaging has, by the time of these hooks, put its average in place."""
        if isinstance(self.guide, Guide):
            self.guide.realign()

    on_validation_epoch_start = on_test_epoch_start = _realign

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("val_loss", batch, batch_idx, self.trainer.val_dataloaders, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("test_loss", batch, batch_idx, self.trainer.test_dataloaders, dataloader_idx)

    def _evaluate(self, name: str, batch: Any, batch_idx: int, loaders: Any, which: int) -> None:
        """Each batch stands for all, so their mean by size counts every term of the ELBO once."""
        loader = loaders[which] if isinstance(loaders, list | tuple) else loaders
        # A Guide has only sites that all batches share, so all should see the same draw.
        step, rank = (0, 0) if isinstance(self.guide, Guide) else (batch_idx, self.global_rank)
        loss = self._loss_among(loader, batch, step=step, rank=rank)
        self.log(name, loss, prog_bar=True, sync_dist=True, batch_size=count_in(batch))

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        args, kwargs, _ = self._unpack(batch)
        with seeded(self.device, self.seed, self.global_rank, batch_idx):
            if not self._can_forecast():
                self.initialize(batch)
                with self.param_store():
                    return draw_sites(self.model, self.guide, self.samples, args, kwargs)
            if isinstance(data := getattr(self.trainer, "datamodule", None), SeriesDataModule):
                args = members_ending_in(data, batch, batch_idx)
            return Forecasts(self._forecast(*args) if len(args[0]) else [])

    def _can_forecast(self) -> bool:
        return hasattr(owner_of(self.model), "forecast")

    def _forecast(self, series: Any, *known: Any) -> list[Any]:
        """A forecast of each of ``series``, a list of tables or a ``(batch, time, m)`` tensor."""
        forecast = owner_of(self.model).forecast
        made = forecast(series, self.horizon, *known, samples=self.samples, seed=None)
        return made if isinstance(made, list) else [made]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault(RECORD, {})["format"] = CHECKPOINT_VERSION
        if "averaging_state" in checkpoint:  # the averaged copy knows nothing of the run
            checkpoint["state_dict"]["_extra_state"] = self.get_extra_state()

    @_restricted_classmethod  # as Lightning's is, so that a call on an instance is refused
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:  # type: ignore[override]
        """Build the module from a checkpoint, as Lightning does, unless the file is damaged.

        Args:
            checkpoint_path: its path or URL, or an open file.
            *args: those of Lightning's method.
            **kwargs: those too, and any argument of the module that the checkpoint does not hold.

        Returns:
            The module, with its trained parameters.
        """
        check_intact(checkpoint_path)
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        path = getattr(self._trainer, "ckpt_path", None)
        if path is not None and get_filesystem(path).isfile(path):  # a sharded one is a folder
            check_intact(path)
        checkpoint_record(checkpoint)

    def get_extra_state(self) -> dict[str, Any]:
        # Only the state dict comes back from the processes that Lightning spawns or forks.
        self.count_skipped()
        state = {"steps": self.steps, "skipped": self.skipped, "example": self._example}
        state["kl_warmup"] = self.kl_warmup
        if isinstance(self.guide, Guide):
            state["guide"] = self.guide.layout()
        if (prior := getattr(owner_of(self.model), "sample_prior", None)) is not None:
            state["prior_probe"] = probe(prior, _CPU)
        return state

    def set_extra_state(self, state: dict[str, Any]) -> None:
        prior = getattr(owner_of(self.model), "sample_prior", None)
        saved = state.get("prior_probe")
        if prior is not None and saved and (sites := differences(saved, prior, _CPU)):
            raise ValueError(
                f"The checkpoint was trained with another prior (it differs in "
                f"{', '.join(sites)}). Build the model with that one."
            )
        self.steps, self.skipped = state["steps"], state["skipped"]
        if self.kl_warmup is None:  # a run goes on as it began, and format 1 had no warm-up
            self.kl_warmup = state.get("kl_warmup", 0)
        # torch loads the submodules next, so they must exist, and be as they were saved.
        if isinstance(self.guide, Guide):
            self.guide.adopt_layout(state.get("guide", {}))
        if state["example"] is not None:
            self.initialize(state["example"])
