"""Free text as a feature. The encoder comes from the Hugging Face hub, or its cache."""

import sys

import numpy as np
import pytest

import torchdyad as td
from tests.support.notices import notice
from torchdyad.terms import text

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
TOPICS = [
    ["I bake bread and pastries", "Cooking dinner for friends is my joy", "Always trying new soup recipes"],
    ["Goalkeeper in a football club", "Never misses a soccer match", "Scored two penalties last season"],
    ["She plays violin in an orchestra", "Beethoven symphonies move me", "Practising piano sonatas daily"],
]


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHDYAD_CACHE", str(tmp_path_factory.mktemp("cache")))
        try:
            text.embeddings(["a"], MODEL)
        except td.InputError as error:
            pytest.skip(str(error))
        yield td.similarity.Text(MODEL)


@pytest.fixture(scope="module")
def network():
    nodes = {
        "id": range(54),
        "topic": np.repeat([*"abc"], 18),
        "bio": [f"{line}, says no. {k}" for k, line in enumerate(np.repeat(TOPICS, 6))],
    }
    drawn = td.simulate(nodes, {"edges": -3, "homophily(topic)": 2})
    return td.read_network(drawn.edges, drawn.nodes[["bio"]])


@pytest.mark.slow
def test_texts_on_one_topic_are_alike_without_common_words(encoder):
    z = text.embeddings(list(np.ravel(TOPICS)), MODEL)
    nearest = (z @ z.T - 2 * np.eye(9)).argmax(1)
    assert list(nearest // 3) == list(np.arange(9) // 3)


def test_text_is_used_only_when_asked_and_embedded_once(encoder, network, monkeypatch, tmp_path):
    assert "homophily={'bio': 'text'}" in notice(td.fit(network), "unusable_column")
    fit = td.fit(network, homophily={"bio": encoder}, sender=[], receiver=[], n_lambdas=5)
    assert fit.params["homophily(bio)"] > 5 * fit.bse["homophily(bio)"]
    new = fit.predict([("new", 0), ("new", 53)], {"id": ["new"], "bio": ["Roasting vegetables in the oven"]})
    assert new["probability"][0] > new["probability"][1]
    fit.save(tmp_path / "fit.zip")
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    assert td.load(tmp_path / "fit.zip").top_ties().equals(fit.top_ties())


@pytest.mark.slow
def test_the_example_fine_tunes_an_encoder(encoder, network, tmp_path):
    from examples.fine_tune import fine_tune

    tuned, losses = fine_tune(network.subset(np.arange(54) % 3 == 0), "bio", MODEL, epochs=4)
    tuned.save(str(tmp_path / "tuned"))
    before, after = (text.embeddings(TOPICS[0], name) for name in (MODEL, str(tmp_path / "tuned")))
    assert losses[-1] < losses[0]
    assert np.abs(after - before).max() > 1e-3
