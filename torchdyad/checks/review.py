"""The figures to trust: the refit, taken through each check that the data call for."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from torchdyad.checks import budget
from torchdyad.checks.base import Check, Widening
from torchdyad.checks.closure import Closure
from torchdyad.checks.decay import OtherDecay
from torchdyad.checks.everyone import on_everyone
from torchdyad.checks.heterogeneity import BlocksDiffer, NodesDiffer
from torchdyad.checks.hidden_groups import HiddenGroups
from torchdyad.data.derived import source_of
from torchdyad.fitting import cost
from torchdyad.messages import InputError, Message, Notice, first_line, has_code, serious
from torchdyad.model.effects.blocks import BlockIntercepts
from torchdyad.network import Network
from torchdyad.options import FitOptions
from torchdyad.results import labels
from torchdyad.results.estimates import Checked, Estimates
from torchdyad.results.origin import ONE_PROCESS
from torchdyad.results.running import run_fit
from torchdyad.training.runner import OutOfTime

E = TypeVar("E", bound=Estimates)

CHECKS: tuple[Check, ...] = (NodesDiffer(), BlocksDiffer(), Closure(), OtherDecay(), HiddenGroups())
"""In the order in which they are made."""

# A check that was not forced is stopped after this many times its budget.
_OVERRUN = 5


@dataclass(frozen=True)
class Skipped:
    """A check that was not made, though the data call for it or the user did.

    Attributes:
        reason: Its code is ``check_off``, ``check_too_slow`` or ``check_failed``.
        notice: The symptom, and then the reason.
    """

    reason: Message
    notice: Message


@dataclass(frozen=True)
class Review(Generic[E]):
    """A fit, and the models that check it.

    Attributes:
        first: Its refit, or the fit itself if there is none.
        checked: The model of the last check. Without any it is ``first``, with dyadic errors if degrees are
            overdispersed.
        lead: The one to quote: that, or its terms estimated on all who have their columns, if those are more.
        made: Each check that was made, with the model that it led to.
        skipped: By name, each check that was not.
    """

    fit: E
    first: E
    checked: E
    lead: E
    made: list[tuple[Check, E]] = field(default_factory=list)
    skipped: dict[str, Skipped] = field(default_factory=dict)

    @property
    def second(self) -> E | None:
        """The model with random node effects, if a check has fitted it."""
        return next((wider for check, wider in self.made if isinstance(check, NodesDiffer)), None)

    @property
    def compares(self) -> bool:
        """Whether the model to quote is another than the first, or has another sample."""
        return self.lead is not self.checked or labels.model(self.lead) != labels.model(self.first)

    @property
    def titles(self) -> tuple[str, str]:
        """What the first model and the one to quote are called where they stand side by side."""
        lead = labels.model(self.lead)
        return labels.model(
            self.first
        ), lead if self.lead is self.checked else f"{lead}, on all with its columns"

    def summary(self) -> Checked:
        """What the table and the saved file of the first fit record of this review."""
        checked = Checked(title=labels.title(self.lead))
        if self.lead is not self.first:
            names = self.fit.names
            checked = replace(
                checked,
                estimates=self.lead.params.reindex(names, fill_value=0.0).tolist(),
                errors=self.lead.bse.reindex(names).tolist(),
            )
        if self.second:
            checked = replace(checked, holds_up=_holds_up(self.fit, self.first, self.second))
        return checked


class _NotMade(Exception):
    """A check cannot be made. Its one argument is the ``Message`` that says why."""


def review(fit: E, wanted: bool | None = None, checks: Sequence[Check] = CHECKS) -> Review[E]:
    """Make the checks, each on the model that the ones before it have led to.

    Args:
        wanted: True makes all that apply, and False none. None makes those that are called for and quick.
    """
    first = lead = fit.refitted or fit
    made: list[tuple[Check, E]] = []
    skipped = {}
    with warnings.catch_warnings(action="ignore", category=Notice):
        for check in checks:
            forced = bool(wanted) and check.can_be_forced(lead)
            try:
                wider = _made(check, first, lead, wanted, forced)
            except _NotMade as error:
                skipped[check.name] = _skipped(check, lead, error.args[0], forced)
                continue
            if wider is not None:
                made.append((check, wider))
                lead = wider
        checked = _with_dyadic_errors(first) if lead is first else lead
        try:
            lead = on_everyone(checked) or checked
        except InputError as error:
            reason = Message("check_failed", f"It failed: {str(error).rstrip('.')}")
            symptom = "The selected terms were to be estimated again on all who have their columns."
            skipped["everyone"] = Skipped(reason, serious(reason.code, f"{symptom} {reason}."))
            lead = checked
    return Review(fit, first, checked, lead, made, skipped)


def _made(check: Check, first: E, fit: E, wanted: bool | None, forced: bool) -> E | None:
    """The model that is wider than ``fit``; or None if the check is not called for, or finds nothing."""
    try:
        if not check.applies(fit) or not (forced or check.is_called_for(fit)):
            return None
        widening = check.wider(fit)
        options = _wider_options(fit, widening, wanted)
        deadline = None
        if not wanted:
            allowed = budget.allowed_seconds(first)
            options = _within(allowed, check, fit, options)
            deadline = time.monotonic() + _OVERRUN * allowed
        if not check.is_confirmed(fit):
            return None
        wider = _wider_fit(fit, options, widening, deadline)
        if wider.settings["partners"] and not first.settings["partners"]:
            notices = [budget.sample_notice(first, wider), *wider.estimate.notices]
            wider = wider.of(wider.outcome(estimate=replace(wider.estimate, notices=notices)))
        return wider if check.improves(fit, wider) else None
    except _NotMade:
        raise
    except OutOfTime:
        limit = cost.in_words(_OVERRUN * budget.allowed_seconds(first))
        raise _NotMade(Message("check_too_slow", f"It was stopped after {limit}")) from None
    except Exception as error:  # whatever goes wrong in a check, the fit before it stands
        cause = str(error).rstrip(".") if isinstance(error, InputError) else first_line(error)
        raise _NotMade(Message("check_failed", f"It failed: {cause}")) from error


def _wider_options(fit: Estimates, widening: Widening, wanted: bool | None) -> FitOptions:
    """The options of the wider model. Raises ``_NotMade`` if it is not to be fitted."""
    if wanted is False:
        raise _NotMade(Message("check_off", "It was switched off"))
    if fit.origin.options is None:
        raise _NotMade(Message("check_off", "The fit does not hold your own code, which it would need"))
    changes: dict[str, Any] = {"refit": True, **ONE_PROCESS, **widening.options}
    return budget.with_check_tolerance(replace(fit.origin.options, **changes))


def _within(allowed: float, check: Check, fit: Estimates, options: FitOptions) -> FitOptions:
    """Options with which the check should take the ``allowed`` seconds: these, or those for a sample."""
    seconds = check.seconds(fit, options)
    if seconds <= allowed:
        return options
    sampled = budget.on_a_sample(fit, options)
    if sampled is not None and check.seconds(fit, sampled) <= allowed:
        return sampled
    raise _NotMade(Message("check_too_slow", f"It would take about {cost.in_words(seconds)}"))


def _wider_fit(fit: E, options: FitOptions, widening: Widening, deadline: float | None) -> E:
    """The whole fit again with these options, on the same nodes and with the same candidates."""
    network = _without_derived_columns(fit.network)
    # Among the nodes that are left, a column that gave no terms before might give some.
    read = {source_of(name, network.nodes.columns) for name in fit.terms.columns}
    unread = [name for name in network.nodes if name not in read and name != network.blocks]
    kept_out = replace(options, exclude=[*options.exclude, *unread]) if options.formula is None else options
    effects = (*fit.origin.effects, *widening.effects)
    outcome = run_fit(network, kept_out, effects, fit.origin.estimators, deadline)
    if outcome.graph.n_nodes != fit.graph.n_nodes:
        raise InputError("The wider model would leave out some of the nodes")
    assert outcome.origin.options is not None
    origin = replace(outcome.origin, options=replace(outcome.origin.options, exclude=options.exclude))
    # The notices of reading and screening are those of the first fit, which saw all nodes.
    graph = replace(outcome.graph, notices=fit.graph.notices, facts=fit.graph.facts, whole=fit.graph.whole)
    return fit.of(
        replace(outcome, graph=graph, settings=outcome.settings | {"exclude": options.exclude}, origin=origin)
    )


def _without_derived_columns(network: Network) -> Network:
    """Without columns such as log(age), which a fit adds."""
    names = set(network.nodes)
    derived = [name for name in network.nodes if source_of(name, names - {name}) in names - {name}]
    return replace(network, nodes=network.nodes.drop(columns=derived))


def _skipped(check: Check, fit: Estimates, reason: Message, forced: bool) -> Skipped:
    symptom = f"The check for `{check.name}` was not made." if forced else check.symptom(fit)
    return Skipped(reason, serious(reason.code, f"{symptom} {reason}.", [check.name]))


def _with_dyadic_errors(fit: E) -> E:
    """For degrees that vary too much and were not checked, at least wider intervals, if all terms get one."""
    estimate = fit.estimate
    usual_errors = estimate.cov_type == ("model" if fit.family.binary else "robust")
    if not (has_code(estimate.notices, "degrees_vary") and usual_errors and fit.method == "exact"):
        return fit
    if estimate.effect(BlockIntercepts):
        return fit
    robust = fit.select(cov_type="dyadic")
    return robust if robust.bse.count() == fit.bse.count() else fit


def _holds_up(fit: Estimates, first: Estimates, second: Estimates) -> dict[str, bool]:
    """For each term that the fit has found, whether the ``second`` model finds it too, with the same sign."""
    agrees = np.sign(second.params.reindex(first.names)) == np.sign(first.params)
    if fit.lam > 0:
        return {name: bool(agrees[name]) for name in fit.selected}
    # Nothing is selected by maximum likelihood, so the test of each term decides.
    clear = [name for name in fit.selected if first.pvalues[name] < 0.05]
    return {name: bool(agrees[name] and second.pvalues[name] < 0.05) for name in clear}
