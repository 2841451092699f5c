"""``torchdyad inspect``: how the files are read, without loading torch."""

import re
from typing import Any

from torchdyad.cli.arguments import options_of
from torchdyad.formula.screening import as_shown, screen
from torchdyad.messages import InputError, wrapped
from torchdyad.network import Network, read_network
from torchdyad.options import ReadOptions, TermOptions, keywords
from torchdyad.options.flags import as_flags


def read(settings: dict[str, Any]) -> tuple[Network, Network]:
    """The network as read, and as the terms will take it."""
    if not settings["edges"]:
        raise InputError("Name the file of ties with --edges.")
    if variable := re.match(r"\$\{(\w+)\}", str(settings["edges"])):
        raise InputError(f"{settings['edges']}: set the variable {variable[1]}, or name the files yourself.")
    if isinstance(settings["edges"], list) and not settings["waves"]:
        raise InputError("Several files of ties are waves, with `waves`. For blocks, put them into a folder.")
    network = read_network(
        settings["edges"], settings["nodes"], **keywords(options_of(ReadOptions, settings))
    )
    return network, as_shown(screen(network, options_of(TermOptions, settings)).network)


def run(settings: dict[str, Any]) -> None:
    network = read(settings)[1]
    print(network.reading.text(as_flags))
    for notice in network.notices:
        print(wrapped([f"Notice: {as_flags(notice)}"], "  "))
