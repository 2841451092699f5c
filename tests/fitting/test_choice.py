"""The choice of λ does not depend on the grid."""

import numpy as np
import pytest
from pytest import approx

import torchdyad as td
from tests.support import networks


@pytest.mark.parametrize(("seed", "criterion"), [(0, "bic"), (1, "aic"), (2, "ebic"), (3, "nbic")])
@pytest.mark.slow
def test_no_point_of_a_fine_grid_scores_better(seed, criterion):
    network = networks.uneven(40, seed, directed=seed % 2 == 0)
    fit = td.fit(network, n_lambdas=6).select(criterion)
    fine = td.fit(network, lambdas=np.geomspace(*fit.path["lambda"].iloc[[0, -1]], 150))
    least = fit.path[criterion].min()
    assert least - 1e-6 <= fine.path[criterion].min() < least + 2
    assert len(fine.path) == 150

    known = {frozenset(fit.selected)} | {
        frozenset({*fit.selected, *row.added} - {*row.dropped}) for row in fit.rivals().itertuples()
    }
    near = fine.path_params[fine.path[criterion] < least + 1.9] != 0
    assert {frozenset(near.columns[row]) for row in near.to_numpy()} <= known


def test_lazega_gives_one_answer_and_names_its_rivals(lazega):
    fits = [td.fit(lazega, n_lambdas=size) for size in (20, 50, 200)]
    assert [(len(fit.selected), fit.lam) for fit in fits] == [(14, approx(fits[0].lam))] * 3
    rivals = fits[1].rivals()
    assert rivals["difference"].between(0, 2).all()
    assert len(rivals) > 0
    assert all(name in fits[1].summary() for names in rivals["added"] for name in names)
    assert len(td.fit(lazega, refine=False).selected) == 7
