"""``torchdyad simulate``."""

import os
from pathlib import Path
from typing import Any

import numpy as np

import torchdyad
from torchdyad.cli.arguments import options_of, with_inputs
from torchdyad.cli.folder import as_csv, as_yaml, require_writable, write_folder
from torchdyad.cli.saved import opened
from torchdyad.messages import InputError, count, wrapped
from torchdyad.options import DesignOptions, TermOptions, keywords
from torchdyad.options.flags import as_flags
from torchdyad.studies.features import draw_nodes
from torchdyad.support.versions import versions


def run(settings: dict[str, Any]) -> None:
    out = Path(settings["out"]).expanduser()
    design = options_of(DesignOptions, settings)
    terms = options_of(TermOptions, settings)
    if sum(settings[name] is not None for name in ("fit", "nodes", "n")) != 1:
        raise InputError(
            "Give one source of nodes: a saved `fit`, a table of `nodes`, or `n` with `features`."
        )
    require_writable(out, ("edges.csv", "nodes.csv", "config.yaml"), "simulate")
    if settings["fit"] is not None:
        if design != DesignOptions() or terms != TermOptions(seed=terms.seed):
            raise InputError(
                "A saved fit has its own terms and θ. Give only `fit`, `effects`, `seed` and `out`."
            )
        fit, about = opened(settings["fit"])
        network = fit.simulate(terms.seed, settings["effects"])
        print(wrapped(about))
    else:
        if settings["effects"] == "new":
            raise InputError(
                "`effects` belongs to a saved `fit`. For new random effects, set `heterogeneity`."
            )
        design.require_theta()
        if settings["nodes"] and design.features:
            raise InputError("Give `nodes` or `features`, not both.")
        nodes = settings["nodes"] or draw_nodes(
            design.features, settings["n"], np.random.default_rng([terms.seed, 1])
        )
        network = torchdyad.simulate(
            nodes,
            design.theta,
            directed=design.directed,
            heterogeneity=design.heterogeneity,
            correlation=design.correlation,
            **keywords(terms),
        )

    files = {"edges.csv": as_csv(network.edges), "nodes.csv": as_csv(network.nodes.reset_index())}
    sizes = {
        "nodes": network.n_nodes,
        "edges": network.n_edges,
        "directed": network.directed,
        "notices": list(network.notices),
    }
    write_folder(
        out,
        files | {"config.yaml": as_yaml(with_inputs(settings, os.path.abspath))},
        {"command": "simulate", **sizes, "versions": versions()},
    )
    for notice in network.notices:
        print(f"Notice: {as_flags(notice)}")
    kind = "directed" if network.directed else "undirected"
    print(
        f"Wrote {count(network.n_nodes, 'node')} and "
        f"{count(network.n_edges, f'simulated {kind} tie')} to {out}."
    )
