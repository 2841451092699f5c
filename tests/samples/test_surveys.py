"""From a survey's files to the right people, waves and ties."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchdyad as td
from tests.support.notices import notice, with_code

CASES = Path(__file__).parents[1] / "cases" / "samples"
WIDE = CASES / "wide-survey-waves-are-pooled" / "survey.csv"
NAMES = ["Ada", "Bram", "Cleo", "Dan", "Eva", "Finn", "Gia", "Hugo", "Ida", "Jon"]
NUMBERS = list(range(1, 11))
TIES = (np.random.default_rng(1).random((10, 10)) < 0.3) * (1 - np.eye(10, dtype=int))


def ties_of(network):
    return set(network.edges.astype(str).itertuples(index=False, name=None))


def true_ties(ids):
    return {(str(ids[i]), str(ids[j])) for i, j in zip(*TIES.nonzero(), strict=True)}


@pytest.mark.parametrize(
    "name",
    ["friend{w}{k}", "friend{k}_w{w}", "w{w}_friend{k}", "friend_t{w}_{k}", "friend{w}_{k}", "friend{k}.{w}"],
)
def test_nominations_and_attributes_numbered_by_wave_are_waves(name):
    survey = pd.read_csv(WIDE)
    places = [(w, k) for w in range(1, 5) for k in range(1, 4)]
    expected = {
        (f"{row.site}:{row.pupil}", f"{row.site}:{getattr(row, f'friend{w}{k}')}", str(w))
        for row in survey.itertuples()
        for w, k in places
    }
    renamed = survey.rename(columns={f"friend{w}{k}": name.format(w=w, k=k) for w, k in places})
    network = td.read_network(renamed, blocks="site", waves=True)
    assert ties_of(network) == expected
    assert sorted(network.nodes) == ["left_handed", "mood", "site"]
    assert list(network.waves["3"].nodes["mood"]) == list(survey["mood3"])
    assert network.sample.to_numpy().tolist() == [[30, 30, 90]] * 8


def test_a_wide_survey_is_never_pooled_unasked():
    options = {"layout": "nominations", "blocks": "site"}
    with pytest.raises(td.InputError, match="set waves="):
        td.read_network(WIDE, relation="friend", **options)
    with pytest.raises(td.InputError, match="site"):
        td.read_network(WIDE, waves=True)
    second = td.read_network(WIDE, relation="friend:2", **options)
    assert (second.n_edges, list(second.nodes["mood"])) == (180, list(pd.read_csv(WIDE)["mood2"]))
    assert ties_of(td.read_network(WIDE, target="friend21,friend22,friend23", **options)) == ties_of(second)


def test_one_who_left_a_wave_blank_did_not_answer():
    survey = pd.read_csv(WIDE).astype(object)
    survey.loc[0, ["mood2", "friend21", "friend22", "friend23"]] = None
    sample = td.read_network(survey, blocks="site", waves=True).sample
    assert list(sample.loc["7", "answered"]) == [30, 29, 30, 30]


def qualtrics(path, ids, order, unfinished=0, shown=None):
    top = ["StartDate", "EndDate", "Finished", "RecordedDate", "ResponseId", "Q1"]
    top += [*(f"Q2_{k}" for k in NUMBERS), "Q3", "Q4", "Q5"]
    text = ["Start Date", "End Date", "Finished", "Recorded Date", "Response ID", "Who are you?"]
    text += [*(f"Your friends - {(shown or ids)[j]}" for j in order), "Sex", "Age", "Town"]
    rows, day = [top, text, [json.dumps({"ImportId": name}) for name in top]], "2024-01-01 10:00:00"
    for i in range(10):
        done = i < 10 - unfinished
        ticks = ["1" if TIES[i, j] and done else "" for j in order]
        rows.append(
            [day, day, done, day, f"R_{i}x", ids[i], *ticks, "fm"[i % 2], 20 + i % 4, "pq"[i % 3 > 0]]
        )
    pd.DataFrame(rows).to_csv(path / "survey.csv", header=False, index=False)
    return td.read_network(path / "survey.csv")


@pytest.mark.parametrize("ids", [NUMBERS, NAMES])
@pytest.mark.parametrize("order", [range(10), [0, 1, 2, 4, 5, 6, 7, 8, 9, 3]])
def test_a_qualtrics_roster_takes_each_person_from_the_text(tmp_path, ids, order):
    assert ties_of(qualtrics(tmp_path, ids, order)) == true_ties(ids)


def test_a_roster_that_can_be_matched_only_by_its_codes_says_so(tmp_path):
    assert notice(qualtrics(tmp_path, NUMBERS, range(10), shown=NAMES), "roster_by_codes")


def redcap():
    table = pd.DataFrame(TIES * (np.arange(10) < 8)[:, None], columns=[f"friends___{k}" for k in NUMBERS])
    return table.assign(record_id=NUMBERS, sex=[1, 2] * 5, network_complete=[2] * 8 + [0] * 2)


def test_those_who_did_not_finish_are_nonrespondents(tmp_path):
    for network in (qualtrics(tmp_path, NUMBERS, range(10), unfinished=2), td.read_network(redcap())):
        assert notice(network, "unfinished").subjects == ("9", "10")
        assert (len(network.unobserved), network.sample["answered"].item()) == (17, 8)
        assert not [name for name in network.nodes if "complete" in name or "finished" in name.lower()]


def test_redcaps_events_are_in_the_order_of_the_file():
    events = ["enrolment_arm_1", "week_6_arm_1", "month_3_arm_1"]
    table = pd.concat([redcap().assign(redcap_event_name=name) for name in events])
    for waves in ("redcap_event_name", True):
        network = td.read_network(table.sort_values("record_id", kind="stable").iloc[1:], waves=waves)
        assert list(network.panel) == events
        assert list(network.sample["answered"]) == [7, 8, 8]


@pytest.mark.parametrize("file", ["dmy.csv", "named.csv"])
def test_dates_order_waves(file):
    network = td.read_network(CASES / "wave-dates" / file, waves="date")
    assert (network.n_nodes, list(network.sample["ties"])) == (9, [11, 15, 14])


def test_whole_rows_and_columns_of_ten_are_structural():
    path = CASES / "structural-ten-beside-two" / "ties.txt"
    network, told = td.read_network(path), td.read_network(path, structural={10: 0})
    assert network.n_edges == np.isin(np.loadtxt(path) * (1 - np.eye(30)), (1, 2)).sum()
    assert (network.n_dyads, told.n_dyads) == (300, 300)
    assert "structural={10: 0}" in notice(network, "siena_codes")


def test_a_column_of_ids_may_have_gaps():
    network = td.read_network(
        *(CASES / "id-column-with-gaps" / f"{name}.csv" for name in ("follows", "members"))
    )
    assert (network.n_nodes, network.n_edges) == (5, 6)
    assert "3 rows" in notice(network, "rows_without_id")


@pytest.mark.parametrize("slip", ["CLEO", "Cleo.", "Ｃｌｅｏ"])
def test_ids_that_are_nearly_the_same_get_a_notice(slip):
    ties = pd.read_csv(CASES / "id-in-other-case" / "ties.csv").replace("CLEO", slip)
    assert slip in notice(td.read_network(ties, waves="date"), "ids_alike")
    assert not with_code(td.read_network(ties.replace(slip, "Cleo"), waves="date"), "ids_alike")


def test_too_many_who_name_nobody_get_a_notice():
    people = pd.DataFrame({"id": range(60)})
    ties = td.simulate(people, {"edges": -2.7, "reciprocity": 2}, seed=1).edges
    assert not with_code(td.read_network(ties, people), "many_name_nobody")
    ties, silent = ties[ties["source"] % 3 > 0], list(range(0, 60, 3))
    assert "`nonrespondents`" in notice(td.read_network(ties, people), "many_name_nobody")
    assert not with_code(td.read_network(ties, people, nonrespondents=silent), "many_name_nobody")


def test_nonrespondents_by_wave_and_by_a_column_agree():
    folder = CASES / "sample-size-in-table"
    people = pd.read_csv(folder / "people.csv")
    away = (people["wave"] == 3) & people["id"].isin(["p1", "p2"])
    ways = [
        (people, {3: ["p1", "p2"]}),
        (people.assign(answered=~away), "answered"),
        (people.assign(absent=np.where(away, "yes", "no")), "absent"),
    ]
    for table, given in ways:
        network = td.read_network(folder / "ties.csv", table, waves="wave", nonrespondents=given)
        assert list(network.sample["answered"]) == [40, 40, 38, 40, 40]
        assert list(network.nodes) == ["team", "idle", "licence"]
    with pytest.raises(td.InputError, match="unknown wave '6'"):
        td.read_network(folder / "ties.csv", people, waves="wave", nonrespondents={6: ["p1"]})


def test_ties_to_outsiders_can_be_dropped():
    ties, people = pd.DataFrame({"source": [*"abcx"], "target": [*"bcya"]}), pd.DataFrame({"id": [*"abc"]})
    with pytest.raises(td.InputError, match="drop_outsiders=True"):
        td.read_network(ties, people)
    network = td.read_network(ties, people, drop_outsiders=True)
    assert ties_of(network) == {("a", "b"), ("b", "c")}
    assert "2 rows" in notice(network, "unknown_ids")


def test_covariates_by_wave_come_in_every_form_that_ties_do():
    folder = CASES / "pair-covariate-by-wave"

    def read(met):
        network = td.read_network(
            folder / "ties.csv", folder / "people.csv", waves="wave", dyadic={"met": met}
        )
        return np.array([wave.dyadic["met"].toarray() for wave in network.waves.values()])

    matrices, files = read(folder / "met.csv"), sorted((folder / "met").iterdir())
    assert (matrices[0] != matrices[1]).any()
    for form in (folder / "met", files, dict(enumerate(files, 1)), list(matrices), matrices):
        assert (read(form) == matrices).all()
    with pytest.raises(td.InputError, match="given for 4 waves"):
        read(files[:4])


def layouts():
    """The same weighted ties in each layout, with a spare copy of what an option may name."""
    weights = TIES * np.random.default_rng(0).integers(1, 3, TIES.shape)
    i, j = weights.nonzero()
    named = [[NAMES[j] for j in np.flatnonzero(row)] for row in TIES]
    return {
        "edges": pd.DataFrame(
            {"source": np.take(NAMES, i), "target": np.take(NAMES, j), "weight": weights[i, j]}
        ),
        "matrix": pd.DataFrame(weights, NAMES, NAMES).reset_index(names=""),
        "nominations": pd.DataFrame(named).rename(columns=lambda k: f"friend{k + 1}").assign(id=NAMES),
        "roster": pd.DataFrame(weights, columns=[f"friends___{name}" for name in NAMES]).assign(id=NAMES),
    }


CHANGES = {
    "directed": False,
    "source": "nowhere",
    "target": "nowhere",
    "id": "nowhere",
    "weight": "nowhere",
    "threshold": 2,
    "header": False,
    "relation": "nowhere",
    "missing_values": {"edges": [2, "Ada"]},
    "unobserved": pd.DataFrame({"source": ["Ada"], "target": ["Jon"]}),
    "nonrespondents": ["Ada"],
    "dyadic": ["nowhere"],
    "blocks": "nowhere",
    "two_mode": True,
    "structural": {2: 0},
    "waves": True,
    "drop_outsiders": True,
}


@pytest.mark.parametrize("layout", layouts())
def test_each_option_has_an_effect_or_is_refused(layout, tmp_path):
    def seen(network):
        return (
            network.directed,
            network.n_dyads,
            list(network.labels),
            network.ties.tolist(),
            list(network.dyadic),
        )

    layouts()[layout].to_csv(path := tmp_path / "ties.csv", index=False)
    plain = td.read_network(path)
    assert ties_of(plain) == true_ties(NAMES)
    ignored = []
    # A person who answers is no code for a missing answer.
    for name in CHANGES.keys() - ({"missing_values"} if layout == "nominations" else set()):
        try:
            if seen(td.read_network(path, **{name: CHANGES[name]})) == seen(plain):
                ignored.append(name)
        except td.InputError:
            continue
    assert ignored == []
