"""The dyads on which learned terms train: minibatches, and a held-out part that tells when to stop."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pytorch_lightning as pl

from torchdyad.data.graph import Graph
from torchdyad.engine.sums.partition import Partition
from torchdyad.terms import Terms
from torchdyad.training.batches import Batch, Dyads

_HELD_OUT = 0.2
_FEWEST_BATCHES = 10
_MOST_BATCHES = 64
_TIES_A_BATCH = 1024
# A batch has this many dyads without a tie for each that has one, and at least so many.
_EMPTY_A_TIE = 2
_FEWEST_EMPTY = 8192
_FEWEST_EMPTY_HELD_OUT = 65_536


class Step:
    """A batch, and the (k, 2) ties that encoders get with it, if they take any. None of those is in it.

    Lightning leaves it as it is, where it would take a dataclass apart to move and cast its fields.
    """

    def __init__(self, batch: Batch, messages: np.ndarray | None) -> None:
        self.batch = batch
        self.messages = messages


class LearningData(pl.LightningDataModule):
    """One share of a network's dyads. Each rank gets its part of every minibatch.

    Attributes:
        training, held_out: The two parts of that share, as partitions.
        training_dyads, held_out_dyads: The same, to draw from.
        batches: The number of steps in an epoch, which visits each tie once.
        ties: (m, 2) the ties of ``training``, if an encoder takes ties.
    """

    def __init__(self, terms: Terms, network: Graph, share: Partition, rank: int = 0, ranks: int = 1) -> None:
        super().__init__()
        self.network = network
        self.held_out, self.training = share.split(0, _HELD_OUT)
        self.training_dyads = Dyads(network, self.training)
        self.held_out_dyads = Dyads(network, self.held_out)
        self.rng = np.random.default_rng(share.seed)
        self._own = slice(rank, None, ranks)
        self.ties = network.ties[self.training_dyads.contains(network.ties)] if terms.seeing_ties else None

        n_tied = len(self.training_dyads.tied)
        self.batches = int(np.clip(n_tied // _TIES_A_BATCH, _FEWEST_BATCHES, _MOST_BATCHES))
        if any(module.needs_all_nodes for _, module in terms.similarities):
            # A step then costs a pass over all nodes, however small its batch.
            self.batches = _FEWEST_BATCHES
        self._size = max(_FEWEST_EMPTY, _EMPTY_A_TIE * n_tied // self.batches)
        size = max(_FEWEST_EMPTY_HELD_OUT, _EMPTY_A_TIE * len(self.held_out_dyads.tied))
        self.validation = Step(next(self.held_out_dyads.epoch(1, size, self.rng)), self.ties)

    def __len__(self) -> int:
        return self.batches

    def __iter__(self) -> Iterator[Step]:
        for batch in self.training_dyads.epoch(self.batches, self._size, self.rng):
            messages = None
            if self.ties is not None:
                scored = batch.pairs[batch.outcomes.any(1)]
                messages = replace(self.network, ties=self.ties).ties_outside(scored)
            yield Step(batch.part(self._own), messages)

    def train_dataloader(self) -> "LearningData":
        return self

    def val_dataloader(self) -> list[int]:
        """One step, which is ``validation``."""
        return [0]

    def for_solving(self) -> tuple[Graph, Partition]:
        """The dyads on which to solve for θ. Where encoders take ties, they get those of the other dyads."""
        if self.ties is None:
            return self.network, self.training
        scored, _ = self.training.split(0, _HELD_OUT)
        messages = self.ties[~scored.contains(self.network, self.ties)]
        return replace(self.network, messages=messages), scored
