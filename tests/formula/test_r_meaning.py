"""Formulas mean what they mean in R, or the fit says how they differ. The values are from ergm 4.12."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.support.notices import notice, with_code

CASES = Path(__file__).parents[1] / "cases/formulas"
DRAWN = pd.read_csv(Path(__file__).with_name("drawn.csv"), dtype=str)


def people():
    table = pd.read_csv(CASES / "people.csv", index_col="id")
    return table.assign(rank=pd.Categorical(table["rank"], ["low", "mid", "high"], ordered=True))


@cache
def network(kind="directed"):
    age = people()["age"]
    m = pd.DataFrame(abs(age.to_numpy()[:, None] - age.to_numpy()), age.index, age.index)
    return td.read_network(CASES / "ties.csv", people(), dyadic={"m": m}, directed=kind == "directed")


def mle(formula, net=None, **options):
    offsets = [0.5] * formula.count("offset(") or None
    return td.fit(net or network(), formula=f"edges + {formula}", lambdas=[0], offsets=offsets, **options)


def test_drawn_formulas_count_what_ergm_counts():
    assert len(DRAWN) > 90
    for kind, formula, values in DRAWN.to_numpy():
        right = list(map(float, values.split()))
        assert list(td.statistics(network(kind), formula)) == approx(right, rel=1e-10), formula


@pytest.mark.parametrize(
    ("formula", "right"),
    [
        ('nodeofactor("rooms", levels=-1)', [-1.498, 0.133, 0.334]),
        ('nodeofactor("status", levels=2)', [-1.408, 0.206]),
        ('nodeofactor("rank")', [-1.452, 0.170, 0.170]),
        ('nodeofactor("team", levels=-LARGEST)', [-1.306, -0.136, 0.064]),
        ('nodemix("sex", levels2=matrix(c(FALSE,TRUE,FALSE,FALSE), 2, 2, TRUE))', [-1.267, -0.290]),
        (
            'nodemix("team", levels2=matrix(c(TRUE,FALSE,FALSE), 3, 3, byrow=TRUE))',
            [-1.411, 0.431, 0.122, 0.015],
        ),
        ('nodemix("sex", base=1, levels2=c(2,3))', [-1.320, 0.148, -0.237]),
        ('edgecov(m, "s")', [-1.373, 0.003]),
        ('edgecov(net, "m")', [-1.373, 0.003]),
        ('offset(nodematch("sex")) + nodematch("sex")', [-1.353, -0.466, 0.5]),
        ('offset(nodeofactor("team"), 1)', [-1.583, 0.277, 0.5]),
        ('nodemix("rooms", levels=c("2","many"), levels2=3)', [-1.323, -0.127]),
    ],
)
def test_estimates_equal_ergms_and_the_formula_gives_them_back(formula, right):
    fit = mle(formula)
    assert list(fit.params) == approx(right, abs=6e-4)
    assert sorted(mle(fit.formula.removeprefix("edges + ")).params) == approx(sorted(right), abs=6e-4)


@pytest.mark.parametrize(
    ("column", "ours", "theirs", "right"),
    [
        ("rooms", "2", "10", [-1.498, 0.133, 0.334]),
        ("income", "10-50k", "<10k", [-1.408, 0.186, 0.022]),
        ("town", "Fenby", "Élan", [-1.365, 0.021, 0.063]),
    ],
)
def test_a_reference_level_that_differs_is_said_with_the_way_to_rs(column, ours, theirs, right):
    differs = notice(mle(f'nodeofactor("{column}")'), "reference_differs")
    assert f"is '{ours}', where R's ergm would take '{theirs}'" in differs
    assert f"reference={ {column: theirs}!r}" in differs
    fit = mle(f'nodeofactor("{column}")', reference={column: theirs})
    assert list(fit.params) == approx(right, abs=6e-4)
    assert not with_code(fit, "reference_differs")


def test_a_formula_names_levels_whose_order_depends_on_the_locale():
    written = mle('nodemix("rooms", levels=c("2","many"), levels2=3)').formula
    assert written == 'edges + nodemix("rooms", levels=c("10", "2", "many"), levels2=c(8))'


def test_a_column_far_from_zero_is_not_centred_where_that_makes_another_model():
    fit = mle('nodeocov("stamp"):nodematch("team")')
    assert (fit.llf, fit.params.iloc[1] * 1e10) == approx((-440.589, 3.007), abs=1e-3)
    both = mle('nodeocov("stamp") * nodematch("team")')
    assert np.isfinite(both.bse).all()
    assert with_code(both, "centred")


@pytest.mark.parametrize(
    ("formula", "code", "words"),
    [
        ('absdiffcat("score")', "gaps_differ", "R's ergm finds 8"),
        ('nodeofactor("team", levels=-LARGEST)', "tied_levels", "'a', 'c' are tied"),
    ],
)
def test_what_r_warns_of_or_does_otherwise_gets_a_notice(formula, code, words):
    assert words in notice(mle(formula), code)


def test_a_factors_order_survives_saving_stacking_and_later_assignment_and_leaves_keywords_alone(tmp_path):
    names = ["edges", "sender(rank=mid)", "sender(rank=high)"]
    mle("mutual").save(tmp_path / "fit.zip")
    late = td.read_network(CASES / "ties.csv", CASES / "people.csv")
    late.nodes["rank"] = people()["rank"]
    with warnings.catch_warnings(action="ignore"):
        stacked = td.Network.stack({"a": network(), "b": network()})
    for each in (td.load(tmp_path / "fit.zip").network, late, stacked):
        assert mle('nodeofactor("rank")', each).selected == names
    assert "sender(rank=low)" in td.terms.build_terms(network(), sender=["rank"])[0].names


def test_offset_names_its_second_argument_when_it_cannot_take_it():
    with pytest.raises(td.InputError, match="second argument of offset"):
        mle('offset(nodeofactor("team"), "b")')
