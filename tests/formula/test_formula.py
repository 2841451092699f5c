"""Formulas, mixing, products and offsets, against ergmx and the dense model."""

import re

import ergmx
import numpy as np
import pandas as pd
import pytest
from ergmx import datasets
from pytest import approx

import torchdyad as td
from tests.support import networks
from tests.support.dense import Dense
from tests.support.forms import as_igraph
from tests.support.notices import raising


def assert_as_ergmx(graph, formula, network=None, offsets=None):
    right = ergmx.ergm(graph, formula, offset_coef=offsets)
    fit = td.fit(network or td.read_network(graph), formula=formula, lambdas=[0], offsets=offsets)
    assert fit.llf == approx(right.loglik, abs=1e-6)
    found, wanted = fit.params.to_numpy(), np.array(list(right.coef.values()))
    assert found[np.isfinite(found)] == approx(wanted[np.isfinite(found)], abs=1e-6)
    assert (wanted * np.sign(found) > 0)[~np.isfinite(found)].all()
    return fit


@pytest.mark.parametrize(
    "formula",
    [
        'edges + nodematch("Grade") + nodemix("Sex") + nodefactor("Race") + nodecov("Grade")',
        "edges + nodematch('Grade', diff=TRUE) + nodematch('Race', levels=c(2, 3)) + absdiff('Grade')",
        'edges + absdiffcat("Grade") + nodefactor("Grade", levels=-c(1, 3)) + nodemix("Race")',
        'edges + nodecov("Grade") * nodematch("Race") + nodefactor("Sex"):absdiff("Grade")',
        'nodemix("Sex", levels2=TRUE) + nodemix("Grade", levels=1:3, levels2=c(1, 3))',
    ],
)
def test_faux_mesa_high(formula):
    graph = datasets.load("faux.mesa.high")
    if formula.startswith("edges"):
        fit = assert_as_ergmx(graph, formula)
    else:
        fit = td.fit(td.read_network(graph), formula=formula, lambdas=[0])
        assert list(fit.params) == approx([0, *ergmx.ergm(graph, formula).coef.values()], abs=1e-6)
    assert td.fit(fit.network, formula=fit.formula, lambdas=[0]).llf == approx(fit.llf, abs=1e-6)


def test_faux_magnolia_high():
    assert_as_ergmx(
        datasets.load("faux.magnolia.high"), 'edges + nodemix("Race") + nodemix("Sex") + absdiff("Grade")'
    )


def test_households():
    homes = [home for home in datasets.load("Goeyvaerts") if home["included"]]
    formula = 'edges + nodemix("gender") + absdiff("age")'
    assert_as_ergmx(ergmx.Networks(homes), formula, td.Network.stack(dict(enumerate(homes))))


@pytest.mark.parametrize(
    ("formula", "offsets"),
    [
        ('edges + nodemix("team") + nodeocov("age") + nodeifactor("senior") + nodematch("age")', None),
        ('edges + diff("age") + nodefactor("team") + nodeofactor("team"):nodeicov("age")', None),
        ('edges + diff("age", pow=2, dir="h-t", sign.action="posonly") + absdiff("age")', None),
        ('edges + nodematch("team") + offset(absdiff("age"))', [-0.05]),
    ],
)
def test_a_directed_network(office, formula, offsets):
    graph = as_igraph(office.edges, office.nodes.round().reset_index())
    fit = assert_as_ergmx(graph, formula, offsets=offsets)
    assert td.fit(fit.network, formula=fit.formula, lambdas=[0], offsets=offsets).llf == approx(fit.llf)


def test_a_formula_gives_the_terms_of_the_keywords(office):
    formula = """net ~ edges + mutual + nodematch("team") + absdiff(~age) +  # a comment
        nodeocov(~log(age)) + nodemix('senior') + mutual(same="team") + absdiff("age"):nodematch("team")"""
    keywords = {
        "homophily": {"team": None, "age": "absdiff"},
        "sender": ["log(age)"],
        "receiver": [],
        "mixing": ["senior"],
        "products": ["reciprocity:homophily(team)", "homophily(age):homophily(team)"],
    }
    found, right = (td.fit(office, lambdas=[1], **options) for options in ({"formula": formula}, keywords))
    pd.testing.assert_frame_equal(found.table(), right.table())


def test_one_column_in_two_ways_and_terms_that_ergm_lacks(office, fitted):
    terms = td.terms.build_terms(office, formula='edges + absdiff("age") + absdiff("age", pow=2)')[0]
    assert terms.names == ["edges", "homophily(age)", "absdiff(age)"]
    with raising("not_in_ergm") as raised:
        assert fitted.formula.startswith(
            'edges + mutual + nodematch("team") + nodeofactor("senior", levels=c("TRUE"))'
        )
    assert re.search(r"no term for homophily\(age\)", raised[0])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ('edges + nodemach("team")', "character 9: unknown term 'nodemach'. Did you mean 'nodematch'"),
        ('edges + absdiff("agee")', "character 9: unknown column 'agee'. Did you mean 'age'"),
        ('nodematch("team", dif=TRUE)', "Did you mean 'diff'"),
        ("edges + triadcensus", "is not built in"),
        ('edges + nodecov("team")', "holds no numbers"),
        ('edges + nodefactor("team", levels=7)', "cannot choose among the 3 levels"),
        ('edges + absdiff("age", pow=max(1, 4))', "R code is not run"),
        ('edges + absdiff("age"', r"'\)' was expected"),
        ("edges + absdiff('age)", "never closed"),
        ('mutual:nodeocov("age")', "a mutual dyad has no sender"),
        ('edges + offset(absdiff("age"))', "one coefficient for each"),
        ('edges + b1cov("age")', "two_mode=True"),
        ("(" * 60, "nesting"),
    ],
)
def test_a_faulty_formula_gets_its_place_and_a_remedy(office, formula, message):
    with pytest.raises(td.InputError, match=message):
        td.fit(office, formula=formula)


def test_damaged_formulas_give_no_traceback(office):
    formula, refused = (
        'y ~ edges + mutual(same="team") + nodemix("team", levels2=-c(1:2)) * diff(~age^2, pow=3)',
        0,
    )
    for place, mark in zip(
        range(len(formula)), np.random.default_rng(0).choice([*"(),-~'=:1 T"], 999), strict=False
    ):
        try:
            td.terms.build_terms(office, formula=formula[:place] + mark + formula[place + 1 :])
        except td.InputError:
            refused += 1
    assert refused > 50


def test_bins_and_transforms_hold_for_new_nodes(office):
    fit = td.fit(
        office, homophily=["bins(age, 3)"], sender=["cut(age, 40)"], receiver=["square(age)"], lambdas=[0]
    )
    assert "sender(cut(age, 40)=40 and up)" in fit.selected
    twin = networks.staff().iloc[:1].assign(id="new")
    found = fit.predict([("new", "n07"), ("n00", "n07")], nodes=twin)["probability"]
    assert found[0] == approx(found[1])


def test_offsets_are_held_and_not_counted(office):
    options = {"homophily": ["team"], "sender": [], "receiver": [], "lambdas": [0]}
    fit, plain = td.fit(office, offsets={"size": -1}, **options), td.fit(office, **options)
    assert (fit.params["offset(size)"], fit.selected, fit.bic) == (-1, plain.selected, approx(plain.bic))
    assert fit.params["edges"] == approx(plain.params["edges"] + np.log(50))
    held = td.fit(office, offsets={"homophily(team)": 1}, n_lambdas=5)
    assert (held.path_params["offset(homophily(team))"] == 1).all()
    assert "homophily(team)" not in held.params


def test_a_product_is_reported_only_with_its_parents(tmp_path):
    options = {"homophily": ["team"], "sender": ["senior"], "receiver": ["senior"]}
    theta = {"edges": -2.5, "homophily(team):sender(senior=True)": 2.0}
    network = td.simulate(networks.staff(60), theta, products=True, **options)
    fit = td.fit(network, products=True, n_lambdas=10, **options)
    assert fit.selected == [
        "edges",
        "homophily(team)",
        "sender(senior=True)",
        "homophily(team):sender(senior=True)",
    ]
    assert fit.path["df"][fit.path["lambda"] == fit.lam].item() == 4
    slopes = Dense(network, fit.selected).gradient(fit.params[fit.selected].to_numpy())
    added = (fit.path_params[fit.selected][fit.path["lambda"] == fit.lam] == 0).to_numpy()[0]
    assert (added.any(), slopes[added]) == (True, approx(0, abs=1e-4))
    fit.save(tmp_path / "fit.zip")
    assert td.load(tmp_path / "fit.zip").select(refit=True).selected == fit.selected
