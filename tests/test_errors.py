import warnings

import numpy as np
import pytest

import dask_cgp as cgp
from dask_cgp import plot


@pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
def test_bad_questions_are_refused(data, model):
    for call, message in [
        (lambda: cgp.fit_windows(data, size=401), "size"),
        (lambda: cgp.fit_windows(data, size=100, step=0), "step"),
        (lambda: cgp.fit_windows([data, data], size=100), "one run"),
        (lambda: cgp.fit_windows(data, size=3, lags=5), "In the window from step 0"),
        (lambda: cgp.same_step_links(model, data[:10]), "20 complete steps"),
        (lambda: cgp.same_step_links(model, data, fdr=5), "fdr"),
        (lambda: cgp.connectedness(model, data, steps=0), "steps"),
        (lambda: cgp.connectedness(data, model), "model"),
        (lambda: cgp.directed_coherence(model, frequencies=[0.7]), "0.5 cycles per day"),
        (lambda: cgp.impulse_response(model, "a", level=95), "level"),
        *((lambda d=draw: d(model), "Pass ") for draw in PICTURES),
    ]:
        with pytest.raises(cgp.InputError, match=message):
            call()


PICTURES = (
    plot.same_step,
    plot.spillovers,
    plot.responses,
    plot.coherence,
    plot.differences,
    plot.windows,
)


def test_silencing_choices_leaves_trouble_to_be_seen(data):
    data[7, 1] = np.nan

    def said(*ignored):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for category in ignored:
                warnings.simplefilter("ignore", category)
            cgp.fit(data)
        return [str(one.message) for one in caught if issubclass(one.category, cgp.FitWarning)]

    everything = said()
    trouble = [message for message in everything if not message.startswith("Chose lags")]
    assert 0 < len(trouble) < len(everything)
    assert said(cgp.ChoiceWarning) == trouble
    assert said(cgp.FitWarning) == []
