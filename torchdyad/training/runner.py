"""Runs each stage of a fit so that Lightning prints nothing and leaves nothing behind."""

import copy
import inspect
import logging
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning_fabric.utilities.exceptions import MisconfigurationException
from threadpoolctl import ThreadpoolController

from torchdyad.engine.objective import LossObjective
from torchdyad.engine.sums.workers import threads_lent
from torchdyad.messages import InputError, first_line, progress_bar, unknown
from torchdyad.options import FitOptions
from torchdyad.support.plugins import resolve
from torchdyad.training import cluster
from torchdyad.training.callbacks import LogStage
from torchdyad.training.module import DyadDataModule, DyadModule

_LOGS = [
    logging.getLogger(name)
    for name in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric")
]
_SWITCHED_ON_BY = {
    "enable_checkpointing": pl.callbacks.ModelCheckpoint,
    "enable_progress_bar": pl.callbacks.ProgressBar,
    "enable_model_summary": pl.callbacks.ModelSummary,
}
# Spawned processes do not tell how many steps they have logged.
_MOST_SPAWNED_STEPS = 100_000
_LOGGER: type[Any] = pl.loggers.Logger
_POOLS = ThreadpoolController()


@contextmanager
def quietly() -> Iterator[None]:
    """Silence Lightning, and keep idle threads of NumPy and torch from spinning against the working ones."""
    levels = [log.level for log in _LOGS]
    try:
        for log in _LOGS:
            log.setLevel(logging.ERROR)
        with (
            warnings.catch_warnings(),
            _POOLS.select(internal_api="openblas").limit(limits=1),
            threads_lent(),
            torch.set_grad_enabled(True),
            cluster.exact_products(),
            cluster.requeueing(),
        ):
            warnings.filterwarnings("ignore", module=r"(pytorch_)?lightning")
            yield
    finally:
        for log, level in zip(_LOGS, levels, strict=True):
            log.setLevel(level)


class Progress(pl.Callback):
    """Shows how far a stage is: in values of λ on a path, and otherwise in the module's epochs."""

    def __init__(self, title: str, shown: bool) -> None:
        self.title = title
        self.shown = shown

    def __setstate__(self, state: dict[str, Any]) -> None:
        # This is the first of our code to run in a spawned process, which starts with Lightning's defaults.
        self.__dict__.update(state, entered=(entered := ExitStack()))
        entered.enter_context(quietly())
        entered.enter_context(cluster.terminating())

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        done = len(getattr(module, "path", ()))
        unit = getattr(module, "epoch_unit", "epoch")
        self.bar = progress_bar(
            self.title, self.shown and trainer.is_global_zero, initial=done, unit=f" {unit}s"
        )

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if isinstance(module, DyadModule) and len(module.grid) > 1:
            self.bar.total = len(module.grid)
            self.bar.unit = "λ"
            self.bar.update(len(module.path) - self.bar.n)
        else:
            self.bar.update()

    def teardown(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        if "bar" in self.__dict__:
            self.__dict__.pop("bar").close()


class OutOfTime(Exception):
    """A stage has run past its deadline."""


class Deadline(pl.Callback):
    """Raises ``OutOfTime`` at the end of an epoch, once ``time.monotonic()`` has passed ``end``."""

    def __init__(self, end: float | None) -> None:
        self.end = end

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if self.end is not None and time.monotonic() > self.end:
            raise OutOfTime


class Runner:
    """Runs each stage on the hardware that the options name.

    Args:
        deadline: The ``time.monotonic()`` after which a stage raises ``OutOfTime`` at the end of its epoch.

    Attributes:
        device, rank, ranks: Where this process works between stages.
        spawns: Whether each stage starts processes of its own.
        dtype: That of the tiles along the path.
    """

    def __init__(self, options: FitOptions, deadline: float | None = None) -> None:
        self.options = options
        self.deadline = deadline
        self.callbacks = [resolve(spec, pl.Callback, {}, "callback") for spec in options.callbacks]
        self.learn_callbacks = [
            resolve(spec, pl.Callback, {}, "callback") for spec in options.learn_callbacks
        ]
        self._logged_steps = 0
        if isinstance(options.logger, list | tuple):
            specs = options.logger
        else:
            specs = [options.logger] if options.logger else []
        self.loggers = [
            pl.loggers.CSVLogger(".") if spec is True else resolve(spec, _LOGGER, {}, "logger")
            for spec in specs
        ]
        self.hardware = {
            name: getattr(options, name) for name in ("accelerator", "devices", "num_nodes", "strategy")
        }
        for name in (*options.trainer, *options.learn_trainer):
            if name in (*self.hardware, "precision", "callbacks", "logger"):
                where = "trainer" if name in options.trainer else "learn_trainer"
                own = "learn_callbacks" if (where, name) == ("learn_trainer", "callbacks") else name
                raise InputError(f"Set `{own}` as an option of its own, not inside `{where}`.")
            if name not in (known := inspect.signature(pl.Trainer.__init__).parameters):
                raise unknown("Trainer argument", name, known)
        self.device = torch.device("cpu")
        self.rank = 0
        self.ranks = 1
        self._environment: type[ClusterEnvironment] | None = LightningEnvironment
        self.spawns = False
        if list(self.hardware.values()) != ["cpu", 1, 1, "auto"]:
            self._join()
        narrow = options.precision != 64 and not cluster.rounds_products(self.device)
        self.dtype = torch.float32 if narrow else torch.float64

    def unwatched(self) -> "Runner":
        """A runner on the same hardware, without the user's callbacks and loggers, and with no deadline."""
        other = copy.copy(self)
        other.callbacks = []
        other.learn_callbacks = []
        other.loggers = []
        other.deadline = None
        return other

    @property
    def own_loggers(self) -> list[Any] | bool:
        """The Trainer's ``logger`` for a stage that each process runs alone. Only the first one logs."""
        return self.loggers if self.loggers and self.rank == 0 else False

    def log_results(self, settings: dict[str, Any], scores: dict[str, float]) -> None:
        """Give the loggers a fit's settings and its final scores, after all its steps."""
        if self.rank != 0:
            return
        for logger in self.loggers:
            logger.log_hyperparams(settings)
            logger.log_metrics({**scores}, self._logged_steps)
            logger.finalize("success")

    def _join(self) -> None:
        """Find the device, and start the other processes now if they are to run the whole fit alongside."""
        trainer = self._trainer(self.hardware, {})
        if (processes := trainer.world_size) > 1:
            self._environment = (
                cluster.Slurm if cluster.started_by_slurm(processes, trainer.num_nodes) else None
            )
            trainer = self._trainer(self.hardware, {})
            started = trainer.strategy.cluster_environment.creates_processes_externally  # type: ignore[attr-defined]
            if self.hardware["strategy"] in ("auto", "ddp") and not (started or cluster.can_start_again()):
                self.hardware["strategy"] = "ddp_spawn"
                trainer = self._trainer(self.hardware, {})
            self.spawns = getattr(trainer.strategy, "_start_method", "").startswith(("spawn", "fork"))
            if not self.spawns:
                with cluster.slurm_unseen():
                    self._trainer(self.hardware, {"max_epochs": 1}).fit(_Idle(), [0])
                self.rank = torch.distributed.get_rank()
                self.ranks = torch.distributed.get_world_size()
        self.device = trainer.strategy.root_device
        if self.device.type == "mps":
            raise InputError("Apple's GPUs have no float64, which the sums need. Set accelerator='cpu'.")

    def _trainer(self, hardware: dict[str, Any], settings: dict[str, Any]) -> pl.Trainer:
        environment = self._environment if "strategy" in hardware else LightningEnvironment
        given = settings.get("plugins") or []
        plugins = list(given) if isinstance(given, list) else [given]
        if environment and not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
            plugins.append(environment())
        try:
            with cluster.slurm_unseen():
                defaults: dict[str, Any] = {
                    "max_epochs": -1,
                    "logger": False,
                    "num_sanity_val_steps": 0,
                    **dict.fromkeys(_SWITCHED_ON_BY, False),
                    **copy.deepcopy(hardware),
                }
                defaults.update(settings, plugins=plugins)
                return pl.Trainer(**defaults)
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise InputError(
                f"Lightning refuses these settings: {first_line(error)}. Check accelerator, devices, "
                "strategy and trainer."
            ) from error

    def solve(
        self,
        title: str,
        module: DyadModule,
        likelihood: LossObjective,
        callbacks: Sequence[pl.Callback],
        main: bool,
    ) -> None:
        """Run a stage under a Trainer. A fit at one λ that nobody watches is spared its cost."""
        options = self.options
        watched = self.callbacks or self.loggers or options.trainer
        if not (watched or self.spawns) and len(options.lambdas or ()) == 1:
            progress = Progress(title, options.progress and self.rank == 0)
            module.run_without_trainer(likelihood, [*callbacks, progress, Deadline(self.deadline)])
        elif main or not self.loggers:
            self.train(title, module, DyadDataModule(likelihood), callbacks, main)
        else:
            logged = [*callbacks, LogStage(title)]
            self.train(title, module, DyadDataModule(likelihood), logged, logger=self.loggers)

    def train(
        self,
        title: str,
        module: pl.LightningModule,
        data: pl.LightningDataModule,
        callbacks: Sequence[pl.Callback],
        main: bool = False,
        alone: bool = False,
        **settings: Any,
    ) -> None:
        """Train ``module``.

        Args:
            main: Whether this is the path with its search, which get the user's callbacks and settings.
            alone: Whether to use this process's device only.
        """
        callbacks = [
            *callbacks,
            Progress(title, self.options.progress and self.rank == 0),
            Deadline(self.deadline),
        ]
        if main:
            callbacks += self.callbacks
            settings["logger"] = self.loggers or False
            settings["precision"] = "64-true" if self.options.precision == 64 else "32-true"
            settings |= self.options.trainer
        for switch, kind in _SWITCHED_ON_BY.items():
            settings.setdefault(switch, any(isinstance(callback, kind) for callback in callbacks))
        here = {"accelerator": self.device.type, "devices": [self.device.index] if self.device.index else 1}
        trainer = self._trainer(here if alone else self.hardware, {"callbacks": callbacks, **settings})
        # Lightning has no public way to let a Trainer's logged steps go on from those of another.
        trainer.fit_loop.epoch_loop._batches_that_stepped = self._logged_steps
        handler = signal.getsignal(signal.SIGINT)
        try:
            with cluster.slurm_unseen(), cluster.terminating():
                trainer.fit(module, datamodule=data)
        except SystemExit:
            # Lightning turns both signals into a plain exit, and leaves Ctrl-C ignored.
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, handler)
            if trainer.received_sigterm:
                raise SystemExit(128 + signal.SIGTERM) from None
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
        spawned_steps = _MOST_SPAWNED_STEPS if self.spawns and not alone else 0
        self._logged_steps = trainer.fit_loop.epoch_loop._batches_that_stepped + 1 + spawned_steps


def leave_group() -> int:
    """End this process's part in a distributed run, if it has one, and return its rank."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return 0
    rank = torch.distributed.get_rank()
    # Without this wait, torch 2.6 can hang in destroying a group that has only just made its last sum.
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
    return rank


class _Idle(pl.LightningModule):
    """Does nothing, so that a Trainer only sets up its processes."""

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.weight = torch.nn.Parameter(torch.zeros(1))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters())

    def training_step(self, batch: int) -> None:
        return None
