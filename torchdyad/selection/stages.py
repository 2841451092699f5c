"""From a network and options to the problem and the pilot fit that the λ path starts from."""

import sys
from dataclasses import dataclass

import numpy as np
import torch

from torchdyad.data.counts import as_counts
from torchdyad.data.graph import Graph
from torchdyad.engine.sums.partition import Partition
from torchdyad.fitting import cost
from torchdyad.fitting.decays import best_decays
from torchdyad.fitting.dependence import dependence_notices
from torchdyad.fitting.dispersion import null_dispersion, pilot_with_dispersion
from torchdyad.fitting.focus import focus_notices
from torchdyad.fitting.learning import learn, own_graph_notices
from torchdyad.fitting.pilot import Pilot
from torchdyad.fitting.positions import with_learned_positions
from torchdyad.fitting.problem import Problem, empty_network
from torchdyad.fitting.separated import without_separated_pairs
from torchdyad.messages import Message, count, note, warn_now
from torchdyad.model.effects.base import Effect
from torchdyad.model.model import Model
from torchdyad.options import FitOptions
from torchdyad.options.combinations import Facts, data_conflicts, refuse
from torchdyad.selection.shares import explained, partitions
from torchdyad.support import thresholds
from torchdyad.terms import Terms
from torchdyad.terms.build import terms_for
from torchdyad.terms.slopes import with_departures
from torchdyad.training.checkpoints import Checkpoints
from torchdyad.training.runner import Runner


@dataclass(frozen=True, kw_only=True)
class Prepared:
    """All that comes before the path.

    Attributes:
        problem: On the dyads for selection, with any learned terms, decays, dispersion and positions in
            place.
        dyads: How many dyads serve for ``selection``, and for any ``learning`` and ``holdout``.
        learned: The names of the terms that were learned.
    """

    problem: Problem
    pilot: Pilot
    dyads: dict[str, int]
    learned: list[str]
    notices: list[Message]


def facts_of(terms: Terms, network: Graph) -> Facts:
    """What the rules on combining options need to know of a model and its network."""
    return Facts(
        dyad_dependent=terms.couples(),
        fixed_effects=bool(terms.absorbed),
        several_blocks=bool(network.persons.block_codes.max() > 0),
        learned=[term.name for term in terms.learned],
        seeing_ties=terms.seeing_ties,
        has_waves=network.actors is not None,
    )


def problem_for(
    network: Graph,
    options: FitOptions,
    effects: tuple[Effect, ...] = (),
    deadline: float | None = None,
    terms: Terms | None = None,
) -> Problem:
    """The model that the options ask for, with any further ``effects``, on all dyads of the network.

    Args:
        deadline: The ``time.monotonic()`` at which its stages give up.
        terms: Those of the model, if they are not to be built from the options.
    """
    if network.n_nodes < 2:
        raise empty_network()
    if not network.n_edges and not (options.family == "poisson" and as_counts(network).n_edges):
        raise empty_network()
    if terms is None:
        terms, network = terms_for(network, options)
    if terms.absorbed:
        terms, network = without_separated_pairs(terms, network)
    if options.varying and not terms.departures:
        terms = with_departures(terms, network, options.varying)
    terms.meant_by(options.focus, "focus")
    refuse(data_conflicts(options, facts_of(terms, network)))
    network = explained(network, terms, partitions(options, bool(terms.learned), bool(terms.seeing_ties)))
    if terms.dispersion is not None:
        terms = terms.but(dispersion=null_dispersion(network))
    model = Model.of(terms, options)
    for effect in effects:
        model = model.with_effect(effect)
    runner = Runner(options, deadline)
    checkpoints = Checkpoints(network, terms, options, runner.rank == 0) if options.checkpoint else None
    problem = Problem(model, network, Partition(options.seed), runner, checkpoints)
    problem.require_variation()
    return problem


def prepare(whole: Problem) -> Prepared:
    """Learn any learned terms, and then fit any decays, the pilot and any positions on the other dyads."""
    options = whole.options
    learned = [term.name for term in whole.terms.learned]
    shares = partitions(options, bool(learned), bool(whole.terms.seeing_ties))
    dyads = {use: _count(whole, share) for use, share in shares.items()}
    notices = dependence_notices(whole.terms, whole.network) + own_graph_notices(whole.terms)
    if learned:
        notices += learn(whole.on(shares["learning"]), learned)
    problem = whole.on(shares["selection"])
    _announce_size(problem)
    if options.precision != 64 and problem.runner.dtype != torch.float32:
        text = "This device rounds float32 products to TF32 whatever is set, so the path ran in float64."
        notices.append(note("tf32", text))
    elif problem.path_dtype != problem.runner.dtype:
        text = "Fixed effects cannot be found reliably in float32, so the path ran in float64."
        notices.append(note("fixed_in_float64", text))
    problem.require_variation("The share of dyads left for selection")

    if problem.terms.decays:
        problem = problem.with_terms(best_decays(problem, problem.usable, {}).problem.terms, "")
    problem, pilot = pilot_with_dispersion(problem)
    if options.latent:
        placed, position_notices = with_learned_positions(problem, pilot)
        notices += position_notices
        if placed is not problem:
            problem, pilot = pilot_with_dispersion(placed)
    return Prepared(
        problem=problem,
        pilot=pilot,
        dyads=dyads,
        learned=learned,
        notices=pilot.notices + notices + focus_notices(problem),
    )


def _count(whole: Problem, share: Partition) -> int:
    """The dyads in a share. They do not depend on the terms, so nothing need be encoded to count them."""
    if share.whole:
        return whole.network.n_dyads
    edges_alone = whole.terms.subset(np.array([term.role == "edges" for term in whole.terms.entries]))
    return whole.with_model(Model(edges_alone), "").on(share).dyads.n_dyads


def _announce_size(problem: Problem) -> None:
    """Say that a fit is large, and warn if it should take very long."""
    n_dyads = problem.network.n_dyads
    is_large = n_dyads >= thresholds.ANNOUNCED_DYADS or len(problem.terms) >= thresholds.COSTLY_TERMS
    if not is_large or problem.runner.rank != 0:
        return
    if problem.options.progress:
        print(f"Fitting {count(n_dyads, 'dyad')} and {count(len(problem.terms), 'term')}.", file=sys.stderr)
    if problem.dyads.sample or problem.runner.device.type != "cpu":
        return
    seconds = cost.seconds(problem.ties, problem.mixed or problem.fixed)
    if seconds > thresholds.FORETOLD_SECONDS:
        text = (
            f"An exact fit of {count(n_dyads, 'dyad')} will take about {cost.in_words(seconds)} on two "
            "cores. With partners=512 it takes time linear in the nodes, for slightly larger standard errors."
        )
        warn_now(Message("long_fit", text))
