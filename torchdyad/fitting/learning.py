"""The stage that trains learned terms, and then freezes them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
import torch

from torchdyad.engine.sums import workers
from torchdyad.fitting.problem import Problem
from torchdyad.messages import Message, count, listing, serious
from torchdyad.options import FitOptions
from torchdyad.support.plugins import factory
from torchdyad.terms import Terms
from torchdyad.terms.terms import ENDS
from torchdyad.training.learning import MONITOR, LearningModule
from torchdyad.training.learning_data import LearningData

# A smaller gain in held-out log-likelihood can come from choosing the best epoch alone.
_LEAST_GAIN = 2.0
_PRECISIONS: dict[int | str, str] = {64: "64-true", 32: "32-true", "bf16": "bf16-mixed"}


def learn(problem: Problem, names: list[str]) -> list[Message]:
    """Train the learned terms, which have these ``names``, and freeze them. Returns notices."""
    module = problem.module
    checkpoints = problem.checkpoints
    problem.require_variation("The share of dyads for learning")
    nodal = [term.name for term in problem.terms.learned if term.role in ENDS]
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
        kept = {name: outcome[name] for name in ("stopped", "gain", "epochs") if name in outcome}
        checkpoints.save("learning", kept | {"model": module.state_dict()})
    return _notices(problem.options, names, nodal, outcome)


def _train(problem: Problem, mixed: bool) -> dict[str, Any]:
    """The best weights as ``model``, whether training ``stopped`` early, and its held-out ``gain``."""
    options = problem.options
    runner = problem.runner
    callbacks = list(runner.learn_callbacks)
    if not any(isinstance(callback, pl.callbacks.EarlyStopping) for callback in callbacks):
        callbacks.append(pl.callbacks.EarlyStopping(MONITOR, mode="max", patience=options.patience))
    settings: dict[str, Any] = {
        "max_epochs": options.learn_epochs,
        "precision": _PRECISIONS[options.precision],
        "logger": runner.loggers or False,
        "log_every_n_steps": 1,
        "inference_mode": False,
    }
    if runner.ranks > 1 and runner.hardware["strategy"] in ("auto", "ddp"):
        # A user's encoder may have weights that it never uses.
        settings["strategy"] = "ddp_find_unused_parameters_true"
    # Autograd does not run in workers. Torch's own threads pay once the batches are large.
    threads = workers.available() if problem.network.n_nodes > 1000 else 1
    with _seeded(options.seed, runner.device), torch.enable_grad(), workers.threads_lent(threads):
        data = LearningData(problem.terms, problem.network, problem.partition, runner.rank, runner.ranks)
        module = LearningModule(
            problem.module,
            data,
            problem.dyads.placement,
            torch.float64 if options.precision == 64 else torch.float32,
            mixed,
            options.learn_rate,
            factory(options.learn_optimizer, "learn_optimizer"),
            factory(options.learn_scheduler, "learn_scheduler"),
        )
        settings |= options.learn_trainer
        runner.train("learning", module, data, callbacks, alone=runner.ranks == 1, **settings)
    return {
        "model": module.best_state,
        "stopped": any(getattr(callback, "stopped_epoch", 0) for callback in callbacks),
        "gain": module.best - module.first,
        "epochs": module.trainer.current_epoch,
    }


@contextlib.contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's generators on the host and on the device, and leave the user's as they were."""
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield


def own_graph_notices(terms: Terms) -> list[Message]:
    """On the encoders that mix nodes without being given the ties, and so may hold ties of their own."""
    slots = [
        slot
        for slot, (_, each) in enumerate(terms.similarities)
        if each.needs_all_nodes and not each.sees_ties
    ]
    simple = (part for term in terms.entries for part in term.simple())
    names = list(
        {part.name: None for part in simple if part.role in ("homophily", "skew") and part.slot in slots}
    )
    if not names:
        return []
    text = (
        f"In {listing(names)}, a node's encoding depends on other nodes. If the encoder holds this network's "
        "ties, it sees those that it is judged on, and even noise is selected. Write it as "
        "encode(self, x, edge_index), which is given only ties that it does not score."
    )
    return [serious("own_graph", text, names)]


def _notices(
    options: FitOptions, names: list[str], nodal: list[str], outcome: dict[str, Any]
) -> list[Message]:
    """On the learned terms, of which those in ``nodal`` are node effects."""
    notices = []
    if not outcome["stopped"]:
        epochs = count(outcome.get("epochs", options.learn_epochs), "epoch")
        text = f"Learning {listing(names)} had not levelled off after {epochs}. Raise learn_epochs."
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
