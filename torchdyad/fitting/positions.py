"""The stage that learns latent positions. Later stages hold them fixed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torchdyad.data.graph import with_positions
from torchdyad.engine.sums.regions import Sample
from torchdyad.fitting.pilot import Pilot, weak_ridge
from torchdyad.fitting.problem import Problem
from torchdyad.messages import count
from torchdyad.optim.penalty import Ridge
from torchdyad.training.positions import NodePrior, PositionData, PositionModule

_DIMENSIONS, _PARTNERS, _MOST_EPOCHS = (8, 16), 512, 20
# The bound falls short of the evidence. A dimension that chance has made gave −8 to −19 in trials.
_LEAST_EVIDENCE = -5.0


def with_learned_positions(problem: Problem, pilot: Pilot) -> tuple[Problem, list[str]]:
    """The problem with positions, or itself if the ties call for none; and notices."""
    options, checkpoints = problem.options, problem.checkpoints
    saved = checkpoints.load("positions") if checkpoints else None
    if saved is None:
        # A large network stays with the first number, which bounds its time and memory.
        usual = _DIMENSIONS[: 1 + (not Sample(_PARTNERS).thins(problem.network))]
        for most in usual if isinstance(options.latent, bool) else [options.latent]:
            module = _trained(problem, pilot, min(most, problem.network.persons.n_nodes - 1))
            if module.average.shape[1] < most:
                break
        kept = module.average.cpu()
        kept = kept if kept.shape[1] and module.evidence() > _LEAST_EVIDENCE else kept[:, :0]
        saved = {"positions": kept, "settled": module.settled, "most": most}
        saved["offset"] = module.mutual_offset() if kept.shape[1] else 0.0
        if checkpoints:
            checkpoints.save("positions", saved)
    z, most = saved["positions"].numpy(), saved["most"]
    if not z.shape[1]:
        return problem, ["The ties show no hidden groups, so no latent dimension was kept."]
    notices = [
        "The latent positions had not settled when training ended, so treat the estimates as rough."
    ] * (not saved["settled"])
    notices += [
        f"The positions use all {count(most, 'dimension')} that they may. To allow more, set "
        f"latent={min(2 * most, 32)}."
    ] * (z.shape[1] == most < 32)
    network = with_positions(problem.network, z * np.where((z**3).sum(0) < 0, -1, 1))
    return problem.of(problem.model.terms.but(mutual_offset=saved["offset"]), "positions", network), notices


def _trained(problem: Problem, pilot: Pilot, dimensions: int) -> PositionModule:
    options, network, runner = problem.options, problem.network, problem.runner
    placed = with_positions(network, np.ones((network.persons.n_nodes, dimensions)))
    data = PositionData(
        replace(problem.dyads, network=placed, sample=None, batches=1), options.partners or _PARTNERS
    )
    theta, ridge, dependent = pilot.theta, weak_ridge(problem), problem.model.terms.dependent
    problem.use(pilot.covariance)
    if dependent.any():
        weights = np.where(dependent, np.inf, ridge)
        theta = problem.optimum("independent", weights, Ridge(), tol=0.1, covariance=pilot.covariance).theta
    effects = prior = None
    if (modes := problem.modes(theta)) is not None:
        by_block = pd.DataFrame(modes).groupby(network.persons.block_codes).transform("mean").to_numpy()
        variances = problem.likelihood.loss.effects.covariance.diagonal()[: modes.shape[1]]  # type: ignore[attr-defined]
        effects, *rest = (
            torch.tensor(each.T, device=runner.device)
            for each in (modes, by_block * options.block_effects, variances[None])
        )
        prior = NodePrior(*rest)
    module = PositionModule(data, theta, ridge, effects, prior)
    logger = runner.loggers if runner.loggers and runner.rank == 0 else False
    runner.train("positions", module, data, [], alone=True, max_epochs=_MOST_EPOCHS, logger=logger)
    return module
