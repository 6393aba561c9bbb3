import pytest

import dask_cgp as cgp

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[model]\nlamda1 = 1", r"\[model\] has no key 'lamda1'. Did you mean 'lambda1'"),
        ("[modle]", "Did you mean 'model'"),
        ("[model]\nlags = -1", "lags must be"),
        ("[window]\nlast = 'week'", r"\[window.last\]"),
        ("[window]\nstart = 2031-01-01", "No step lies"),
        ("[window]\nstart = 5", "must be times"),
        ("[cluster]\nworkers = 1\nscheduler = 'tcp://127.0.0.1:1'", "only one"),
        ("[cluster]\nscheduler = '${NOT_SET_ANYWHERE}'", "NOT_SET_ANYWHERE"),
        ("[model", "not TOML"),
    ],
)
def test_a_bad_job_file_is_refused_by_cause(store, tmp_path, text, cause):
    (tmp_path / "job.toml").write_text(
        f"[input]\nurl = '{store.name}'\n[output]\nurl = 'out'\n{text}"
    )
    with pytest.raises(cgp.InputError, match=cause):
        cgp.run(tmp_path / "job.toml")
