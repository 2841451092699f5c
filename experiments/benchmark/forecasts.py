"""The times that ``fitting/cost`` foretells, against those that the other parts have measured."""

import pandas as pd

import torchdyad as td
from experiments.benchmark import workloads
from experiments.common import RESULTS, deezer
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.observed import Observed
from torchdyad.fitting import cost


def _ties(network, **options):
    terms, network = td.terms.build_terms(network, **options)
    return Observed(DyadSum(td.model.DyadModel(terms), network))


def _seconds(table, **equal):
    """The median over the rows of a table of results whose columns have these values."""
    rows = pd.read_csv(RESULTS / f"{table}.csv")
    for column, value in equal.items():
        rows = rows[rows[column] == value]
    return rows["seconds"].median()


def _country():
    ties = _ties(deezer("RO"))
    network = ties.dyads.network
    terms = len(ties.dyads.model.terms)
    plain = cost.seconds(ties, False)
    screening = cost.seconds(ties, True, 256) + cost.closure_seconds(ties, terms, True)
    return {
        "romania": plain,
        "romania_minibatch": plain,
        "romania_poisson": plain,
        "romania_directed": cost.seconds(_ties(deezer("RO", directed=True)), False),
        "romania_partners": cost.seconds(ties, False, 512),
        "romania_random": cost.seconds(ties, True),
        "romania_closure": plain + cost.closure_seconds(ties, terms, False),
        "romania_mle": screening + cost.mcmc_seconds(network, 60, True, 0.2),
    }


def _pairs():
    """Each piece of work, with its forecast and its time."""
    for part, forecast in _country().items():
        yield part, forecast, _seconds(f"benchmark_{part}")
    town = _ties(workloads.town(10**4, 0.7))
    yield "ten_thousand", cost.seconds(town, True), _seconds("benchmark_ten_thousand")
    for n in (10**5, 10**6):
        forecast = cost.seconds(_ties(workloads.town(n)), False, 512)
        yield f"million, {n:,} nodes", forecast, _seconds("benchmark_million", nodes=n)
    email = _ties(workloads.email(), categorical=["attribute1"])
    for name, ties in (("email-Eu-core", email), ("RO2000", _ties(deezer("RO2000")))):
        measured = _seconds("benchmark_random_effects", network=name)
        yield f"random_effects, {name}", cost.seconds(ties, True), measured
    forecast = cost.mcmc_seconds(email.dyads.network, 4, True, 0.2)
    yield "joint, email-Eu-core", forecast, _seconds("joint_email")
    for name, (_, network, formula) in workloads.closure_formulas().items():
        terms, network = td.terms.build_terms(network, formula=formula)
        measured = _seconds("benchmark_mcmc", network=name, program="torchdyad")
        yield f"mcmc, {name}", cost.mcmc_seconds(network, len(terms), False, 0.05), measured


def forecasts():
    for work, forecast, seconds in _pairs():
        yield {"work": work, "forecast": forecast, "seconds": seconds, "ratio": forecast / seconds}


PARTS = {"forecasts": forecasts}
