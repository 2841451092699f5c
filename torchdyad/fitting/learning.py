"""The stage that trains learned terms, and then freezes them."""

from typing import Any

import pytorch_lightning as pl
import torch

from torchdyad.engine.sums import workers
from torchdyad.fitting.problem import Problem
from torchdyad.messages import Message, count, listing, serious
from torchdyad.options import FitOptions
from torchdyad.training.learning import MONITOR, LearningData, LearningModule

# A smaller gain in held-out log-likelihood can come from choosing the best epoch alone.
_LEAST_GAIN = 2.0


def learn(problem: Problem, names: list[str]) -> list[Message]:
    """Train the learned terms, which have these ``names``, and freeze them. Returns notices."""
    module, checkpoints = problem.module, problem.checkpoints
    problem.require_variation("The share of dyads for learning")
    nodal = [term.name for term in problem.terms.learned if term.role != "homophily"]
    outcome = checkpoints.load("learning") if checkpoints else None
    if outcome is None:
        # Beside random effects, a learned node effect would find nothing left to learn.
        outcome = _train(problem, mixed=problem.options.random_effects and not nodal)
    module.to(problem.runner.device).load_state_dict(outcome["model"])
    module.terms.requires_grad_(False).eval()
    if problem.runner.ranks > 1:
        for tensor in module.state_dict().values():
            torch.distributed.broadcast(tensor, 0)
    if checkpoints:
        kept = {name: outcome[name] for name in ("stopped", "gain") if name in outcome}
        checkpoints.save("learning", kept | {"model": module.state_dict()})
    return _notices(problem.options, names, nodal, outcome)


def _train(problem: Problem, mixed: bool) -> dict[str, Any]:
    """The best weights as ``model``, whether training ``stopped`` early, and its held-out ``gain``."""
    options, runner = problem.options, problem.runner
    stopping = pl.callbacks.EarlyStopping(MONITOR, mode="max", patience=options.patience)
    # Autograd does not run in workers. Torch's own threads pay once the tiles are large.
    threads = workers.available() if problem.network.n_nodes > 1000 else 1
    with torch.random.fork_rng(devices=[]), torch.enable_grad(), workers.threads_lent(threads):
        torch.default_generator.manual_seed(options.seed)
        data = LearningData(problem.module, problem.network, problem.partition, runner, mixed)
        module = LearningModule(data, options.learn_rate)
        runner.train(
            "learning",
            module,
            data,
            [stopping],
            alone=True,
            max_epochs=options.learn_epochs,
            logger=runner.own_loggers,
            inference_mode=False,
            reload_dataloaders_every_n_epochs=1,
        )
    return {
        "model": module.best_state,
        "stopped": stopping.stopped_epoch > 0,
        "gain": module.best - module.first,
    }


def _notices(
    options: FitOptions, names: list[str], nodal: list[str], outcome: dict[str, Any]
) -> list[Message]:
    """On the learned terms, of which those in ``nodal`` are node effects."""
    notices = []
    if not outcome["stopped"]:
        text = (
            f"Learning {listing(names)} had not levelled off after {count(options.learn_epochs, 'epoch')}. "
            "Raise learn_epochs."
        )
        notices.append(Message("still_learning", text, names))
    if outcome.get("gain", _LEAST_GAIN) < _LEAST_GAIN:
        text = (
            f"Learning {listing(names)} ended no better than it began, on dyads that it had not seen. Either "
            "these columns tell nothing of the ties, or there are too few ties to learn from: try a fixed "
            "similarity, or learned_gaussian."
        )
        notices.append(Message("nothing_learned", text, names))
    if options.random_effects and nodal:
        text = (
            f"{listing(nodal)} learned from the same nodes that then judged it, and may have learned their "
            "random effects. Its selection and its interval are too optimistic."
        )
        notices.append(serious("judged_on_same_nodes", text, nodal))
    if options.learn_share == 1:
        text = (
            f"The same dyads trained {listing(names)} and then judged it, "
            "so its selection and its interval are too optimistic."
        )
        notices.append(serious("judged_on_same_dyads", text, names))
    return notices
