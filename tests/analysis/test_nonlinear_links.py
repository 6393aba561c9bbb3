import io

import numpy as np
import pandas as pd
import pytest

import dask_cgp as cgp
from jobs import datasets
from jobs.benchmarks.nonlinear import LINKS, bent
from jobs.benchmarks.troubles import troubled
from jobs.scorecard.cases import Draw
from jobs.scorecard.measures import auroc, pairs_in

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")


@pytest.fixture
def frame(rng):
    """The size of a drives c two steps later, and b times d drives e."""
    values = rng.normal(size=(1500, 5))
    values[2:, 2] += np.abs(values[:-2, 0])
    values[1:, 4] += 0.5 * values[:-1, 1] * values[:-1, 3]
    return pd.DataFrame(values * [1, 10, 100, 0.1, 1] + 50, columns=list("abcde"))


TRUE = {("a", "c"), ("b", "e"), ("d", "e")}


@pytest.mark.parametrize("kind", LINKS)
def test_planted_links_are_found_and_named(kind):
    values, true = bent(kind, 0, nodes=20)
    links = cgp.nonlinear_links(model := cgp.fit(values), values)
    assert list(links) == ["source", "target", "z", "q_value", "kind"]
    assert pairs_in(links) >= true
    assert len(links) <= len(true) + 2
    assert (links["kind"] == kind).mean() >= 0.8
    assert "see nonlinear_links" in str(cgp.summary(model))


def test_details_give_the_lag_and_the_partner(frame):
    links = cgp.nonlinear_links(cgp.fit(frame), frame[list("edcba")], fdr=0.001, details=True)
    rows = links.sort_values("source")[["source", "target", "kind", "lag", "partner"]]
    assert rows.values.tolist() == [
        ["a", "c", "size", 2, None],
        ["b", "e", "product", 1, "d"],
        ["d", "e", "product", 1, "b"],
    ]
    assert links.attrs["trusted"]


@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize("way", ["gaps", "runs", "constant", "wide", "lasso_var", "simplified"])
def test_the_links_survive(frame, rng, way):
    data = {
        "gaps": frame.mask(rng.random(frame.shape) < 0.05),
        "runs": [frame[:700], frame[700:]],
        "constant": frame.assign(z=1.0)[list("zabcde")],
    }.get(way, frame)
    options = {"wide": {"route": "wide"}}.get(way, {})
    options |= {"method": way, "lags": 2} if way in ("lasso_var", "simplified") else {}
    assert pairs_in(cgp.nonlinear_links(cgp.fit(data, **options), data, fdr=0.001)) == TRUE


def test_a_forbidden_pair_is_not_tested(frame):
    model = cgp.fit(frame, forbidden=[("a", "c")])
    assert pairs_in(cgp.nonlinear_links(model, frame, fdr=0.001)) == TRUE - {("a", "c")}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize("trouble", ["none", "volatility", "heavy tails", "wild", "rare", "walks"])
def test_linear_processes_give_at_most_one_link_a_run(trouble):
    runs = [troubled([trouble], nodes=40, seed=seed).values for seed in range(3)]
    assert sum(len(cgp.nonlinear_links(cgp.fit(own), own)) for own in runs) <= len(runs)


def test_a_linear_fit_hints_at_nothing(model):
    assert "nonlinear" not in str(cgp.summary(model)).lower()


def test_each_kind_of_evidence_ranks_its_own_links(frame):
    frame["b"] += 8 * frame["a"].shift(fill_value=50)
    frame["d"] += 0.001 * frame["c"]
    model = cgp.fit(frame)

    def best(count, kinds):
        scores = abs(cgp.edge_scores(model, frame, kinds=kinds)).T.to_series().dropna()
        return {*scores[[a != b for a, b in scores.index]].nlargest(count).index}

    assert best(1, "lagged") == {("a", "b")}
    assert best(1, ["same_step"]) < {("c", "d"), ("d", "c")}
    assert ("a", "c") in best(6, ["nonlinear"]) & best(8, ["lagged", "nonlinear", "same_step"])
    assert ("a", "b") in best(8, ["lagged", "nonlinear", "same_step"])
    for kinds in ([], ["linear"]):
        with pytest.raises(cgp.InputError, match="Each of kinds"):
            cgp.edge_scores(model, frame, kinds=kinds)


@pytest.mark.realdata
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize(
    ("name", "least"),
    [("lorenz_f10", 0.97), ("lorenz_f40", 0.97), ("predators", 0.97), ("services", 0.75)],
)
def test_all_the_evidence_ranks_known_graphs(name, least):
    draw = Draw(*datasets.known(name))
    assert auroc(cgp.fit(draw.data), draw, kinds=["lagged", "nonlinear", "same_step"]) >= least


def test_the_command_lists_them(cli, frame, tmp_path):
    frame.to_csv(tmp_path / "x.csv", index=False)
    cli("fit", tmp_path / "x.csv", tmp_path / "r")
    printed = cli("nonlinear", tmp_path / "r", tmp_path / "x.csv", "--fdr", 0.001).stdout
    assert pairs_in(pd.read_csv(io.StringIO(printed))) == TRUE
