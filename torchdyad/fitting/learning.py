"""The stage that trains learned terms, and then freezes them."""

import pytorch_lightning as pl
import torch

from torchdyad.engine.sums import workers
from torchdyad.fitting.problem import Problem
from torchdyad.messages import count, listing
from torchdyad.training.learning import MONITOR, LearningData, LearningModule

# A smaller gain in held-out log-likelihood can come from choosing the best epoch alone.
_LEAST_GAIN = 2.0


def learn(problem: Problem, names: list[str]) -> list[str]:
    """Train the learned terms, and freeze them."""
    model, options, runner = problem.model, problem.options, problem.runner
    problem.require_variation("The share of dyads for learning")
    # Beside random effects, a learned node effect would find nothing left to learn.
    nodal = [term.name for term in model.terms.learned if term.role != "homophily"]
    saved = problem.checkpoints.load("learning") if problem.checkpoints else None
    if saved is None:
        stopping = pl.callbacks.EarlyStopping(MONITOR, mode="max", patience=options.patience)
        # Autograd does not run in workers. Torch's own threads pay once the tiles are large.
        threads = workers.available() if problem.network.n_nodes > 1000 else 1
        with torch.random.fork_rng(devices=[]), torch.enable_grad(), workers.threads_lent(threads):
            torch.default_generator.manual_seed(options.seed)
            data = LearningData(
                model, problem.network, problem.partition, runner, options.random_effects and not nodal
            )
            module = LearningModule(data, options.learn_rate)
            logger = runner.loggers if runner.loggers and runner.rank == 0 else False
            runner.train(
                "learning",
                module,
                data,
                [stopping],
                alone=True,
                max_epochs=options.learn_epochs,
                logger=logger,
                inference_mode=False,
                reload_dataloaders_every_n_epochs=1,
            )
        saved = {"model": module.best_state, "stopped": stopping.stopped_epoch > 0}
        saved["gain"] = module.best - module.first
    model.to(runner.device).load_state_dict(saved["model"])
    model.terms.requires_grad_(False).eval()
    if runner.ranks > 1:
        for tensor in model.state_dict().values():
            torch.distributed.broadcast(tensor, 0)
    if problem.checkpoints:
        problem.checkpoints.save(
            "learning",
            {name: saved[name] for name in ("stopped", "gain") if name in saved}
            | {"model": model.state_dict()},
        )
    notices = (
        []
        if saved["stopped"]
        else [
            f"Learning {listing(names)} had not levelled off after {count(options.learn_epochs, 'epoch')}. "
            "Raise learn_epochs."
        ]
    )
    if saved.get("gain", _LEAST_GAIN) < _LEAST_GAIN:
        notices.append(
            f"Learning {listing(names)} ended no better than it began, on dyads that it had not seen. Either "
            "these columns tell nothing of the ties, or there are too few ties to learn from: try a fixed "
            "similarity, or learned_gaussian."
        )
    if options.random_effects and nodal:
        notices.append(
            f"{listing(nodal)} learned from the same nodes that then judged it, and may have learned their "
            "random effects. Its selection and its interval are too optimistic."
        )
    if options.learn_share == 1:
        notices.append(
            f"The same dyads trained {listing(names)} and then judged it, "
            "so its selection and its interval are too optimistic."
        )
    return notices
