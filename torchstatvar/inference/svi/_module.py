"""Any Pyro model and guide as a LightningModule."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import lightning
import pyro
import torch
from lightning.pytorch.utilities import move_data_to_device
from pyro.infer import ELBO, Trace_ELBO
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor, nn

from ..._checks import check_count
from ..._errors import DomainError
from ...models.var import PLATE
from ..guides import Guide
from ._checkpoints import CHECKPOINT_VERSION, RECORD, checkpoint_record
from ._data_module import SeriesDataModule
from ._elbo import Program, Weigh, apart, seeded

_BETAS = (0.8, 0.95)


class VariationalModule(lightning.LightningModule):
    """Maximises the ELBO of ``model`` and ``guide`` with Adam, under a Lightning ``Trainer``.

    A batch is a tensor or a tuple of the arguments of both, or, as :class:`SeriesDataModule` gives
    it, a dict of "args", "kwargs" and a "weight": all sequences over those in the batch. The weight
    scales every site in ``pyro.plate("sequences", ...)``, or, without that plate, every observed
    site. The loss, logged as "loss", is then an unbiased estimate of minus the ELBO on each rank.

    The noise depends only on ``seed``, the rank and the step, so a resumed run repeats an unbroken
    one. A step whose loss or gradient is not finite on any rank is skipped on all, and counted in
    ``skipped``. Every parameter, even of a ``pyro.param`` statement, lives in this module, and
    Pyro's global store is left alone.

    Args:
        model: a Pyro model: a function, an ``nn.Module`` or a ``PyroModule``.
        guide: its guide, likewise, or an autoguide. By default, ``model.guide``.
        learning_rate: Adam's, at the start. :class:`Plateau` lowers it.
        particles: draws from the guide in each step, on each rank.
        seed: of the noise, and of parameters that the first call creates.
        elbo: another estimator than ``Trace_ELBO``; it overrides ``particles``.

    >>> import pyro.distributions as dist
    >>> from pyro.infer.autoguide import AutoNormal
    >>> def model(y):
    ...     level = pyro.sample("level", dist.Normal(0.0, 10.0))
    ...     pyro.sample("y", dist.Normal(level, 1.0).expand(y.shape).to_event(), obs=y)
    >>> module = VariationalModule(model, AutoNormal(model), learning_rate=0.1)
    >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    >>> trainer = lightning.Trainer(max_steps=200, enable_model_summary=False, **quiet)
    >>> trainer.fit(module, torch.utils.data.DataLoader(torch.full((100,), 3.0), 20))
    >>> round(module.guide.median()["level"].item())
    3
    """

    def __init__(
        self,
        model: nn.Module | Program,
        guide: nn.Module | Program | None = None,
        *,
        learning_rate: float = 0.01,
        particles: int = 1,
        seed: int = 0,
        elbo: ELBO | None = None,
    ) -> None:
        super().__init__()
        check_count("particles", particles)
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
        self.elbo = elbo or Trace_ELBO(num_particles=particles)
        self.steps = self.skipped = 0
        self._store: dict[str, tuple[str, Any]] = {}
        self._example: Any = None
        self._plated = False
        self._logs = True  # logging is a quarter of a small model's step, so ``fit`` may skip it

    def initialize(self, batch: Any) -> None:
        """Run model and guide once, to create their parameters. A ``Trainer`` does so itself."""
        if self._example is not None:
            return
        args, kwargs, _ = self._unpack(move_data_to_device(batch, self.device))
        with seeded(self.device, self.seed), pyro.get_param_store().scope() as state:
            drawn = pyro.poutine.trace(apart(self.guide)).get_trace(*args, **kwargs)
            replayed = pyro.poutine.replay(apart(self.model), drawn)
            trace = pyro.poutine.trace(replayed).get_trace(*args, **kwargs)
        pyro.util.check_model_guide_match(
            prune_subsample_sites(trace), prune_subsample_sites(drawn)
        )
        self._plated = PLATE in trace
        own = {id(x) for x in self.parameters()}
        for name, x in state["params"].items():
            if id(x) not in own:
                key = name.replace(".", "/") + "/"  # no dot, and never the name of a method
                self.params[key] = x if isinstance(x, nn.Parameter) else nn.Parameter(x.detach())
                self._store[name] = key, state["constraints"][name]
        self._example = batch

    @contextlib.contextmanager
    def param_store(self) -> Iterator[None]:
        """A context in which Pyro's store holds just this module's ``pyro.param`` values."""
        params = {name: self.params[key] for name, (key, _) in self._store.items()}
        supports = {name: support for name, (_, support) in self._store.items()}
        with pyro.get_param_store().scope({"params": params, "constraints": supports}):  # type: ignore[typeddict-item]
            yield

    def loss(self, batch: Any, *, step: int = 0, rank: int = 0) -> Tensor:
        """Minus the ELBO, with the noise that ``rank`` has at ``step``."""
        self.initialize(batch)
        args, kwargs, weight = self._unpack(batch)
        model, guide = apart(self.model), apart(self.guide)
        if weight != 1:
            model, guide = (Weigh(weight, plated=self._plated)(x) for x in (model, guide))
        # Validation has run once; here a value out of range is a step to skip, not an error.
        noise = seeded(self.device, self.seed, rank, step + 1)
        with noise, pyro.validation_enabled(False), self.param_store():
            return self.elbo.differentiable_loss(model, guide, *args, **kwargs)  # type: ignore[attr-defined]

    def setup(self, stage: str) -> None:
        # An autoguide has no parameters before its first call, and the optimiser needs them.
        self.to(self.trainer.strategy.root_device)
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, SeriesDataModule):
            self._see(data)
            self.initialize(data.batch(0))
        elif self._example is None:
            loop = self.trainer.fit_loop if stage == "fit" else self.trainer.validate_loop
            self.initialize(next(iter(loop._data_source.dataloader())))

    def _see(self, data: SeriesDataModule) -> None:
        """Let a model that starts from the data, as the deep one does, see all of them."""
        if hasattr(self.model, "initialize") and not getattr(self.model, "initialized", True):
            with seeded(self.device, self.seed):
                self.model.initialize(data.tables, data.covariates)

    def _data_dtype(self) -> torch.dtype:
        own = self.model.parameters() if isinstance(self.model, nn.Module) else ()
        return next((x.dtype for x in own if x.is_floating_point()), torch.get_default_dtype())

    def _unpack(self, batch: Any) -> tuple[tuple[Any, ...], dict[str, Any], float]:
        if not isinstance(batch, Mapping):
            return tuple(batch) if isinstance(batch, tuple | list) else (batch,), {}, 1.0
        if unknown := set(batch) - {"args", "kwargs", "weight"}:
            raise ValueError(f"A dict batch takes 'args', 'kwargs' and 'weight', not {unknown}.")
        args = tuple(
            x.to(self._data_dtype()) if isinstance(x, Tensor) and x.is_floating_point() else x
            for x in batch.get("args", ())
        )
        return args, batch.get("kwargs", {}), float(batch.get("weight", 1))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = self.guide.parameter_groups(self.learning_rate) if self._is_framed() else []
        grouped = {id(x) for group in groups for x in group["params"]}
        if others := [x for x in self.parameters() if id(x) not in grouped]:
            groups.append({"params": others})
        if not groups:
            raise ValueError("Neither the model nor the guide has a parameter to train.")
        return torch.optim.Adam(groups, self.learning_rate, _BETAS, fused=True)

    def _is_framed(self) -> bool:
        return isinstance(self.guide, Guide)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self._is_framed() and self.steps % self.guide.tuning.rebase_every == 0:
            self.guide.rebase()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        self.steps += 1
        try:
            loss = self.loss(batch, step=self.steps - 1, rank=self.global_rank)
        except (DomainError, torch.linalg.LinAlgError):
            loss = torch.tensor(torch.nan)
        if not loss.isfinite():
            # Every rank must still join the sum of gradients, and from it learns to skip.
            return torch.stack([x.sum() for x in self.parameters()]).sum() * torch.nan
        if self._logs:
            self.log("loss", loss.detach(), prog_bar=True, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        grads = [x.grad for x in self.parameters() if x.grad is not None]
        if not torch.nn.utils.get_total_norm(grads).square().isfinite():
            optimizer.zero_grad(set_to_none=True)  # Adam passes over what has no gradient
            self.skipped += 1

    def on_train_epoch_end(self) -> None:
        self.log("skipped", float(self.skipped), sync_dist=True)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        loss = self.loss(batch, step=batch_idx, rank=self.global_rank)
        self.log("val_loss", loss, prog_bar=True, sync_dist=True, batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault(RECORD, {})["format"] = CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint_record(checkpoint)

    def get_extra_state(self) -> dict[str, Any]:
        # Only the state dict comes back from the processes that Lightning spawns or forks.
        return {"steps": self.steps, "skipped": self.skipped, "example": self._example}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.steps, self.skipped = state["steps"], state["skipped"]
        if state["example"] is not None:  # torch loads the submodules next, so they must exist
            self.initialize(state["example"])
