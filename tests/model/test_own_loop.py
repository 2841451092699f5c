"""The model in a loop of one's own."""

import copy

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytest import approx
from scipy import stats
from torch.utils.data import DataLoader

import torchdyad as td
from tests.support import networks
from tests.support.dense import Dense, DenseMixed
from torchdyad.optim import ProximalAdam
from torchdyad.support import thresholds
from torchdyad.training import DyadBatches


@pytest.mark.parametrize("kept", [0, 2**22])
def test_gradients_reach_theta_and_every_encoder(kept, monkeypatch):
    monkeypatch.setattr(thresholds, "KEPT_FOR_BACKWARD", kept)
    options = {
        "homophily": {"age": "mahalanobis"},
        "sender": {"age": td.effects.Neural(hidden=2)},
        "receiver": [],
    }
    terms, network = td.terms.build_terms(
        networks.office(12), products=["homophily(age):sender(age)"], **options
    )
    model = td.model.DyadModel(terms)
    model.theta.data += 0.5
    weights = tuple(model.parameters())
    assert torch.autograd.gradcheck(lambda *_: model.log_prob(network), weights)
    assert all(gradient.any() for gradient in torch.autograd.grad(model.log_prob(network), weights))


def test_a_fits_model_gives_its_likelihood_and_follows_to(fitted, office):
    model = copy.deepcopy(fitted.model)
    assert model.log_prob(office).item() == approx(fitted.llf, abs=1e-10)
    narrow = model.to(torch.float32).log_prob(office)
    assert (narrow.dtype, narrow.item()) == (torch.float32, approx(fitted.llf, rel=1e-5))
    assert fitted.model.theta.detach().numpy() == approx(fitted.params.to_numpy())


def test_it_is_given_the_fitted_random_effects():
    fit = td.fit(
        networks.uneven(25), random_effects=True, homophily=["team"], sender=[], receiver=[], lambdas=[0]
    )
    dense = DenseMixed(fit.network, fit.selected, np.eye(2))
    logs = dense.logs(
        torch.tensor(fit.params.to_numpy()), torch.tensor(fit.random_effects.to_numpy()[:, :2].ravel())
    )
    assert fit.model.log_prob(fit.network).item() == approx(
        float(logs.gather(1, dense.outcome[:, None]).sum())
    )


@pytest.mark.parametrize("kind", ["directed", "blocks", "two modes"])
def test_minibatches_are_unbiased(kind):
    terms, network = td.terms.build_terms(networks.of_kind(kind)[0], sender=[], receiver=[])
    model = td.model.DyadModel(terms).requires_grad_(False)
    model.theta.copy_(torch.linspace(-1, 0.5, len(terms)))
    torch.manual_seed(0)
    positions, weights = next(iter(DataLoader(DyadBatches(network, 200, batches=400), batch_size=400)))
    estimates = (weights * model.log_prob(network, positions=positions)).sum(1)
    assert stats.ttest_1samp(estimates.numpy(), model.log_prob(network).item()).pvalue > 0.001


def test_a_plain_lightning_module_comes_near_the_fit(office):
    fit = td.fit(office, homophily=["team"], sender=[], receiver=[], lambdas=[0])

    class Mine(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = td.model.DyadModel(fit.model.terms)

        def training_step(self, batch):
            return -(batch[1] * self.model.log_prob(office, positions=batch[0])).sum()

        def configure_optimizers(self):
            optimizer = ProximalAdam(self.parameters(), lr=0.2, lam=0)
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.4)]

    module, quiet = Mine(), {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    torch.manual_seed(0)
    pl.Trainer(max_epochs=4, accelerator="cpu", **quiet).fit(
        module, DataLoader(DyadBatches(office, batches=60), None)
    )
    assert module.model.theta.detach().numpy() == approx(fit.params.to_numpy(), abs=0.1)


def test_proximal_adam_solves_the_lasso_and_resumes():
    target, weights = torch.tensor([3.0, -0.5, 2.0, 1.0]), [1, 1, 0, np.inf]

    def run(steps, state=None):
        theta, free = torch.zeros(4, requires_grad=True), torch.zeros(2, requires_grad=True)
        optimizer = ProximalAdam([{"params": [theta]}, {"params": [free], "lam": 0}], 0.05, weights=weights)
        if state:
            theta.data, free.data = state[:2]
            optimizer.load_state_dict(state[2])

        def closure():
            optimizer.zero_grad()
            (loss := ((theta - target).square().sum() + (free - 0.2).square().sum()) / 2).backward()
            return loss

        for _ in range(steps):
            optimizer.step(closure)
        return theta.data, free.data, optimizer.state_dict()

    theta, free, _ = run(500)
    assert (theta.tolist(), free.tolist()) == (approx([2, 0, 2, 0], abs=1e-3), approx([0.2, 0.2], abs=1e-3))
    assert list(theta == 0) == [False, True, False, True]
    assert torch.equal(run(20, run(20))[0], run(40)[0])


def test_the_names_of_statsmodels(office):
    def mle(network=office, **options):
        return td.fit(
            network, **{"homophily": ["age"], "sender": [], "receiver": [], "lambdas": [0]} | options
        )

    small, large = mle(), mle(sender=["team"])
    assert (large.aic, large.bic) == approx((-2 * large.llf + 10, -2 * large.llf + 5 * np.log(1225)))
    assert large.pvalues.to_numpy() == approx(2 * stats.norm.sf((large.params / large.bse).abs()))
    chi2 = 2 * (Dense(office, large.selected).loglik(large.params.to_numpy().copy()).item() - small.llf)
    assert dict(large.lr_test(small)) == approx({"chi2": chi2, "df": 2, "p_value": stats.chi2.sf(chi2, 2)})
    for other, reason in (
        (mle(lambdas=[1]), "shrunken"),
        (mle(homophily={"age": "absdiff"}), "not nested"),
        (mle(td.Network.from_pandas(office.edges[1:], office.nodes)), "other dyads"),
        (mle(holdout=0.2), "other dyads"),
    ):
        with pytest.raises(td.InputError, match=reason):
            large.lr_test(other)
