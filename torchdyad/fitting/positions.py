"""The stage that learns latent positions. Later stages hold them fixed."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdyad.data.graph import with_positions
from torchdyad.engine.latent.fixed import WIDE_SD
from torchdyad.engine.latent.unknown import NODES
from torchdyad.engine.sums.regions import Sample
from torchdyad.fitting.pilot import Pilot, weak_ridge
from torchdyad.fitting.problem import Problem
from torchdyad.messages import Message, count, note, serious
from torchdyad.model.effects.positions import LatentPositions
from torchdyad.optim.penalty import Ridge
from torchdyad.training.positions import NodePrior, PositionData, PositionModule

_FIRST_DIMENSIONS = 8
_MOST_DIMENSIONS = 32
_PARTNERS = 512
_MOST_EPOCHS = 20
# The bound falls short of the evidence. A dimension that chance has made gave −8 to −19 in trials.
_LEAST_EVIDENCE = -5.0


def with_learned_positions(problem: Problem, pilot: Pilot) -> tuple[Problem, list[Message]]:
    """The problem with positions, or itself if the ties call for none; and notices."""
    checkpoints = problem.checkpoints
    outcome = checkpoints.load("positions") if checkpoints else None
    if outcome is None:
        outcome = _best_positions(problem, pilot)
        if checkpoints:
            checkpoints.save("positions", outcome)
    z = outcome["positions"].numpy()
    if not z.shape[1]:
        text = "The ties show no hidden groups, so no latent dimension was kept."
        return problem, [note("no_hidden_groups", text)]
    notices = []
    if not outcome["settled"]:
        text = "The latent positions had not settled when training ended, so treat the estimates as rough."
        notices.append(serious("positions_unsettled", text))
    most = outcome["most"]
    if z.shape[1] == most < _MOST_DIMENSIONS:
        text = (
            f"The positions use all {count(most, 'dimension')} that they may. To allow more, set "
            f"latent={min(2 * most, _MOST_DIMENSIONS)}."
        )
        notices.append(Message("all_dimensions_used", text))
    # The sign of a dimension is arbitrary, so its longer tail is put on the right.
    network = with_positions(problem.network, z * np.where((z**3).sum(0) < 0, -1, 1))
    terms = problem.terms.but(mutual_offset=outcome["offset"])
    model = problem.model.with_terms(terms).with_effect(LatentPositions())
    return problem.with_model(model, "positions", network), notices


def _best_positions(problem: Problem, pilot: Pilot) -> dict[str, Any]:
    """The ``positions``, whether they ``settled``, the ``most`` dimensions tried, and an ``offset``."""
    if not isinstance(problem.options.latent, bool):
        attempts = [problem.options.latent]
    elif Sample(_PARTNERS).thins(problem.network):
        # A large network stays with the first number, which bounds its time and memory.
        attempts = [_FIRST_DIMENSIONS]
    else:
        attempts = [_FIRST_DIMENSIONS, 2 * _FIRST_DIMENSIONS]
    for most in attempts:
        module = _trained(problem, pilot, min(most, problem.network.persons.n_nodes - 1))
        if module.average.shape[1] < most:
            break
    positions = module.average.cpu()
    outcome = {"positions": positions[:, :0], "settled": module.settled, "most": most, "offset": 0.0}
    if positions.shape[1] and module.evidence() > _LEAST_EVIDENCE:
        outcome |= {"positions": positions, "offset": module.mutual_offset()}
    return outcome


def _trained(problem: Problem, pilot: Pilot, dimensions: int) -> PositionModule:
    """Train positions in so many dimensions, from a fit without any term that depends on other ties."""
    options = problem.options
    network = problem.network
    runner = problem.runner
    placed = with_positions(network, np.ones((network.persons.n_nodes, dimensions)))
    dyads = replace(problem.dyads, network=placed, sample=None, batches=1)
    data = PositionData(dyads, options.partners or _PARTNERS)
    ridge = weak_ridge(problem)
    theta = pilot.theta
    if problem.terms.dependent.any():
        weights = np.where(problem.terms.dependent, np.inf, ridge)
        theta = problem.optimum(
            "independent", weights, pilot.variances, Ridge(), tol=0.1, hold_variances=True
        ).theta
    effects = prior = None
    modes = problem.modes(theta, pilot.variances)
    if modes is not None:
        effects = torch.tensor(modes.T, device=runner.device)
        prior = _node_prior(problem, pilot, modes)
    module = PositionModule(data, theta, ridge, effects, prior)
    runner.train(
        "positions", module, data, [], alone=True, max_epochs=_MOST_EPOCHS, logger=runner.own_loggers
    )
    return module


def _node_prior(problem: Problem, pilot: Pilot, modes: np.ndarray) -> NodePrior:
    """The prior of the nodes' (n, sides) effects while positions are learned. Blocks keep their means."""
    network = problem.network.persons
    means = np.zeros_like(modes)
    if problem.options.block_effects:
        means = pd.DataFrame(modes).groupby(network.block_codes).transform("mean").to_numpy()
    variances: np.ndarray = np.zeros(modes.shape[1])
    if problem.fixed:
        variances = np.isin(network.roles, problem.terms.absorbed) * WIDE_SD**2
    elif problem.options.random_effects:
        variances = pilot.variances[NODES].diagonal()
    device = problem.runner.device
    return NodePrior(torch.tensor(means.T, device=device), torch.tensor(variances[:, None], device=device))
