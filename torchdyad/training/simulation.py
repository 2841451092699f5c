"""The LightningModule of the search for an MLE by MCMC."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from torchdyad.engine.mcmc.newton import Solution
from torchdyad.engine.mcmc.progress import Goal
from torchdyad.engine.mcmc.search import Search
from torchdyad.training.checkpoints import Checkpoints


class SimulationModule(pl.LightningModule):
    """Each epoch is one round of the chains, and training stops once the ``goal`` is met.

    It logs, under ``mcmc/``, the steps that the chains have made, the distance from the last round to the
    maximum, and the largest Monte Carlo error. The last two are in standard errors.

    Attributes:
        solution: The best guess of the MLE so far.
        finished: Whether that is precise.
    """

    epoch_unit = "round"

    def __init__(self, search: Search, goal: Goal) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.search = search
        self.goal = goal
        self.solution: Solution | None = None
        self.finished = False

    def configure_optimizers(self) -> None:
        """The search takes its own Newton steps, as their length depends on the Monte Carlo error."""

    def assess(self) -> None:
        """Solve with the rounds that have been run."""
        self.solution = self.search.solution(self.goal)
        self.finished = self.solution is not None and self.search.is_precise(self.solution, self.goal)

    def training_step(self, batch: int) -> None:
        self.search.advance(self.solution, self.goal)
        self.assess()
        if self.solution and self.trainer.loggers:
            numbers = {
                "mcmc/steps": float(self.search.likelihood.networks.steps),
                "mcmc/distance": self.solution.distance(self.solution.sample.centre),
                "mcmc/error": float((self.solution.errors / self.solution.scales).max()),
            }
            self.log_dict(numbers, on_step=False, on_epoch=True, batch_size=1)
        self.trainer.should_stop |= self.finished


class OneRound(pl.LightningDataModule):
    """An epoch has one batch, which holds nothing: the chains make their own data."""

    def train_dataloader(self) -> list[int]:
        return [0]


class SaveEachRound(pl.Callback):
    """Saves the search after each round. Every process takes part, as each holds some of the chains."""

    def __init__(self, checkpoints: Checkpoints, stage: str) -> None:
        self.checkpoints = checkpoints
        self.stage = stage

    def on_train_epoch_end(self, trainer: pl.Trainer, module: SimulationModule) -> None:
        self.checkpoints.save(self.stage, {"search": _converted(module.search.saved(), _to_torch)})

    def restore(self, search: Search) -> None:
        """Take the search to where it was saved, if the run is resumed."""
        if saved := self.checkpoints.load(self.stage):
            search.restore(_converted(saved["search"], _to_numpy))


def _converted(value: Any, convert: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _converted(each, convert) for key, each in value.items()}
    if isinstance(value, list):
        return [_converted(each, convert) for each in value]
    return convert(value)


def _to_torch(value: Any) -> Any:
    """A checkpoint is read without running code, which allows for tensors and Python's own numbers."""
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    return value.item() if isinstance(value, np.generic) else value


def _to_numpy(value: Any) -> Any:
    return value.numpy() if isinstance(value, torch.Tensor) else value
