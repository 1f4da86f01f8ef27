"""Any Pyro model and guide as a LightningModule."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import lightning
import numpy as np
import pyro
import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.model_helpers import _restricted_classmethod
from pyro.infer import ELBO
from torch import Tensor, nn

from ..._checks import check_count, check_positive
from ..._device import deferred_checks, float32_products, needs_no_sync
from ..._errors import DomainError
from ..._limits import check_counts
from ...formats import checkpoints
from ..guides import Guide
from ._checkpoints import RECORD, check_intact, checkpoint_record
from ._data_module import SeriesDataModule
from ._elbo import PLATE, PathwiseELBO, Program, Weigh, is_local, owner_of
from ._lightning import (
    Forecasts,
    PrepareFirst,
    all_arguments,
    arguments_of,
    indices_of,
    loader_of,
    require_float64,
)
from ._objective import Call, GuideObjective, Objective
from ._static import ModuleStep, is_finite

READ_EVERY = 10  # steps between looks at a device's flags, each of which empties its queue
_BETAS = (0.8, 0.95)  # short memories, since the gradients' scale changes as the guide narrows
_RECENT = 4  # batches by which an objective may judge the end of a run


class VariationalModule(lightning.LightningModule):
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

    After the first hundred, steps are traced once and replayed, as machine code or a CUDA graph.

    A deep model's sequences are taken in groups of like lengths, so that padding costs little, and
    training ends with a ``ConvergenceWarning`` if its latent path has collapsed.

    Attributes:
        steps: how many were taken.
        skipped: how many of those were skipped. On a GPU the count lags by up to ten steps.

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

    steps = skipped = skipped_in_a_row = 0
    failed: Tensor  # whether the latest step was skipped, on the device
    last_error: str | None = None  # why, if it raised an error
    logs_steps = True  # logging is a quarter of a small model's step, so ``fit`` may skip it
    optimization: Any = None  # what ``configure_optimizers`` is to return in place of Adam
    needs_float64 = False
    _example: Any = None
    _static: Any = None  # while it trains
    _refusal: ValueError | None = None
    _plated = _scales_itself = False
    _recent: tuple[Call, ...] = ()
    _unread: tuple[Tensor, ...] = ()
    _unexplained: tuple[Callable[[], Tensor], ...] = ()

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
        check_positive("learning_rate", learning_rate)
        guide = getattr(model, "guide", None) if guide is None else guide
        if not (callable(model) and callable(guide)):
            raise TypeError(
                "model and guide must be callable. Pass a guide, such as AutoNormal(model), or "
                "give the model a method named guide."
            )
        self.model: Any = model
        self.guide: Any = guide
        # A bound method's parameters are those of its owner.
        owners = (getattr(program, "__self__", model) for program in (model, guide))
        self.owners = nn.ModuleList(
            {x: x for x in owners if isinstance(x, nn.Module) and x is not model}
        )
        self.params = nn.ParameterDict()
        self.learning_rate, self.seed = learning_rate, seed
        self.elbo = elbo or PathwiseELBO(num_particles=particles)
        self.horizon, self.samples, self.kl_warmup = horizon, samples, kl_warmup
        self._store: dict[str, tuple[str, Any]] = {}

    @property
    def _objective(self) -> Objective:
        if isinstance(self.guide, Guide):
            return GuideObjective(self)
        return getattr(owner_of(self.model), "variational_objective", Objective)(self)

    def _seeded(self, *key: int) -> contextlib.AbstractContextManager[None]:
        """Random numbers that depend on the seed and ``key`` alone, and leave the caller's."""
        return self._objective.seeded(self._seed_of(*key), self.device)

    def _seed_of(self, *key: int) -> int:
        return np.random.SeedSequence([self.seed, *key]).generate_state(1).item()

    def _unpack(self, batch: Any, loader: Any = None) -> Call:
        """What ``batch`` asks for. Even a plain one stands for all of its ``loader``, if given."""
        refusal, self._refusal = self._refusal, None
        if refusal:
            raise refusal
        if isinstance(batch, Call):
            return batch
        call = Call(arguments_of(batch), {}, 1.0)
        if isinstance(batch, Mapping):
            dtype = self._objective.dtype
            args = [
                x.to(dtype) if isinstance(x, Tensor) and x.is_floating_point() else x
                for x in call.args
            ]
            return Call(args, batch.get("kwargs", {}), float(batch.get("weight", 1)))
        if self._scales_itself or (indices := indices_of(loader)) is None:
            return call
        return call._replace(weight=len(indices) / call.count)

    # Setting up

    def configure_callbacks(self) -> list[lightning.Callback]:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        # What this hook returns would come last.
        callbacks[:] = [PrepareFirst(), *(x for x in callbacks if not isinstance(x, PrepareFirst))]
        return []

    def setup(self, stage: str) -> None:
        if PrepareFirst not in map(type, self.trainer.callbacks):  # type: ignore[attr-defined]
            self.prepare(stage)  # a subclass has callbacks of its own

    def prepare(self, stage: str) -> None:
        """Create every parameter, before an optimiser or a callback looks for them.

        Args:
            stage: Lightning's: "fit", "validate", "test" or "predict".
        """
        trainer, objective = self.trainer, self._objective
        if self.needs_float64 or objective.needs_float64:
            require_float64(trainer)
        self.to(trainer.strategy.root_device)
        data = getattr(trainer, "datamodule", None)
        try:
            if isinstance(data, SeriesDataModule):
                self.start_from(data, stage=stage)
                return self.initialize(data.batch(0))
            if stage == "fit" and objective.awaits_data:
                with self._seeded():
                    objective.start(*all_arguments(loader_of(trainer, stage)))
        except ValueError as error:
            if not self._objective.awaits_data:
                raise
            # Lightning may yet load a checkpoint, which needs no start. If not, a step raises this.
            self._refusal = error
            return
        if self._example is None and stage != "predict":
            self.initialize(next(iter(loader_of(trainer, stage))))

    def start_from(self, data: SeriesDataModule, *, stage: str = "fit") -> None:
        """Let a model that starts from the data, as the deep one does, see all of them.

        Args:
            data: the series to train on.
            stage: Lightning's: "fit", "validate", "test" or "predict".
        """
        if self._objective.awaits_data:
            with self._seeded():
                self._objective.start(data.table)

    def initialize(self, batch: Any) -> None:
        """Run model and guide once, to create their parameters. A ``Trainer`` does so itself.

        Args:
            batch: any one, as a loader gives it.
        """
        if self._example is not None:
            return
        call = self._unpack(move_data_to_device(batch, self.device))
        with self._seeded(), pyro.get_param_store().scope() as state:
            trace, drawn = self._objective.traces(call)
        pyro.util.check_model_guide_match(trace, drawn)
        pathwise = [x["fn"].has_rsample for _, x in drawn.iter_stochastic_nodes() if is_local(x)]
        if self.kl_warmup and not (pathwise and all(pathwise)):
            raise ValueError(
                f"kl_warmup weights the latent sites in pyro.plate({PLATE!r}, ...), so the guide "
                "needs some there, and all of them must have rsample. Leave kl_warmup out."
            )
        sites = [x for x in trace.nodes.values() if x["type"] == "sample"]
        self._plated = any(map(is_local, sites))
        self._scales_itself = any((torch.as_tensor(x["scale"]) != 1).any() for x in sites)
        own = set(self.parameters())
        for name, x in state["params"].items():
            if x not in own:
                key = name.replace(".", "/") + "/"  # no dot, and never the name of a method
                self.params[key] = x if isinstance(x, nn.Parameter) else nn.Parameter(x.detach())
                self._store[name] = key, state["constraints"][name]
        # A checkpoint keeps it, and must hold only plain values.
        self._example = batch._asdict() if isinstance(batch, Call) else batch

    def param_store(self) -> contextlib.AbstractContextManager[Any]:
        """A context in which Pyro's store holds just this module's ``pyro.param`` values."""
        params = {name: self.params[key] for name, (key, _) in self._store.items()}
        supports = {name: support for name, (_, support) in self._store.items()}
        return pyro.get_param_store().scope({"params": params, "constraints": supports})  # type: ignore[typeddict-item]

    def configure_optimizers(self) -> Any:
        if self.optimization:
            return self.optimization
        groups = self._objective.parameter_groups(self.learning_rate)
        grouped = {x for group in groups for x in group["params"]}
        if others := [x for x in self.parameters() if x not in grouped]:
            groups.append({"params": others})
        if not groups:
            raise ValueError("Neither the model nor the guide has a parameter to train.")
        # A fused optimiser unscales its own gradients, too late for them to be checked or clipped.
        mixed = isinstance(getattr(self._trainer, "precision_plugin", None), MixedPrecision)
        return torch.optim.Adam(groups, self.learning_rate, _BETAS, fused=not mixed)

    # The step

    def loss(self, batch: Any, *, step: int = 0, rank: int = 0) -> Tensor:
        """Minus the ELBO, with the noise that ``rank`` has at ``step``.

        Args:
            batch: as a loader gives it.
            step: counted from zero. It also sets how far the KL term's warm-up has gone.
            rank: of the process.

        Returns:
            A scalar.
        """
        batch = batch if isinstance(batch, Call) else move_data_to_device(batch, self.device)
        self.initialize(batch)
        with self._seeded(rank, step + 1):
            return self._warmed_loss(self._unpack(batch), self._kl_share(step))

    def _kl_share(self, step: int) -> float | None:
        """The weight of the KL term in the gradient; None once that is one."""
        share = (step + 1) / (self.kl_warmup or 1)
        return share if share < 1 and torch.is_grad_enabled() else None

    def _warmed_loss(self, call: Call, kl_share: Any) -> Tensor:
        one: Any = 1 if kl_share is None else torch.ones((), device=self.device, requires_grad=True)
        weigh = Weigh(call.weight, self._plated, one)
        # Pyro's validation has run once; here a value out of range is a step to skip, not an error.
        with self.param_store(), pyro.validation_enabled(False), weigh:
            loss = self._objective.loss(call, self.elbo)
        if kl_share is None:
            return loss
        # Under any estimator the loss is linear in the KL term's weight, so its slope is that term.
        (kl,) = torch.autograd.grad(loss, one, create_graph=True)
        return loss + (kl_share - 1) * (kl - kl.detach())

    def on_train_start(self) -> None:
        usual = self._objective.begin(self.trainer)
        if self.kl_warmup is None:  # and no checkpoint has set it
            self.kl_warmup = usual
        self._static = ModuleStep(self, VariationalModule)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._objective.before_step(self.steps)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The loss; or for a step that is to be skipped, NaN with a NaN gradient.

        The CPU learns of a fault at once. On another device the step's checks are gathered into one
        flag, which a fused optimiser reads there. A static step has done its backward pass already,
        and if it has also updated the parameters, it leaves Lightning no gradient to apply.
        """
        call = self._unpack(batch, self.trainer.train_dataloader if self._plated else None)
        self._recent = (call, *self._recent)[:_RECENT]
        compute = functools.partial(self.loss, call, step=self.steps, rank=self.global_rank)
        self._unexplained += () if needs_no_sync(self.device) else (compute,)
        is_static = self._static and self._static.takes(call)
        loss = self._static(call) if is_static else self._checked(compute)
        self.steps += 1
        if loss is None:
            # Every rank must still join the sum of gradients, and from it learns to skip.
            return torch.stack([x.sum() for x in self.parameters()]).sum() * torch.nan
        if self.logs_steps:
            self.log("loss", loss.detach(), prog_bar=True, batch_size=1)
        else:  # where callbacks look for it
            self.trainer.callback_metrics["loss"] = loss.detach()
        return loss

    def _checked(self, compute: Callable[[], Tensor]) -> Tensor | None:
        """The loss of a step; or if the step has failed None, or on a device perhaps NaN."""
        with float32_products():
            if needs_no_sync(self.device):
                loss = self._attempt(compute)
                return loss if loss is not None and loss.isfinite() else None
            with deferred_checks() as checks:
                if (loss := self._attempt(compute)) is None:
                    return None
        passed = torch.stack([loss.detach().abs() < torch.inf, *checks]).all()
        return loss * (passed / passed)  # one, or else NaN

    def _attempt(self, compute: Callable[[], Tensor]) -> Tensor | None:
        try:
            return compute()
        except (DomainError, torch.linalg.LinAlgError) as error:
            self.last_error = str(error)
            return None

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.failed = ~is_finite(self.parameters(), self.device)
        self._unread += (self.failed,)
        if optimizer.defaults.get("fused") and not needs_no_sync(self.device):
            optimizer.found_inf = self.failed.float()  # type: ignore[attr-defined]
            if self.steps % READ_EVERY == 0 or self.steps == self.trainer.max_steps:
                self._count_skipped()
            return
        self._count_skipped()
        if self.skipped_in_a_row:
            optimizer.zero_grad()  # Adam passes over what has no gradient

    def _count_skipped(self) -> None:
        """Read the flags. After a failure, the steps run again with checks that can name it."""
        flags = torch.stack(self._unread).tolist() if self._unread else []
        steps, self._unread, self._unexplained = self._unexplained, (), ()
        for failed in flags:
            self._count(failed)
        for compute in steps if any(flags) else ():
            with torch.enable_grad():
                self._attempt(compute)
        if not self.skipped_in_a_row:
            self.last_error = None

    def _count(self, failed: bool) -> None:
        if failed or self.skipped_in_a_row:  # a module's attributes are slow to set
            self.skipped += failed
            self.skipped_in_a_row = self.skipped_in_a_row + 1 if failed else 0

    def on_train_epoch_end(self) -> None:
        self.log("skipped", sum(self._unread, float(self.skipped)), sync_dist=True)

    def on_train_end(self) -> None:
        self._count_skipped()
        self._objective.before_use()
        recent, self._recent, self._static = self._recent, (), None
        if recent and self.trainer.is_global_zero:
            with self._seeded():
                self._objective.finish(recent)

    # Held-out data and predictions

    def on_validation_epoch_start(self) -> None:
        self._objective.before_use()

    on_test_epoch_start = on_validation_epoch_start

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        # Each batch stands for all, so their mean by size counts every term of the ELBO once.
        name = "test" if self.trainer.testing else "val"
        loaders = getattr(self.trainer, f"{name}_dataloaders")
        loader = loaders[dataloader_idx] if isinstance(loaders, list | tuple) else loaders
        call, is_own = self._unpack(batch, loader), self._objective.has_local_noise
        loss = self.loss(call, step=is_own * batch_idx, rank=is_own * self.global_rank)
        self.log(f"{name}_loss", loss, prog_bar=True, sync_dist=True, batch_size=call.count)

    test_step = validation_step

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        call, data = self._unpack(batch), getattr(self.trainer, "datamodule", None)
        with self._seeded(self.global_rank, batch_idx):
            if (forecast := self._forecaster()) is None:
                self.initialize(batch)
                with self.param_store():
                    return self._objective.draw_sites(call, self.samples)
            series, *known = (
                data.members_ending_in(batch_idx)
                if isinstance(data, SeriesDataModule)
                else call.args
            )
            if not len(series):
                return Forecasts()
            made = forecast(series, self.horizon, *known, samples=self.samples, seed=None)
        return Forecasts(made if isinstance(made, list) else [made])

    def _forecaster(self) -> Program | None:
        """What forecasts a list of tables or a batch, as ``DeepStateSpace.forecast`` does."""
        return getattr(owner_of(self.model), "forecast", None)

    # Checkpoints and copies

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault(RECORD, {})["format"] = checkpoints.VERSION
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
        self._count_skipped()
        state = {"steps": self.steps, "skipped": self.skipped, "example": self._example}
        return {**state, "kl_warmup": self.kl_warmup, **self._objective.state()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        # torch loads the submodules next, so they must exist, and be as they were saved.
        self._objective.restore(state := checkpoints.module_state(state))
        self.steps, self.skipped, self._refusal = state["steps"], state["skipped"], None
        if self.kl_warmup is None:  # a run goes on as it began
            self.kl_warmup = state["kl_warmup"]
        if state["example"] is not None:
            self.initialize(state["example"])

    def __getstate__(self) -> dict[str, Any]:
        with contextlib.suppress(ValueError):  # a copy is no place to complain of the data
            self._count_skipped()
        return super().__getstate__() | {"_static": None}  # a trace holds addresses

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(checkpoints.module_attributes(state))
