"""Training learned similarities and node effects together with θ, on minibatches of dyads."""

import copy
import math
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from torchdyad.messages import InputError, listing
from torchdyad.model import DyadModel, Likelihood
from torchdyad.model.basis import Basis
from torchdyad.model.mixed import MixedLikelihood
from torchdyad.model.share import Share
from torchdyad.model.tiles import Potentials, Tile, Tiling
from torchdyad.network.graph import Graph
from torchdyad.optim import Lasso

MONITOR = "held_out_loglik"
_STEPS_AN_EPOCH = (10, 64)
_LONGEST_STEP = 0.5


class LearningData(pl.LightningDataModule):
    """The tiles of one share of the dyads, a fifth of which is held out to tell when to stop.

    Args:
        mixed: Whether nodes have effects of their own, so that a similarity need not explain degrees.
    """

    def __init__(
        self,
        model: DyadModel,
        network: Graph,
        share: Share,
        device: torch.device,
        tile_size: int | None,
        mixed: bool = False,
    ) -> None:
        super().__init__()
        self.mixed = mixed
        self.effects: np.ndarray | None = None
        self.held_out, self.training = share.split(0, 0.2)
        self.model, self.network, self.device, self.tile_size = model, network, device, tile_size
        self.rng = np.random.default_rng(share.seed)
        # In random order, each tile is a fair sample whatever the node table was sorted by.
        order = np.argsort(network.labels.to_numpy(str))[self.rng.permutation(network.n_nodes)]
        self.basis = Basis(model, network, device, merge=False, order=order)
        self.tiling = Tiling(
            self.basis, tile_size, share=self.training, least=_STEPS_AN_EPOCH[0], cache=False
        )
        adjacency = network.adjacency()
        ends = [adjacency, adjacency.T.tocsr()] if network.directed else [adjacency]
        self.ties = dict(zip(self.tiling.tiles, zip(*map(self.tiling.cells, ends), strict=True), strict=True))
        self.batches = min(len(self.tiling.tiles), _STEPS_AN_EPOCH[1])

    def train_dataloader(self) -> list[int]:
        return self.rng.permutation(self.batches).tolist()

    def val_dataloader(self) -> list[int]:
        return [0]

    def likelihood(self, share: Share) -> Likelihood:
        """The exact likelihood of a share, with the modules' weights as they are now."""
        likelihood = Likelihood(
            self.model, self.network, tile_size=self.tile_size, share=share, effects=self.effects
        )
        likelihood.place(self.device)
        return likelihood

    def update_effects(self, theta: np.ndarray) -> None:
        """Fit any node effects to the training dyads. They have a standard normal prior while terms learn."""
        if self.mixed:
            likelihood = MixedLikelihood(
                self.model, self.network, tile_size=self.tile_size, share=self.training
            )
            likelihood.place(self.device)
            self.effects = likelihood.modes(theta)

    def potentials(self, theta: Tensor) -> Potentials:
        effects = None if self.effects is None else torch.from_numpy(self.effects[self.basis.first]).to(theta)
        return self.tiling.potentials(theta, effects)


class LearningModule(pl.LightningModule):
    """Adam for the modules' weights, and a proximal step in the Fisher metric for θ.

    θ gets a light lasso, which keeps separated terms finite. Learned terms get none, as at zero they
    would stop learning.
    """

    def __init__(self, data: LearningData, rate: float) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.data, self.rate = data.model, data, rate
        terms = self.model.terms
        self.names = [term.name for term in terms.learned]
        learned = np.isin(terms.names, self.names)
        self.spreads = np.array([term.spread for term in terms.entries])
        self.penalty = Lasso().bind(
            self.spreads * ~learned * (np.array(terms.names) != "edges"), np.arange(len(terms))
        )
        start = data.likelihood(data.training).null + learned
        self.model.theta.data.copy_(torch.from_numpy(start))
        self.best, self.best_state = -math.inf, copy.deepcopy(self.model.state_dict())

    @property
    def theta(self) -> np.ndarray:
        return self.model.theta.detach().cpu().numpy().copy()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(
            [weight for weight in self.model.terms.parameters() if weight.requires_grad], lr=self.rate
        )

    def on_train_epoch_start(self) -> None:
        self.model.terms.eval()
        self.data.update_effects(self.theta)
        self.metric = self.data.likelihood(self.data.training).curvature(self.theta) + np.diag(
            self.spreads**2
        )
        self.model.terms.train()

    def training_step(self, batch: int) -> None:
        data, basis, optimizer = self.data, self.data.basis, self.optimizers()
        self.zero_grad()
        basis.encode()
        # Cut the graph at the nodes: each tile's part is then freed at once, and the encoders run
        # backward once.
        whole = [*data.potentials(self.model.theta), *(z for _, z in basis.encoded)]
        cut = [part.detach().requires_grad_(part.requires_grad) for part in whole]
        at, encoded = Potentials(*cut[: len(Potentials._fields)]), cut[len(Potentials._fields) :]
        basis.encoded = [(module, z) for (module, _), z in zip(basis.encoded, encoded, strict=True)]
        for tile in data.tiling.tiles[batch :: data.batches]:
            self.manual_backward(self._loss(tile, at))
        reached = [(part, leaf.grad) for part, leaf in zip(whole, cut, strict=True) if leaf.grad is not None]
        torch.autograd.backward([part for part, _ in reached], [gradient for _, gradient in reached])
        if not all(weight.grad.isfinite().all() for weight in self.parameters() if weight.grad is not None):
            raise InputError(
                f"{listing(self.names)}: the gradient is NaN or infinite. "
                "Check the module with torchdyad.testing, or lower learn_rate."
            )
        optimizer.step()  # type: ignore[union-attr]

        theta, gradient = self.theta, self.model.theta.grad.cpu().numpy()  # type: ignore[union-attr]
        move = self.penalty.minimize(self.metric, gradient, theta, 1 / data.batches) - theta
        size = np.abs(move * self.spreads)[np.array(self.model.terms.names) != "edges"].max()
        self.model.theta.data.copy_(
            torch.from_numpy(theta + move * min(1, _LONGEST_STEP / max(size, 1e-300)))
        )

    def _loss(self, tile: Tile, at: Potentials) -> Tensor:
        tiling = self.data.tiling
        logits = tiling.family.outcome_logits(tiling.logits(tile, at, tiling.dense(tile)), at.reciprocity)
        ties = [tiling.filled(tile, cells) for cells in self.data.ties[tile]]
        seen = torch.stack(ties if tiling.directed else [*ties, torch.zeros_like(ties[0])], -1)
        return -(tiling.family.log_prob(logits, seen) * tiling.present(tile)).sum()

    def validation_step(self, batch: Any) -> None:
        loglik = -self.data.likelihood(self.data.held_out).evaluate(self.theta)[0]
        self.log(MONITOR, loglik, batch_size=1)
        if loglik > self.best:
            self.best, self.best_state = loglik, copy.deepcopy(self.model.state_dict())
