import functools
import http.server
import shutil
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from jobs import datasets
from jobs.experiments import synthetic, temperature, uscrn


@pytest.fixture(scope="module")
def stations(tmp_path_factory):
    """Files in NOAA's layout, for a wind that blows east along ten stations."""
    folder = tmp_path_factory.mktemp("noaa") / "2011"
    folder.mkdir()
    values = np.random.default_rng(0).standard_normal((365, 12))
    for station in range(1, 12):
        values[1:, station] += 0.7 * values[:-1, station - 1]
    values[5, 0] = values[:3, 11] = -9999
    for station, column in enumerate(values.T):
        lat = 60 if station == 10 else 35 + station % 3
        lines = (
            f"03047 {day:%Y%m%d} 2.402 {2 * station - 96} {lat} 1 2 3 {value:7.1f} " + "0 " * 19
            for day, value in zip(pd.date_range("2011", periods=365), column, strict=True)
        )
        (folder / f"CRND0103-2011-XX_St._{station:02}.txt").write_text("\n".join(lines))
    return folder


def test_a_folder_an_archive_and_a_url_read_alike(stations, tmp_path):
    expected = uscrn.read_stations(str(stations))
    assert expected.shape == (365, 10)
    assert expected.isnull().sum() == 1
    for kind in ("gztar", "zip"):
        archive = shutil.make_archive(tmp_path / "files", kind, stations.parent)
        xr.testing.assert_identical(uscrn.read_stations(archive), expected)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=stations.parent)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        downloaded = uscrn.read_stations(f"http://127.0.0.1:{server.server_port}/2011/")
        server.shutdown()
    xr.testing.assert_identical(downloaded, expected)
    with pytest.raises(cgp.InputError, match="no station file"):
        uscrn.read_stations(str(tmp_path))


@pytest.mark.realdata
def test_the_raw_archive_gives_the_160_stations():
    raw = uscrn.read_stations(str(datasets.FOLDER / "uscrn_2011" / "CRND0103-2011_raw.tar.gz"))
    expected = datasets.stations()
    np.testing.assert_array_equal(raw.sel(station=expected["station"]), expected)
    assert raw.shape == expected.shape


@pytest.mark.slow
def test_quick_temperature(stations, tmp_path, capsys):
    temperature.main([str(stations), "--quick", "--output", str(tmp_path)])
    assert "100% come from further west" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "runs.csv").groupby(["split", "method"]).ngroups == 12
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.slow
def test_quick_synthetic_resumes(tmp_path):
    arguments = ["--quick", "--output", str(tmp_path)]
    synthetic.main(arguments)
    first = pd.read_csv(tmp_path / "runs.csv")
    lost, *kept = (tmp_path / "runs").iterdir()
    lost.unlink()
    times = [file.stat().st_mtime_ns for file in kept]
    synthetic.main([*arguments, "--workers", "1"])
    assert [file.stat().st_mtime_ns for file in kept] == times
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "runs.csv"), first)
    errors = first.groupby(["graph", "nodes", "steps"])["a_error"].min().unstack()
    assert (errors[800] < errors[300]).all()
