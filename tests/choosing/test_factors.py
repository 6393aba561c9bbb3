import pytest

import dask_cgp as cgp
from jobs.benchmarks.troubles import troubled
from tests.troubles import SMALL, summary_of

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_factors_are_admitted_only_for_hidden_drivers():
    driven, plain = (troubled(own, **SMALL).values for own in (["drivers"], []))
    assert "3 common factors" in summary_of(cgp.fit(driven))["Terms"]
    assert "factor_weights" not in cgp.fit(driven, factors=0)
    assert "factor_weights" not in cgp.fit(plain)
