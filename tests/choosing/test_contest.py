from unittest import mock

import numpy as np
import pytest

import dask_cgp as cgp
from dask_cgp.choosing.cross_validation import CrossValidation
from jobs.benchmarks.troubles import troubled


def scores_of(model):
    return {name: dict(own["tried"]) for name, own in model.attrs["choices"]["log"].items()}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
@pytest.mark.parametrize("troubles", [(), ("drivers",), ("delays", "rhythms")])
def test_rivals_on_shared_candidates_score_as_if_each_had_screened(monkeypatch, troubles):
    values, score_all = troubled(troubles, nodes=60, steps=800).values, CrossValidation.score_all
    with mock.patch.object(
        CrossValidation, "score_all", autospec=True, side_effect=score_all
    ) as spy:
        shared = cgp.fit(values)
    screens = [entry.anchor is None for call in spy.call_args_list for entry in call.args[1]]

    def all_screening(validation, entries):
        return score_all(validation, [entry._replace(anchor=None) for entry in entries])

    monkeypatch.setattr(CrossValidation, "score_all", all_screening)
    apart = cgp.fit(values)

    assert screens.count(False) >= 3
    assert shared.attrs["search"] == apart.attrs["search"]
    for name in "lambda1", "own lags":
        found, expected = scores_of(shared)[name], scores_of(apart)[name]
        assert found.keys() == expected.keys()
        np.testing.assert_allclose(list(found.values()), list(expected.values()), rtol=0.01)
