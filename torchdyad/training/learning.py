"""Training learned similarities and node effects together with θ, on minibatches of dyads."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from torchdyad.data.graph import Graph
from torchdyad.engine.autograd import differentiable, total_log_prob
from torchdyad.engine.latent.effects import Effects, KnownEffects
from torchdyad.engine.latent.random import RandomEffects
from torchdyad.engine.loss import Loss
from torchdyad.engine.objective import LossObjective
from torchdyad.engine.sums.dyads import DyadSum, Placement
from torchdyad.engine.sums.partition import Partition
from torchdyad.engine.sums.tiles import Tile
from torchdyad.messages import InputError, listing
from torchdyad.model.module import DyadModel
from torchdyad.optim import ProximalAdam, ProximalNewton
from torchdyad.terms.learned import Projecting
from torchdyad.training.directions import find_start
from torchdyad.training.runner import Runner

MONITOR = "held_out_loglik"
_STEPS_AN_EPOCH = (10, 64)
_THETA_RATE = 0.05
# With no more columns than this, a random start finds its way.
_FEW_COLUMNS = 8


class LearningData(pl.LightningDataModule):
    """The tiles of one share of the dyads, a fifth of which is held out to tell when to stop.

    Args:
        mixed: Whether nodes have effects of their own, so that a similarity need not explain degrees.
    """

    def __init__(
        self, model: DyadModel, network: Graph, partition: Partition, runner: Runner, mixed: bool = False
    ) -> None:
        super().__init__()
        self.model, self.network, self.runner, self.mixed = model.to(runner.device), network, runner, mixed
        self.held_out, self.training = partition.split(0, 0.2)
        self.rng, self.tile_size = np.random.default_rng(partition.seed), runner.options.tile_size
        # In random order, each tile is a fair sample whatever the node table was sorted by.
        order = np.argsort(network.labels.to_numpy(str))[self.rng.permutation(network.n_nodes)]
        self.dyads = replace(
            differentiable(model, network),
            partition=self.training,
            tile_size=self.tile_size,
            batches=_STEPS_AN_EPOCH[0],
            order=order,
            pieces=runner.ranks,
        )
        self.batches = min(self.dyads.tiles[-1].whole + 1, _STEPS_AN_EPOCH[1])
        self.effects: np.ndarray | None = None

    def train_dataloader(self) -> list[int]:
        return self.rng.permutation(self.batches).tolist()

    def val_dataloader(self) -> list[int]:
        return [0]

    def tiles(self, batch: int) -> list[Tile]:
        """This rank's part of a minibatch."""
        tiles = [tile for tile in self.dyads.tiles if tile.whole % self.batches == batch]
        return tiles[self.runner.rank :: self.runner.ranks]

    def loss(self, partition: Partition, effects: Effects | None = None) -> Loss:
        """The exact loss of some dyads, with the modules' weights and the node effects as they are now."""
        placement = Placement(self.runner.device, torch.float64, self.runner.rank, self.runner.ranks)
        dyads = DyadSum(self.model, self.network, partition, tile_size=self.tile_size, placement=placement)
        return Loss.of(dyads, effects or KnownEffects(self.effects))


class LearningModule(pl.LightningModule):
    """Steps on the weights, their terms' effects and `edges`; solves for the rest of θ at each epoch.

    Attributes:
        first, best: The held-out L before any learning, and at ``best_state``.
    """

    def __init__(self, data: LearningData, rate: float) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.data, self.rate = data.model, data, rate
        terms, learned = self.model.terms, self.model.terms.learned
        self.names = [term.name for term in learned]
        self.learned = (
            np.array(
                [any(replace(part, part="") in learned for part in term.simple()) for term in terms.entries]
            )
            & ~terms.offsets
        )
        self.stepped = self.learned | (terms.intercepts != 0) & ~terms.offsets
        self.theta = start = data.loss(data.training).ties.null
        self._solve(np.zeros_like(self.learned))
        self.first = self._held_out()
        self.theta = start + self.learned * np.array([not term.factors for term in terms.entries])
        self.first_layers = self._initialize()
        self._solve(self.learned)
        self.best, self.best_state = self._held_out(), copy.deepcopy(self.model.state_dict())

    @property
    def theta(self) -> np.ndarray:
        return self.model.theta.detach().cpu().numpy().copy()

    @theta.setter
    def theta(self, values: np.ndarray) -> None:
        self.model.theta.data.copy_(torch.from_numpy(values))

    def _initialize(self) -> dict[torch.Tensor, torch.Tensor]:
        """Point the similarities of many columns. Returns their first weights, and which are in use."""
        data, terms = self.data, self.model.terms
        first_layers: dict[torch.Tensor, torch.Tensor] = {}
        for term in terms.learned:
            feature, module = terms.part(term) or (None, None)
            x = (
                terms.inputs(data.network.nodes)[feature].to(data.runner.device)
                if feature
                else torch.empty(0, 0)
            )
            if isinstance(module, Projecting) and module.rank and x.shape[1] > _FEW_COLUMNS:
                ties, held_out = (data.loss(part).ties.tied[0] for part in (data.training, data.held_out))
                if not len(ties):
                    continue
                start = find_start(module.standardize(x).cpu().numpy(), ties, held_out, module.rank, data.rng)
                if start.gain > 2:
                    first_layers[module.first_layer] = module.initialize(x.new_tensor(start.directions))
                    module.first_layer.data.mul_(first_layers[module.first_layer])
                    self.theta = np.where(np.array(terms.names) == term.name, start.effect, self.theta)
        return first_layers

    def _solve(self, held: np.ndarray) -> None:
        """Fit θ but for the ``held`` terms. A light lasso keeps separated ones finite."""
        data, terms = self.data, self.model.terms
        terms.eval()
        if data.mixed:
            # While terms learn, the effects have a standard normal prior.
            loss = data.loss(data.training, prior := RandomEffects(np.eye(len(data.network.roles))))
            data.effects = prior.modes(
                loss.ties, prior.evaluate(loss.ties, self.theta, None, 1), loss.tolerance
            )
        weights = np.where(
            held | terms.offsets, np.inf, [term.spread for term in terms.entries] * ~self.stepped
        )
        likelihood = LossObjective(data.loss(data.training))
        reference = likelihood.curvature(self.theta) + np.diag([term.spread**2 for term in terms.entries])
        ProximalNewton(
            [self.model.theta], likelihood, 1, weights=weights, reference=reference, tol=0.3, held=self.theta
        ).step()

    def _held_out(self) -> float:
        return -float(self.data.loss(self.data.held_out).evaluate(self.theta).values.sum())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        weights = [
            each
            for each in self.model.terms.parameters()
            if each.requires_grad and each not in self.first_layers
        ]
        groups: list[dict[str, Any]] = [
            {"params": [self.model.theta], "lr": _THETA_RATE},
            {"params": weights},
        ]
        for first_layer, used in self.first_layers.items():
            # Adam moves each weight by the rate, so a map of many columns needs a smaller one.
            rate = self.rate * min(1.0, 2 / float(used.sum().cpu() / min(used.shape)) ** 0.5)
            groups.append(
                {
                    "params": [first_layer],
                    "lr": rate,
                    "lam": 1 / self.data.batches,
                    "weights": 1 / used.double(),
                }
            )
        return ProximalAdam([group for group in groups if group["params"]], self.rate, lam=0)

    def on_train_epoch_start(self) -> None:
        if self.current_epoch:
            self._solve(self.learned)
        self.model.terms.train()

    def training_step(self, batch: int) -> None:
        self.zero_grad()
        theta = self.model.theta
        stepped = torch.where(theta.new_tensor(self.stepped) > 0, theta, theta.detach())
        self.manual_backward(
            -total_log_prob(self.data.dyads, stepped, self.data.effects, self.data.tiles(batch))
        )
        for weight in (weight for weight in self.parameters() if weight.requires_grad):
            weight.grad = torch.zeros_like(weight) if weight.grad is None else weight.grad
            if self.data.runner.ranks > 1:
                torch.distributed.all_reduce(weight.grad)
            if not weight.grad.isfinite().all():
                raise InputError(
                    f"{listing(self.names)}: the gradient is NaN or infinite. "
                    "Check the module with torchdyad.testing, or lower learn_rate."
                )
        self.optimizers().step()  # type: ignore[union-attr]

    def validation_step(self, batch: Any) -> None:
        loglik = self._held_out()
        self.log_dict({MONITOR: loglik, f"learning/{MONITOR}": loglik}, batch_size=1)
        if loglik > self.best:
            self.best, self.best_state = loglik, copy.deepcopy(self.model.state_dict())
