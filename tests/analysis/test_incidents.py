import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from dask_cgp.analysis import incidents
from jobs import datasets
from jobs.benchmarks.operations import with_fault
from jobs.benchmarks.troubles import services
from tests.analysis.gaussian import chain

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
QUICK = {"lags": 1, "factors": 0, "lambda1": 0.06}
RARE = 1e-4  # a rate at which chance adds no incident to a test


@pytest.fixture(scope="module")
def process():
    data, truth = cgp.simulate("kr", nodes=30, steps=1700, lags=2, seed=1)
    return cgp.fit(data.values[:1500], lags=2, factors=0), data.values[1500:], truth


@pytest.fixture(scope="module")
def dated():
    hours = pd.date_range("2024-03-01", periods=1200, freq="h")
    table = pd.DataFrame(chain(np.random.default_rng(0), 1200), hours, list("abcd"))
    return cgp.fit(table[:1000], **QUICK), table


@pytest.mark.parametrize(
    "fault", ["shock", "shift in the process", "shift in the readings", "stuck", "dead"]
)
def test_a_fault_is_one_incident_with_its_origin(process, fault):
    model, new, truth = process
    for node in range(0, 30, 5):
        effects = 2 * cgp.impulse_response(truth, node, steps=200).values
        faulty = with_fault(new, fault, node, 100, effects)
        (incident,) = cgp.anomalies(model, faulty, rate=RARE).itertuples()
        assert (incident.origin, incident.nodes[0], incident.kind) == (node, node, fault.split()[0])
        assert abs(incident.start - 100) <= 4
        assert incident.end < 105 if fault == "shock" else incident.end > 190
        assert cgp.root_causes(model, faulty, start=95, end=120)["node"][0] == node


def test_an_event_at_many_nodes_is_one_incident_and_a_later_death_another(process):
    model, new = process[0], process[1].copy()
    new[50:130, :12], new[100:, 20] = -15 + new[50:130, :12] / 10, np.nan
    first, second = cgp.anomalies(model, new, rate=RARE).itertuples()
    assert (first.start, second.start, second.origin, second.kind) == (50, 100, 20, "dead")
    assert set(range(12)) <= set(first.nodes)


def test_a_long_incident_does_not_swallow_a_later_shock_beside_it(dated):
    model, table = dated[0], dated[1].copy()
    table.iloc[1050:, 0] = table.iloc[1050, 0]
    table.iloc[1150, 1] += 20
    assert cgp.anomalies(model, table[1000:], rate=RARE)["origin"].tolist() == ["a", "b"]


def test_unrest_is_found_where_no_one_node_stands_out(process):
    model, new = process[0], process[1][:101].copy()
    new[100] = cgp.predict(model, new)[100] + 3.2 * model["usual_error"].values
    (incident,) = cgp.anomalies(model, new, rate=RARE).itertuples()
    assert (incident.start, incident.kind, len(incident.nodes)) == (100, "unrest", 30)


@pytest.mark.parametrize("freedom", [3, 1000])
def test_false_alarms_come_at_about_the_stated_rate(freedom):
    count = 0
    for seed in range(4):
        values = np.random.default_rng(seed).standard_t(freedom, (5000, 15))
        count += len(cgp.anomalies(cgp.fit(values[:2000], **QUICK), values, start=2000, rate=0.01))
    assert 0.25 < count / (0.01 * 4 * 3000) < 1.5


def test_rests_and_gaps_that_are_ordinary_raise_no_alarm_but_longer_ones_do(rng):
    values = chain(rng, 1500)
    values[np.arange(1500) % 24 < 10, 3], values[np.arange(1500) % 50 < 6, 2] = 0.0, np.nan
    model = cgp.fit(values[:1200], **QUICK)
    assert cgp.anomalies(model, values, start=1200, rate=RARE).empty
    values[1300:1360, 3], values[1400:1440, 2] = 0.0, np.nan
    assert cgp.anomalies(model, values, start=1200, rate=RARE)["kind"].tolist() == ["stuck", "dead"]


def test_a_lone_wild_reading_is_found_by_a_model_that_despikes(rng):
    values = chain(rng, 2200)
    values[[300, 900], 3] += 25
    values[2100, 3] += 25
    model = cgp.fit(values[:2000], **QUICK)
    assert model["despiked"][3] == 2
    assert cgp.root_causes(model, values, start=2098).loc[0, ["node", "time"]].tolist() == [3, 2100]
    assert [2100, 3] in cgp.anomalies(model, values, start=2000)[
        ["start", "origin"]
    ].values.tolist()


def test_blocks_of_lazy_data_give_the_same_incidents(monkeypatch):
    data, model = cgp.simulate("kr", nodes=8, steps=2500, lags=2)
    data[500:1500, 2], data[1900:2200, 5], data[300, 1] = np.nan, 1.0, 30.0
    whole = cgp.anomalies(model, data, rate=RARE)
    monkeypatch.setattr(incidents, "JUDGED_VALUES", 1)
    columns = ["start", "end", "origin", "kind"]
    assert whole["kind"].tolist() == ["shock", "dead", "stuck"]
    pd.testing.assert_frame_equal(
        cgp.anomalies(model, data.chunk(time=300), rate=RARE)[columns], whole[columns]
    )


def test_times_go_by_label_and_a_saved_model_needs_no_past(dated, tmp_path):
    (model, table), when = dated, pd.Timestamp("2024-04-15 06:00")
    table = table.copy()
    table.loc[when, "d"] += 12
    cgp.save(model, tmp_path / "result.zarr")
    for data, start in (table, "2024-04-15"), (table[::-1], when), (table[1070:], None):
        found = cgp.anomalies(cgp.load(tmp_path / "result.zarr"), data, start=start, rate=RARE)
        assert found[["start", "end", "nodes"]].values.tolist() == [[when, when, ["d"]]]
    quiet = cgp.anomalies(model, table, start="2024-04-16", rate=RARE)
    assert (quiet.empty, quiet["start"].dtype.kind, quiet.attrs["steps"]) == (True, "M", 96)


@pytest.mark.filterwarnings("error:The model has no record")
def test_a_model_with_no_record_learns_from_the_steps_before_or_says_so(rng):
    values = rng.standard_t(2.5, (3000, 6))
    model = cgp.fit(values[:2000], method="lasso_var", lags=1, lambda1=0.1)
    learnt = cgp.anomalies(model, values, start=2000)
    with pytest.warns(cgp.FitWarning, match="no record of its past errors"):
        assumed = cgp.anomalies(model, values[2000:])
    assert len(learnt) <= 10 < len(assumed)


def test_only_the_steps_of_the_models_rule_are_judged(dated):
    table = dated[1].copy()
    model = cgp.fit(table[:1000], where="hour=8..19", **QUICK)
    table.loc[["2024-04-15 02:00", "2024-04-16 12:00"], "d"] += 15
    assert cgp.anomalies(model, table[1000:], rate=RARE)["start"].dt.hour.tolist() == [12]


def test_a_driver_that_jumps_is_no_incident(rng):
    rain, values = rng.standard_normal(1100), chain(rng, 1100)
    rain[1050] = 15
    values[:, 3] += 2 * rain
    model = cgp.fit(values[:1000], exog=rain[:1000], **QUICK)
    assert cgp.anomalies(model, values, exog=rain, start=1000, rate=RARE).empty
    assert cgp.anomalies(model, values, exog=rain.clip(max=4), start=1000, rate=RARE)[
        "origin"
    ].tolist() == [3]


def test_the_path_of_a_shock_through_lags_and_within_a_step(rng):
    values = chain(rng, 1100, shared=0.7)
    model = cgp.fit(values[:1000], **QUICK)
    values[1050:1053] += 15 * np.array([[1, 0, 0, 0.7], [0.5, 0.8, 0, 0], [0.25, 0.4, 0.64, 0]])
    ranked = cgp.root_causes(model, values, start=1048, end=1052).set_index("node")
    assert (ranked.index[0], ranked["reached"][0]) == (0, [3, 1, 2])
    assert ranked["path"].sort_index().tolist() == [[0], [0, 1], [0, 1, 2], [0, 3]]
    assert ranked["time"].sort_index().tolist() == [1050, 1051, 1052, 1050]
    assert ranked["moved"][2] > 5 > ranked["score"][2]


def test_the_origin_among_services_that_wait_for_one_another(rng):
    latencies, effects = services(rng)
    model, ranks = cgp.fit(latencies[:550], **QUICK), []
    for origin in np.flatnonzero((effects > 0).sum(axis=1) > 1):
        new = latencies[550 + origin :][:5].copy()
        new[2:] += 20 * latencies[:, origin].std() * effects[origin]
        ranks.append(cgp.root_causes(model, new, start=2)["node"].tolist().index(origin))
    assert len(ranks) > 10
    assert np.mean(np.array(ranks) == 0) > 0.75


def test_weak_evidence_is_named(dated):
    model, table = dated
    calm = (table[1000:1010] / 10).assign(c=np.nan)
    with pytest.warns(cgp.FitWarning) as caught:
        cgp.root_causes(model, calm, start=calm.index[3])
    said = " ".join(str(own.message) for own in caught)
    assert "c had no value that could be judged" in said
    assert "this ranking means little" in said


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model, table: cgp.anomalies(model, table, start=5), "must be times like"),
        (lambda model, table: cgp.anomalies(model, table, start="2030"), "No step lies"),
        (lambda model, table: cgp.anomalies(model, table, rate=0.5), "rate"),
        (lambda model, table: cgp.anomalies(model, [table[:50], table[60:]]), "one at a time"),
        (lambda model, table: cgp.anomalies(model, table[:1]), "earlier steps"),
        (lambda model, table: cgp.root_causes(model, table, start=None), "start is needed"),
        (lambda model, table: cgp.root_causes(model, table[:1], start="2024"), "earlier steps"),
    ],
)
def test_bad_questions_are_refused(dated, ask, message):
    with pytest.raises(cgp.InputError, match=message):
        ask(*dated)


@pytest.mark.realdata
def test_the_origins_of_real_incidents():
    normal, faults = datasets.incidents()
    model = cgp.fit(normal)
    firsts = [
        cgp.root_causes(model, table, start=noticed)["node"][:3].tolist()
        for table, noticed, _ in faults
    ]
    assert sum(origin in own for own, (*_, origin) in zip(firsts, faults, strict=True)) >= 11
