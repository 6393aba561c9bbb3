import pytest

import dask_cgp as cgp
from jobs.benchmarks.troubles import troubled
from tests.troubles import SMALL, decision, summary_of

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.mark.slow
def test_factors_are_admitted_only_for_hidden_drivers():
    driven, plain = (troubled(own, **SMALL).values for own in (["drivers"], []))
    assert "3 common factors" in summary_of(cgp.fit(driven))["Terms"]
    assert "factor_weights" not in cgp.fit(driven, factors=0)
    assert "factor_weights" not in cgp.fit(plain)


def test_factors_are_announced_with_their_rivals():
    with pytest.warns(cgp.ChoiceWarning, match="3 hidden common factors in the model.*factors=0"):
        model = cgp.fit(troubled(["drivers"], **SMALL).values, lags=2)
    tried = decision(model, "factors")["tried"]
    assert list(tried) == ["0", "1", "2", "3", "4", "6"]
    assert tried["0"] > tried["1"] > tried["2"] > tried["3"] == 1
