"""From columns to terms."""

import math

import numpy as np
import pytest
import torch
from pytest import approx

import torchdyad as td
from tests.support import networks
from tests.support.notices import notice
from torchdyad import similarity
from torchdyad.terms.modules import EFFECTS, SIMILARITIES


def with_columns(office, **columns):
    return td.read_network(office.edges, office.nodes.assign(**columns))


def built(network, **options):
    terms, network = td.terms.build_terms(network, **options)
    return terms.names, network.notices


@pytest.mark.parametrize(
    ("module", "value"),
    [
        (similarity.Gaussian(2), math.exp(-5 / 4)),
        (similarity.Match(), 0),
        (similarity.AbsoluteDifference(), 3),
        (similarity.Cosine(), 1 / math.sqrt(10)),
        (similarity.Jaccard(), 1 / 3),
    ],
)
def test_similarities_follow_their_formulas(module, value):
    x = torch.tensor([[1, 0, 1], [1, 2, 0]], dtype=torch.float64)
    module.prepare(x)
    assert float(module(x[:1], x[1:])) == approx(value)


@pytest.mark.parametrize("name", SIMILARITIES)
@pytest.mark.parametrize("columns", [1, 3])
def test_built_in_similarities_pass_the_checks(name, columns):
    x = torch.randint(3, (12, columns), generator=torch.Generator().manual_seed(0))
    td.testing.check_similarity(SIMILARITIES[name](), x)


@pytest.mark.parametrize("name", EFFECTS)
def test_built_in_effects_pass_the_checks(name):
    td.testing.check_effect(EFFECTS[name](), torch.linspace(-1, 1, 9)[:, None])


def test_default_terms(office):
    network = with_columns(office, team=np.resize(["b", "A", "c"], 50), floor=np.resize([10, 9], 50))
    names, _ = built(network, receiver=[], exclude=["senior"])
    assert names == [
        *("reciprocity", "edges", "homophily(age)", "homophily(team)", "homophily(floor)"),
        *("sender(age)", "sender(team=b)", "sender(team=c)", "sender(floor=10)"),
    ]
    assert "sender(team=A)" in built(network, reference={"team": "c"})[0]


def test_match_by_level_has_a_closed_form():
    network = networks.office(directed=False)
    fit = td.fit(network, homophily={"team": "match_level"}, activity=[], lambdas=[0])
    red = (network.nodes["team"] == "red").to_numpy()
    ties, pairs = red[network.ties].all(1).sum(), math.comb(red.sum(), 2)
    assert fit.params["edges"] + fit.params["homophily(team=red)"] == approx(math.log(ties / (pairs - ties)))


def test_groups_use_the_norm_and_callables_are_node_effects(office):
    x, y = np.random.default_rng(0).normal(size=(2, 50))
    network, options = (
        with_columns(office, x=x, y=y, r=np.hypot(x, y)),
        {"homophily": [], "receiver": [], "lambdas": [0]},
    )
    right = td.fit(network, sender=["r"], **options).params.to_numpy()
    for sender in (["place"], {"place": lambda v: v.square().sum(1).sqrt()}):
        assert td.fit(
            network, groups={"place": ["x", "y"]}, sender=sender, **options
        ).params.to_numpy() == approx(right)


@pytest.mark.parametrize(
    ("cells", "code", "words", "used"),
    [
        ([f"Name {k}x" for k in range(50)], "unusable_column", "names or free text", False),
        (["same"] * 50, "unusable_column", "constant", False),
        ([*map(str, range(49)), "unknown"], "unusable_column", "'unknown' (node n49)", False),
        (np.resize(["Boston", "boston", "Rome"], 50), "spellings", "differ only in case or spacing", True),
        (np.resize([1, 2, 3, 4], 50), "perhaps_categories", "categorical=['extra']", True),
    ],
)
def test_doubtful_columns_get_a_notice(office, cells, code, words, used):
    names, notices = built(with_columns(office, extra=cells))
    assert words in notice(notices, code)
    assert ("homophily(extra)" in names) == used


def test_missing_attributes(office):
    network = with_columns(office, team=office.nodes["team"].mask(np.arange(50) < 4))
    dropped, rest = td.fit(network, lambdas=[0]), office.subset(np.arange(50) >= 4)
    assert dropped.params.to_numpy() == approx(td.fit(rest, lambdas=[0]).params.to_numpy())
    assert "Left out 4 nodes" in notice(dropped, "nodes_left_out")
    assert "team (4)" in notice(dropped, "nodes_left_out")
    assert "sender(team=missing)" in built(network, missing="level")[0]
    assert td.terms.build_terms(network, exclude=["team"])[1].n_nodes == 50
    with pytest.raises(td.InputError, match=r"team \(4\)"):
        built(network, missing="error")
