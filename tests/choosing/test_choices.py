from dataclasses import fields

import numpy as np
import pytest

import dask_cgp as cgp
from dask_cgp.choosing.choices import Choices
from dask_cgp.choosing.steps import choose
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.prepare.constraints import LabelledConstraints
from jobs.benchmarks.troubles import troubled
from tests.troubles import passes_over

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
NOT_CHOICES = {"log", "carried", "fewest_lags", "row_scales"}  # The last two come with the fit.


def chosen_for(values, **options):
    passes = passes_over(values, **options)
    return choose(passes, LabelledConstraints(passes.panel, passes.options))[0]


def assert_same_choices(found, expected):
    for name in {field.name for field in fields(Choices)} - NOT_CHOICES:
        one, other = getattr(found, name), getattr(expected, name)
        if name == "strength":
            np.testing.assert_allclose(one, other, rtol=1e-6, err_msg=name)
        elif name == "pipeline":  # Only its limits, levels and jumps have units.
            assert list(map(type, one)) == list(map(type, other))
            for found_own, expected_own in zip(one, other, strict=True):
                np.testing.assert_equal(found_own.nodes, expected_own.nodes)
            assert one.in_basis(Basis(1, 0, ())) == other.in_basis(Basis(1, 0, ()))
        else:
            np.testing.assert_equal(one, other, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("troubles", "options"),
    [
        (["wild", "cycle"], {}),
        (["walks", "delays", "drivers"], {}),
        ([], {"method": "lasso_var"}),
    ],
)
def test_choices_are_free_of_units_and_come_back_from_a_stored_model(troubles, options, tmp_path):
    values = troubled(troubles, nodes=12, steps=1000).values
    cgp.save(cgp.fit(values * np.logspace(-4, 4, 12), **options), tmp_path / "r")
    assert_same_choices(Choices.of_model(cgp.load(tmp_path / "r")), chosen_for(values, **options))
