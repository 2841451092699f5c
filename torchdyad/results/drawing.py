"""Networks drawn from a fit."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from torchdyad.messages import InputError, Message, note, progress_bar, unknown
from torchdyad.model.effects.base import total_added
from torchdyad.model.effects.fixed import FixedNodeEffects
from torchdyad.network import Network
from torchdyad.results import forecast, goodness, labels
from torchdyad.results.estimates import Estimates, NoRandomEffects

# Between these dispersions, Poisson draws are about as spread as the data.
_NEAR_POISSON = (0.67, 1.5)


def added_by_effects(fit: Estimates, which: str, rng: np.random.Generator) -> Callable[[], np.ndarray | None]:
    """What gives, for each draw of a network, the (n, sides) that the ``fitted`` or ``new`` effects add."""
    if which not in ("fitted", "new"):
        raise unknown("effects", which, ("fitted", "new"))
    if which == "fitted":
        posterior = fit.estimate.posterior_added(fit.graph)
        if len(posterior) > 1:
            posterior = [posterior[k] for k in rng.permutation(len(posterior))]
        return itertools.cycle(posterior).__next__
    # The last effect is drawn first, so that a seed gives the network that it always gave.
    on_nodes = [fitted for fitted in reversed(fit.estimate.effects) if fitted.effect.layout(fit.network)]
    if not on_nodes:
        raise NoRandomEffects("This fit has no random effects. Fit with random_effects=True.")
    return lambda: total_added(fit.network, ((each.effect, each.effect.draw(each, rng)) for each in on_nodes))


def draws(fit: Estimates, seed: int | None, effects: str = "fitted") -> Iterator[Network]:
    """Endless networks on the fit's nodes.

    With waves, each has every step, given the wave observed before it.
    """
    rng = np.random.default_rng(seed)
    return fit.specification.draws(
        fit.graph, fit.estimate.parameters, rng, added_by_effects(fit, effects, rng)
    )


def simulate(fit: Estimates, seed: int | None, effects: str, steps: int) -> Network:
    """One network from the fit; with waves, the last wave and so many ``steps`` after it."""
    if not isinstance(steps, int) or steps < 1 or (steps > 1 and not fit.network.panel):
        raise InputError(
            f"steps must be a whole number of at least 1, and is for a fit of waves; not {steps!r}."
        )
    if steps > 1 and any(term.word.startswith("timecov") for term in fit.terms.entries):
        raise InputError("A model with timecov can be run one step past its last wave. Set steps=1.")
    if fit.network.panel:
        rng = np.random.default_rng(seed)
        added = added_by_effects(fit, effects, rng)()
        drawn = forecast.run_forward(fit.specification, fit.graph, fit.estimate.parameters, added, steps, rng)
    else:
        drawn = next(draws(fit, seed, effects))
    return replace(drawn, notices=tuple(_notices(fit, effects)))


def goodness_of_fit(fit: Estimates, simulations: int, seed: int, effects: str) -> pd.DataFrame:
    """The table of ``Fit.gof``."""
    if (fit.network.sizes % 1).any():
        raise InputError(
            "Flows that are no whole numbers have no Poisson draws to compare with. Use plots.fitted."
        )
    if not isinstance(simulations, int) or simulations < 1:
        raise InputError(f"simulations must be a whole number of at least 1, not {simulations!r}.")
    networks = itertools.islice(draws(fit, seed, effects), simulations)
    shown = progress_bar("simulating", fit.settings["progress"], iterable=networks, total=simulations)
    table = goodness.goodness_of_fit(fit.graph, shown, fit.terms.columns, seed)
    table.attrs["model"] = labels.title(fit)
    if caveat := labels.caveat_on_draws(fit, effects):
        table.attrs["caveat"] = str(caveat)
    if fit.estimate.added(fit.graph) is not None:
        table.attrs["effects"] = effects
    return table


def _notices(fit: Estimates, effects: str) -> list[Message]:
    """How a simulated network came about."""
    notices = []
    if effects == "new":
        notices.append(note("new_effects", "The simulated nodes have new random effects, drawn from Σ."))
    elif any(fitted.posterior is not None for fitted in fit.estimate.effects):
        text = "The simulated nodes have random effects that are drawn given the observed ties."
        notices.append(note("fitted_effects", text))
    elif fit.estimate.added(fit.graph) is not None:
        kind = "fixed" if fit.specification.has(FixedNodeEffects) else "random"
        notices.append(note("fitted_effects", f"The simulated nodes have their fitted {kind} effects."))
    if caveat := labels.caveat_on_draws(fit, effects):
        notices.append(caveat)
    if not _NEAR_POISSON[0] < fit.dispersion < _NEAR_POISSON[1]:
        text = (
            f"These counts are Poisson. The data vary {fit.dispersion:.3g} times as much about their means."
        )
        notices.append(Message("poisson_draws", text))
    return notices
