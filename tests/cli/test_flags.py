import pandas as pd
import pytest

import dask_cgp as cgp

pytestmark = pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")


def test_the_command_takes_them(cli, free_values, tmp_path):
    pd.DataFrame(free_values).add_prefix("n").to_csv(tmp_path / "x.csv", index=False)
    flags = "--own-lags 12, --max-delay 5 --factors 0 --despike no --season none --transform none"
    cli("fit", tmp_path / "x.csv", tmp_path / "r", *flags.split())
    options = cgp.load(tmp_path / "r").attrs["options"]
    names = "own_lags", "max_delay", "factors", "despike", "season", "transform"
    assert [options[name] for name in names] == [[12], 5, 0, False, None, None]
    assert "lag,strength,std_error,lower,upper" in cli("edges", tmp_path / "r", "--details").stdout
