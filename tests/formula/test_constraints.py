"""Constraints, offsets of −inf, and `fit.formula` as R refits it."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.formula.test_r_meaning import CASES, network, people

REFITS = Path(__file__).with_name("refits.csv")
MATCH = 'nodematch("sex")'


def made_up(kind):
    """The networks of refits.R."""
    whole = network("undirected" if kind == "undirected" else "directed")
    x, nodes = whole.adjacency().toarray(), people()[["sex", "team"]].reset_index(drop=True)
    if kind == "two_mode":
        return td.read_network(
            x[:12, 12:], [nodes[:12].reset_index(drop=True), nodes[12:].reset_index(drop=True)], two_mode=True
        )
    if kind == "teams":
        x = x * (nodes[["team"]].to_numpy() == nodes["team"].to_numpy())
    if kind == "waves":
        return td.read_network([x, np.where(np.indices(x.shape).sum(0) % 3, x, x.T)], nodes, waves=True)
    return td.read_network(x + 2 * x.T if kind == "counts" else x, nodes, directed=whole.directed)


FITS = {
    "senders": ("directed", {"formula": f"{MATCH} + sender"}),
    "both ends": ("directed", {"homophily": ["sex"], "reciprocity": False, "fixed_effects": True}),
    "sociality": ("undirected", {"homophily": ["sex"], "fixed_effects": True}),
    "two modes": ("two_mode", {"formula": f"edges + {MATCH} + b1sociality(nodes=-1) + b2sociality"}),
    "blockdiag": ("teams", {"formula": f"edges + {MATCH}", "constraints": '~blockdiag("team")'}),
    "blocks": (
        "directed",
        {"formula": f"edges + {MATCH}", "constraints": '~blocks("team", levels2=c(2, 6))'},
    ),
    "cells": (
        "undirected",
        {"formula": f"edges + {MATCH}", "constraints": '~blocks("team", levels2=-(1:4))'},
    ),
    "ids": ("undirected", {"formula": f'edges + {MATCH} + nodefactor("vertex.names", levels=I(c(3, 12)))'}),
    "waves": ("waves", {"formula": f"Form(~edges + {MATCH}) + Persist(~edges)"}),
    "counts": ("counts", {"formula": f"sum + {MATCH} + sender", "family": "poisson", "cov_type": "model"}),
}


def fitted(name):
    kind, options = FITS[name]
    return td.fit(made_up(kind), lambdas=[0], **options)


@pytest.mark.parametrize("name", FITS)
def test_r_refits_the_formula_to_our_estimate(name):
    row, fit = pd.read_csv(REFITS, index_col="name").loc[name], fitted(name)
    assert fit.formula == row["formula"]
    estimate, error = (each.filter(like="homophily(sex)").item() for each in (fit.params, fit.bse))
    assert estimate == approx(row["estimate"], abs=1e-4)
    assert error == approx(row["error"], rel=1e-3)


def test_what_r_would_take_for_another_model_is_said_in_the_formula():
    shared = td.fit(made_up("waves"), homophily=["sex"], fixed_effects=True, lambdas=[0])
    assert "# not in ergm: fixed node effects" in shared.formula
    assert "sociality" not in shared.formula and "Persist(~edges" in shared.formula
    bounded = td.fit(made_up("two_mode"), formula="edges", max_ties=12, estimate="pseudo", lambdas=[0])
    assert bounded.formula.endswith("constraints=~bd(maxout=c(rep(12, 12), rep(NA, 18)))")


def test_bd_is_max_ties(tmp_path):
    options = {"formula": f"edges + {MATCH}", "estimate": "pseudo", "lambdas": [0]}
    most = int(network().adjacency().sum(1).max())
    fit = td.fit(network(), constraints=f"~bd(maxout={most})", **options)
    assert fit.params.equals(td.fit(network(), max_ties=most, **options).params)
    assert not fit.params.equals(td.fit(network(), **options).params)
    fit.save(tmp_path / "fit.zip")
    assert td.load(tmp_path / "fit.zip").simulate(seed=0).adjacency().sum(1).max() <= most


@pytest.mark.parametrize(
    ("constraints", "reason"),
    [
        ("~edges", "unknown constraint"),
        ("~bd(maxin=3)", "only maxout"),
        ('~blockdiag("team")', "across blocks"),
        ('~blocks("taem")', "Did you mean"),
    ],
)
def test_other_constraints_are_refused(constraints, reason):
    with pytest.raises(td.InputError, match=reason):
        td.fit(network(), formula="edges", constraints=constraints)


@pytest.mark.parametrize(
    ("more", "right"),
    [("", None), pytest.param(" + gwesp(0.3, fixed=TRUE)", [-2.049, 0.546], marks=pytest.mark.slow)],
)
def test_an_offset_of_minus_infinity_is_a_structural_zero(more, right, tmp_path):
    folder = CASES.parent / "r/minus-inf-offset-advice"
    banned = td.read_network(folder / "ties.csv", dyadic={"ban": folder / "ban.csv"})
    fit = td.fit(banned, formula=f"edges{more} + offset(edgecov(ban))", offsets=[-math.inf], lambdas=[0])
    coded = td.read_network(folder / "ties_coded.csv", structural={10: 0})
    right = (
        approx(right, abs=0.04) if right else approx(list(td.fit(coded, formula="edges", lambdas=[0]).params))
    )
    assert list(fit.params[fit.selected]) == right
    fit.save(tmp_path / "fit.zip")
    loaded = td.load(tmp_path / "fit.zip")
    assert loaded.params["offset(dyadic(ban))"] == -math.inf
    assert not loaded.simulate(seed=0).adjacency().multiply(banned.dyadic["ban"]).sum()
    fit.report(tmp_path / "report.html", gof=2, second_model=False)
    assert "offset(dyadic(ban))" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(("term", "reason"), [(MATCH, "that the network has"), ('nodecov("age")', "0 and 1")])
def test_an_offset_of_minus_infinity_must_fit_the_ties(term, reason):
    with pytest.raises(td.InputError, match=reason):
        td.fit(network(), formula=f"edges + offset({term})", offsets=[-math.inf])


def test_arithmetic_in_a_number():
    found = td.statistics(network(), "gwesp(log(2), fixed=TRUE) + gwesp(1/2, fixed=TRUE)")
    assert list(found) == approx(list(td.statistics(network(), "gwesp(0.69314718, TRUE) + gwesp(0.5, TRUE)")))


def test_triads_are_counted_within_blocks():
    whole = made_up("teams")
    blocked = replace(whole, blocks="team")
    parts = [whole.subset((whole.nodes["team"] == team).to_numpy()) for team in "abc"]
    assert td.statistics(blocked, "balance").item() == sum(
        td.statistics(part, "balance").item() for part in parts
    )


if __name__ == "__main__":
    rows = [(name, FITS[name][0], fitted(name).formula) for name in FITS]
    pd.DataFrame(rows, columns=["name", "network", "formula"]).to_csv(REFITS, index=False)
