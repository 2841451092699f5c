"""Training learned similarities and node effects together with θ, on minibatches of sampled dyads."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from torchdyad.engine.autograd import pair_log_prob, unencoded_basis
from torchdyad.engine.latent.effects import KnownEffects
from torchdyad.engine.latent.random import RandomEffects
from torchdyad.engine.loss import Loss
from torchdyad.engine.objective import LossObjective
from torchdyad.engine.sums.dyads import DyadSum, Placement
from torchdyad.engine.sums.regions import Sample
from torchdyad.messages import InputError, listing
from torchdyad.model.module import DyadModel
from torchdyad.optim import ProximalAdam, ProximalNewton
from torchdyad.terms.learned import Projecting
from torchdyad.training.directions import find_start
from torchdyad.training.learning_data import LearningData, Step

MONITOR = "held_out_loglik"
_THETA_RATE = 0.05
_REFIT_STEPS = 12
# With no more columns than this, a random start finds its way.
_FEW_COLUMNS = 8
# θ is solved for on a sample of about this many dyads, with between so many partners for each node.
_SOLVED_DYADS = 2_000_000
_PARTNERS = (32, 512)

MakeOptimizer = Callable[[list[dict[str, Any]]], Any]
"""From parameter groups to anything that Lightning's ``configure_optimizers`` may return."""


class LearningModule(pl.LightningModule):
    """Steps on the weights, their terms' effects and `edges`; solves for the rest of θ at each epoch.

    Args:
        exact: The model in float64. The steps are taken on a copy of type ``dtype``, which is ``model``.
        mixed: Whether nodes have effects of their own, so that a similarity need not explain degrees.
        optimizer, scheduler: What makes them; by default ``ProximalAdam`` at this ``rate``, and none.

    Attributes:
        first, best: The held-out L without the learned terms, and at ``best_state``.
    """

    def __init__(
        self,
        exact: DyadModel,
        data: LearningData,
        placement: Placement,
        dtype: torch.dtype,
        mixed: bool,
        rate: float,
        optimizer: MakeOptimizer | None = None,
        scheduler: Callable[[torch.optim.Optimizer], Any] | None = None,
    ) -> None:
        super().__init__()
        self.data = data
        self._placement = placement
        self._mixed = mixed
        self._rate = rate
        self._make_optimizer = optimizer
        self._make_scheduler = scheduler
        # In a tuple, it is no part of this module, which Lightning moves and saves.
        self._exact = (exact.to(placement.device),)
        self._effects: np.ndarray | None = None

        terms = exact.terms
        learned = terms.learned
        self._names = [term.name for term in learned]
        has_weights = [
            any(replace(part, part="") in learned for part in each.simple()) for each in terms.entries
        ]
        self._learned = np.array(has_weights) & ~terms.offsets
        self._stepped = self._learned | (terms.intercepts != 0) & ~terms.offsets

        self.model = copy.deepcopy(exact).to(placement.device, dtype)
        self._basis = unencoded_basis(self.model, data.network).with_inputs_placed()
        self._stepped_on_device = torch.from_numpy(self._stepped).to(placement.device)
        null = self._loss().ties.null
        self.theta = self._solved(null, held=self._learned)
        self.first = self._held_out()
        self._first_layers, floor = self._initialize(null)
        # A random start explains nothing, and its effect would fall to zero, and with it the gradient.
        free = self._solved(floor, held=np.zeros_like(self._learned))
        self.theta = self._solved(np.where(self._learned & (free > floor), free, floor), held=self._learned)
        self.best = self._held_out()
        self.best_state = copy.deepcopy(self.model.state_dict())

    @property
    def theta(self) -> np.ndarray:
        return self.model.theta.detach().cpu().double().numpy().copy()

    @theta.setter
    def theta(self, values: np.ndarray) -> None:
        self.model.theta.data.copy_(torch.from_numpy(values))

    def _initialize(self, null: np.ndarray) -> tuple[dict[Tensor, Tensor], np.ndarray]:
        """Point the similarities of many columns.

        Returns:
            Their first weights, each with those of its entries that are in use; and a θ to start from.
        """
        data = self.data
        terms = self.model.terms
        theta = null + self._learned * np.array([not term.factors for term in terms.entries])
        ties = data.training_dyads.tied
        held_out = data.held_out_dyads.tied
        first_layers: dict[Tensor, Tensor] = {}
        for term in terms.learned:
            feature, module = terms.part(term) or (None, None)
            if feature is None or not (isinstance(module, Projecting) and module.rank and len(ties)):
                continue
            x: Any = terms.inputs(data.network.nodes)[feature].to(
                self._placement.device, self.model.theta.dtype
            )
            if x.shape[1] <= _FEW_COLUMNS:
                continue
            start = find_start(
                module.standardize(x).cpu().double().numpy(), ties, held_out, module.rank, data.rng
            )
            if start.gain > 2:
                first_layers[module.first_layer] = module.initialize(x.new_tensor(start.directions))
                module.first_layer.data.mul_(first_layers[module.first_layer])
                theta[np.array(terms.names) == term.name] = start.effect
        return first_layers, theta

    def _loss(self) -> Loss:
        """−L on a sample of the training dyads, with the weights as they are now."""
        (exact,) = self._exact
        exact.load_state_dict(self.model.state_dict())
        network, partition = self.data.for_solving()
        partners = int(np.clip(2 * _SOLVED_DYADS // network.n_nodes, *_PARTNERS))
        sample = Sample(partners, partition.seed)
        return Loss.of(DyadSum(exact.eval(), network, partition, sample, placement=self._placement))

    def _solved(self, theta: np.ndarray, held: np.ndarray) -> np.ndarray:
        """θ fitted but for the ``held`` terms. A light lasso keeps separated ones finite."""
        (exact,) = self._exact
        terms = exact.terms
        ties = self._loss().ties
        if self._mixed:
            # While terms learn, the effects have a standard normal prior.
            prior = RandomEffects(np.eye(len(self.data.network.roles)))
            self._effects = prior.modes(ties, prior.evaluate(ties, theta, None, 1), Loss(ties).tolerance)
        spreads = terms.spreads
        weights = np.where(held | terms.offsets, np.inf, spreads * (terms.intercepts == 0))
        objective = LossObjective(Loss(ties, KnownEffects(self._effects)))
        reference = objective.curvature(theta) + np.diag(spreads**2)
        solution = torch.tensor(theta)
        ProximalNewton(
            [solution], objective, 1, weights=weights, reference=reference, tol=0.3, held=theta
        ).step()
        return solution.numpy()

    def _loglik(self, step: Step) -> Callable[[Tensor], Tensor]:
        """From θ to the estimate of L that a step gives, with the weights as they are now."""
        batch = step.batch
        log_prob = pair_log_prob(self._basis, self._effects, batch.pairs, batch.outcomes, step.messages)
        weights = self.model.theta.new_tensor(batch.weights)
        return lambda theta: (log_prob(theta) * weights).sum()

    def _held_out(self) -> float:
        """L on the held-out dyads, with the stepped part of θ fitted to them.

        θ is estimated anew once learning is over, so the weights are not to be blamed if it is off.
        """
        self.model.eval()
        with torch.no_grad():
            loglik = self._loglik(self.data.validation)
        theta = self.model.theta.detach()
        change = torch.zeros_like(theta, requires_grad=True)
        optimizer = torch.optim.LBFGS([change], max_iter=_REFIT_STEPS, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            change.grad = None
            value = (
                change.square().sum() / 2 - loglik(theta + change * self._stepped_on_device)
            ) / self._n_tied
            value.backward()
            return value

        if not (loglik(theta).isfinite() and all(each.isfinite().all() for each in self.model.parameters())):
            raise InputError(
                f"{listing(self._names)}: the gradient is NaN or infinite. "
                "Check the module with torchdyad.testing, or lower learn_rate."
            )
        optimizer.step(loss)
        with torch.no_grad():
            return float(loglik(theta + change) - change.square().sum() / 2)

    def configure_optimizers(self) -> Any:
        weights = [weight for weight in self.model.terms.parameters() if weight.requires_grad]
        theta = {"params": [self.model.theta], "lr": _THETA_RATE}
        if self._make_optimizer is None:
            optimizer: Any = self._proximal_adam(weights, theta)
        else:
            optimizer = self._make_optimizer([{"params": weights}, theta | {"weight_decay": 0.0}])
        if self._make_scheduler is None:
            return optimizer
        scheduler = {"scheduler": self._make_scheduler(optimizer), "monitor": "learning/held_out_loss"}
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def _proximal_adam(self, weights: list[Any], theta: dict[str, Any]) -> ProximalAdam:
        groups = [{"params": [weight for weight in weights if weight not in self._first_layers]}, theta]
        for first_layer, used in self._first_layers.items():
            # Adam moves each weight by the rate, so a map of many columns needs a smaller one.
            rate = self._rate * min(1.0, 2 / float(used.sum().cpu() / min(used.shape)) ** 0.5)
            lam = 1 / self._n_tied
            groups.append({"params": [first_layer], "lr": rate, "lam": lam, "weights": 1 / used.double()})
        return ProximalAdam([group for group in groups if group["params"]], self._rate, lam=0)

    @property
    def _n_tied(self) -> int:
        return max(len(self.data.training_dyads.tied), 1)

    def on_train_epoch_start(self) -> None:
        has_others = (~self._stepped & ~self.model.terms.offsets).any()
        if self.current_epoch and (has_others or self._mixed):
            self.theta = self._solved(self.theta, held=self._learned)
        self.model.train()

    def training_step(self, step: Step) -> Tensor:
        """An estimate of −L for each tie. DDP takes the mean over the ranks, where their sum is wanted."""
        theta = torch.where(self._stepped_on_device, self.model.theta, self.model.theta.detach())
        loss = -self._loglik(step)(theta) * (self._placement.ranks * self.data.batches / self._n_tied)
        self.log("learning/loss", loss, on_step=False, on_epoch=True, batch_size=1)
        return loss

    def validation_step(self, batch: int) -> None:
        loglik = self._judged()
        scores = {MONITOR: loglik, f"learning/{MONITOR}": loglik, "learning/held_out_loss": -loglik}
        self.log_dict(scores, batch_size=1)

    def on_train_end(self) -> None:
        """The Trainer may have been told not to validate."""
        if not self.trainer.enable_validation or self.trainer.check_val_every_n_epoch != 1:
            self._judged()

    def _judged(self) -> float:
        """The held-out L. The weights are kept if it is the best so far."""
        loglik = self._held_out()
        if loglik > self.best:
            self.best = loglik
            self.best_state = copy.deepcopy(self.model.state_dict())
        return loglik
