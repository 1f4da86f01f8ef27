"""``torchstatvar train``: Lightning's own command line, with one folder for what a run writes."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from .._checks import check_count
from .._errors import ConvergenceWarning
from .._files import check_writable, write_atomically
from ..inference import SeriesDataModule, VariationalModule, VARModule
from ..inference.svi import AtomicCheckpoints, raising_interrupts, read_record
from ..models import DeepStateSpace
from ._options import Parser, parse_prior

_CHECKPOINT, _FIT, _CONFIG = "last.ckpt", "fit.nc", "config.yaml"
_PRIOR = "model.init_args.prior"
_NOT_THE_USERS_DOING = (
    "LightningCLI's args parameter|Checkpoint directory .* is not empty|.*`tensorboardX` has been"
    "|You defined a `validation_step`|.*LeafSpec"
)


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        Parser.error(self, message, ex)  # type: ignore[arg-type]


class _SaveConfig(Callback):
    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text = path, text

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero:
            write_atomically(self.path, self.text.encode(), overwrite=True)


class _Command(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--out", type=str, default="runs/train", help="Folder for the run.")
        parser.add_argument("--resume", action="store_true", help=f"Go on from OUT/{_CHECKPOINT}.")
        parser.add_argument("--overwrite", action="store_true", help="Replace an earlier run.")
        parser.add_argument("--draws", type=int, default=1000, help=f"Of a VAR, in OUT/{_FIT}.")
        parser.link_arguments("out", "trainer.default_root_dir")

    def before_instantiate_classes(self) -> None:
        options, out = self.config, Path(self.config["out"])
        check_count("draws", options["draws"])
        for name in (_CHECKPOINT, _FIT):
            check_writable(out / name, overwrite=options["resume"] or options["overwrite"])
        if options["resume"]:
            read_record(out / _CHECKPOINT)
        text = self.parser.dump(options, skip_none=False)
        if options["trainer.accelerator"] == "auto" and MPSAccelerator.is_available():
            options["trainer.accelerator"] = "cpu"  # Apple's GPU has no float64
        keeper = ModelCheckpoint(out, Path(_CHECKPOINT).stem, enable_version_counter=False)
        self.trainer_defaults["callbacks"] = [keeper, _SaveConfig(out / _CONFIG, text)]
        if isinstance(prior := options.get(_PRIOR), str):
            options[_PRIOR] = parse_prior(prior)


def build(argv: Sequence[str]) -> LightningCLI:
    """The trainer, module and data that ``argv`` describes, not yet run."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _NOT_THE_USERS_DOING)
        command = _Command(
            VariationalModule,
            SeriesDataModule,
            subclass_mode_model=True,
            save_config_callback=None,
            seed_everything_default=0,
            parser_class=_Parser,
            parser_kwargs={"prog": "torchstatvar train"},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            args=list(argv),
            run=False,
        )
    if command.trainer.strategy._checkpoint_io is None:
        command.trainer.strategy.checkpoint_io = AtomicCheckpoints()
    return command


def main(argv: Sequence[str]) -> int:
    """Train, keep a checkpoint after every epoch, and write the fit of a VAR or the deep model."""
    try:
        command = build(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    options, trainer, module = command.config, command.trainer, command.model
    out = Path(options["out"])
    resume = out / _CHECKPOINT if options["resume"] else None
    with raising_interrupts(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", _NOT_THE_USERS_DOING)
        trainer.fit(module, datamodule=command.datamodule, ckpt_path=resume, weights_only=True)
    trainer.save_checkpoint(out / _CHECKPOINT, weights_only=False)  # with the optimiser's state
    if trainer.is_global_zero and isinstance(module, VARModule):
        fit = module.to_fit(draws=options["draws"])
        fit.save(out / _FIT, overwrite=True)
        for problem in fit.warnings:
            warnings.warn(problem, ConvergenceWarning, stacklevel=1)
    elif trainer.is_global_zero and type(module.model) is DeepStateSpace:
        module.model.save(out / _FIT, overwrite=True)
    return 0
