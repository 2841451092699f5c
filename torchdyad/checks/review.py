"""The figures to trust: the refit, checked against hidden differences, closure and hidden groups."""

import contextlib
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from torchdyad.checks.hidden_groups import positions_predict_better
from torchdyad.data.derived import source_of
from torchdyad.engine.drawing import draws
from torchdyad.fitting import cost
from torchdyad.messages import InputError, Notice
from torchdyad.results import labels
from torchdyad.results.estimates import Estimates
from torchdyad.results.goodness import is_clustered
from torchdyad.support import thresholds
from torchdyad.training.runner import quietly

E = TypeVar("E", bound=Estimates)

_ONE_PROCESS = {"checkpoint": None, "resume": False, "accelerator": "cpu", "devices": 1, "num_nodes": 1}


@dataclass(frozen=True)
class Review(Generic[E]):
    """A fit, and the models that check it.

    Attributes:
        first: Its refit, or the fit itself if there is none.
        lead: The model of the last check. Without any it is ``first``, with dyadic errors if degrees are
            overdispersed.
        second: The model with random node effects, if that was fitted.
        skipped: By its option, why a check was not made though the data call for it.
    """

    fit: E
    first: E
    lead: E
    second: E | None = None
    skipped: dict[str, str] = field(default_factory=dict)

    @property
    def overdispersed(self) -> bool:
        return self.fit._choice.overdispersed

    @property
    def compares(self) -> bool:
        """Whether a check has led to another model."""
        return labels.model(self.lead) != labels.model(self.first)


class _Skipped(Exception):
    """Has a sentence on why."""


def review(fit: E, second_model: bool | None) -> Review[E]:
    """``second_model`` None makes the checks that are needed and quick. The fit learns of their results."""
    first = lead = fit._refit or fit
    second, skipped, forced, binary = None, {}, bool(second_model), fit._model.family.binary
    errors = "block" if fit.settings["cov_type"] == "block" else None

    def check(option: str, **changes: Any) -> E:
        """The model with this option too, or the last one if that cannot be had."""
        try:
            if option == "latent" and not _has_hidden_groups(lead, second_model):
                return lead
            return _checked(fit if lead is first else lead, second_model, **{option: True}, **changes)
        except _Skipped as why:
            skipped[option] = str(why)
            return lead

    with warnings.catch_warnings(action="ignore", category=Notice):
        if not fit._choice.effects and (forced or fit._choice.overdispersed):
            lead = check("random_effects", cov_type=errors)
            second = None if lead is first else lead
        if not (fit._choice.blocks or fit._model.terms.absorbed) and (
            lead._choice.blocks_differ or (forced and fit.network.block_codes.max() > 3)
        ):
            lead = check("block_effects", cov_type=errors)
        if (
            binary
            and not (labels.has_closure(fit) or fit.network.two_mode)
            and (forced or _lacks_closure(lead))
        ):
            lead = check("closure")
        if _may_have_groups(lead) and (forced or lead._model.terms.couples(lead._choice.theta != 0)):
            lead = check("latent")
        if (
            lead is first
            and fit._choice.overdispersed
            and not fit._choice.blocks
            and (first._choice.cov_type, first.method) == ("model" if binary else "robust", "exact")
        ):
            robust = first.select(cov_type="dyadic")
            lead = robust if robust.bse.count() == first.bse.count() else first
    numbers = [values.reindex(fit.params.index).tolist() for values in (lead.params, lead.bse)]
    checked: dict[str, Any] = {"title": labels.title(lead)}
    checked |= {} if lead is first else {"estimates": numbers[0], "errors": numbers[1]}
    held = _selected_again(fit, first, second) if second else fit._choice.holds_up
    fit._choice = replace(fit._choice, holds_up=held, checked=checked)
    return Review(fit, first, lead, second, skipped)


def _selected_again(fit: E, first: E, second: E) -> dict[str, bool]:
    agrees = np.sign(second.params) == np.sign(first.params)
    if fit.lam > 0:
        return {name: bool(agrees[name]) for name in fit.selected}
    # Nothing is selected by maximum likelihood, so the test of each term decides.
    clear = [name for name in fit.selected if first.pvalues[name] < 0.05]
    return {name: bool(agrees[name] and second.pvalues[name] < 0.05) for name in clear}


def _may_have_groups(fit: Estimates) -> bool:
    """Whether the model lacks positions, and is of a kind in which dyads can be held out to try them."""
    terms = fit._model.terms
    plain = terms.dispersion is None and not (terms.restricted or fit.network.panel)
    return plain and not fit.settings["latent"] and fit.criterion != "cv"


def _has_hidden_groups(fit: Estimates, wanted: bool | None) -> bool:
    if wanted is False or fit._options is None:
        return False
    time = 2 * cost.latent_seconds(fit._network, len(fit.params), labels.is_mixed(fit))
    if not wanted and time > thresholds.CHECKED_SECONDS:
        raise _Skipped(f"It would take about {cost.in_words(time)}")
    with quietly(), contextlib.suppress(InputError):
        return positions_predict_better(fit._problem)
    return False


def _lacks_closure(fit: Estimates) -> bool:
    rng, found, modes = np.random.default_rng(fit.settings["seed"]), fit._choice.effects, fit._modes

    def effects() -> np.ndarray | None:
        """The modes alone are shrunken, and would give too few triangles."""
        return modes + np.nan_to_num(found.sds) * rng.normal(size=found.sds.shape) if found else modes

    with contextlib.suppress(InputError):
        return is_clustered(fit._network, draws(fit._model, fit._network, fit._choice.theta, rng, effects))
    return False


def _checked(fit: E, wanted: bool | None, **changes: Any) -> E:
    """The whole fit again with these options, and refitted."""
    if wanted is False:
        raise _Skipped("It was switched off")
    if fit._options is None:
        raise _Skipped("A saved fit does not hold your own code")
    network, budget = fit.network, thresholds.CHECKED_SECONDS
    options = replace(fit._options, refit=True, strategy="auto", **_ONE_PROCESS, **changes)  # type: ignore[arg-type]
    if not wanted:
        time = cost.seconds(fit._problem.ties, options.mixed) * (1 + options.block_effects)
        if options.closure is not False:
            time += cost.closure_seconds(fit._network, len(fit.params), options.mixed)
        if (time := time * (1 + options.folds * (fit.criterion == "cv"))) > budget:
            raise _Skipped(f"It would take about {cost.in_words(time)}")
    if options.mixed or options.latent:
        options.estimate = "pseudo" if labels.has_closure(fit) or options.closure is not False else "auto"
    elif not wanted and cost.mcmc_seconds(fit._network, len(fit.selected)) > budget:
        options.estimate = "pseudo"
    nodes = network.nodes
    derived = [name for name in nodes if source_of(name, set(nodes) - {name}) in set(nodes) - {name}]
    try:
        return type(fit)._of(replace(network, nodes=nodes.drop(columns=derived)), options)
    except InputError as error:
        raise _Skipped(f"It failed: {str(error).rstrip('.')}") from error
