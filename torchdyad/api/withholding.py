"""The options that keep given pairs, or a wave, out of a fit."""

from dataclasses import replace
from typing import Any

from torchdyad.data.withheld import TEST, VALIDATION, without_last_wave, without_pairs
from torchdyad.formula.screening import screen
from torchdyad.io.labelled import read_labelled
from torchdyad.io.sources import is_path
from torchdyad.network import Network
from torchdyad.options import FitOptions
from torchdyad.options.combinations import refuse, withholding_conflicts

_GIVEN = "(given in Python)"


def withheld(network: Network, options: FitOptions) -> tuple[Network, FitOptions]:
    """The network without what is kept out, which it remembers; and options that hold no data."""
    refuse(withholding_conflicts(options, bool(network.panel), VALIDATION in network.kept_out))
    # A share of the dyads cannot be held out where the old ties are taken as given.
    if network.panel and options.holdout and screen(network, options).network.separated:
        options = replace(options, holdout=0.0, holdout_wave=True)
    if options.holdout_wave:
        return without_last_wave(network), options
    given = {use: getattr(options, use) for use in (VALIDATION, TEST) if getattr(options, use) is not None}
    if not given:
        return network, options
    binary = options.family == "binary"
    kept_out = {use: read_labelled(source, use, network, binary) for use, source in given.items()}
    named: dict[str, Any] = {use: source if is_path(source) else _GIVEN for use, source in given.items()}
    return without_pairs(network, kept_out), replace(options, **named)
