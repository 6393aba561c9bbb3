import pytest

import dask_cgp as cgp
from jobs.benchmarks.troubles import troubled
from tests.troubles import decision

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_a_graph_process_keeps_its_form():
    chosen = decision(cgp.fit(cgp.simulate("kr", nodes=20, steps=1000, lags=2)[0]), "form")
    assert chosen["value"] == "graph"
    assert chosen["tried"]["free"] > chosen["tried"]["graph"] == 1


def test_delays_call_for_the_free_form_and_are_announced():
    with pytest.warns(
        cgp.ChoiceWarning, match="edges with delays of up to [5-8] steps.*max_delay=0"
    ):
        model = cgp.fit(troubled(["delays"], nodes=12, steps=1500).values)
    assert decision(model, "form")["value"] == "free"
    assert decision(model, "form")["tried"]["graph"] > 1.02
    assert "lags" not in cgp.choices(model)["choice"].tolist()


def test_what_is_named_settles_the_form_without_a_contest(data):
    chosen = decision(cgp.fit(data, factors=1), "form")
    assert (chosen["value"], chosen["tried"]) == ("free", {})
    assert "named" in chosen["evidence"]
