"""The outside data sets, read in place. They belong to others and are not shipped."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.io import loadmat

FOLDER = Path(os.environ.get("DASK_CGP_DATA", Path(__file__).parents[2] / "shared" / "data"))


def all_stations() -> pd.DataFrame:
    """Return the 2011 daily mean temperatures of all 219 stations, some of which opened late."""
    file = FOLDER / "uscrn_2011" / "t_daily_avg_2011.csv"
    return pd.read_csv(file, index_col=0, parse_dates=True)


def stations() -> xr.DataArray:
    """Return the 2011 daily mean temperatures of the 160-station set, holes left in.

    These are the U.S. Climate Reference Network's stations in the contiguous states that miss
    at most two days (NOAA; Diamond et al. 2013, BAMS 94, 489-498).
    """
    sites = pd.read_csv(FOLDER / "uscrn_2011" / "stations.csv", index_col="station")
    sites = sites[sites["conus"] & (sites["n_missing"] <= 2)]
    table = all_stations()
    coords = {
        "time": table.index.to_numpy(),
        "station": sites.index.to_numpy(str),
        "lat": ("station", sites["lat"].to_numpy()),
        "lon": ("station", sites["lon"].to_numpy()),
    }
    return xr.DataArray(
        table[sites.index].to_numpy(), coords, ("time", "station"), name="temperature"
    )


def anomalies(raw: xr.DataArray) -> xr.DataArray:
    """Return temperatures with holes interpolated and a degree-4 trend taken off."""
    filled = raw.copy(data=raw.to_pandas().interpolate(limit_direction="both").to_numpy())
    return filled - xr.polyval(filled["time"], filled.polyfit("time", 4)["polyfit_coefficients"])


def dream3() -> tuple[list[pd.DataFrame], pd.DataFrame]:
    """Return the 46 runs of a DREAM3 100-gene network, and `truth[target, source]`."""
    table = pd.read_csv(FOLDER / "dream3" / "dream3_100_0.tsv", sep="\t", index_col=0)
    runs = [run for _, run in table.groupby((table.index == table.index[0]).cumsum())]
    gold = pd.read_csv(FOLDER / "dream3" / "dream3_100_0_true.txt", sep="\t", header=None)
    truth = gold.pivot(index=1, columns=0, values=2).fillna(0) > 0
    return runs, truth.loc[table.columns, table.columns]


def netsim() -> tuple[list[np.ndarray], np.ndarray]:
    """Return a run per subject of NetSim's second simulation, and `truth[target, source]`."""
    stored = loadmat(FOLDER / "netsim" / "sim2.mat")
    return np.split(stored["ts"], len(stored["net"])), stored["net"].any(axis=0).T


def flood() -> tuple[pd.DataFrame, set[tuple[str, str]]]:
    """Return the discharge at 42 gauges (CausalRivers; Stein et al. 2025), and the true edges."""
    truth = pd.read_csv(FOLDER / "flood" / "truth.csv", dtype=str)
    series = pd.read_csv(FOLDER / "flood" / "series.csv", index_col=0, parse_dates=True)
    return series, set(zip(truth["source"], truth["target"], strict=True))


def known(name: str) -> tuple[Any, set[tuple[str, str]]]:
    """Return the series in `known/NAME.csv`, as a list if they have runs, and the true edges."""
    table = pd.read_csv(FOLDER / "known" / f"{name}.csv", index_col="time")
    truth = pd.read_csv(FOLDER / "known" / f"{name}_truth.csv").query("source != target")
    edges = set(zip(truth["source"], truth["target"], strict=True))
    if "run" in table:
        return [run.drop(columns="run") for _, run in table.groupby("run")], edges
    return table, edges


def fmri(subject: int) -> pd.DataFrame:
    return pd.read_csv(FOLDER / "fmri" / f"S{subject}.csv")


def eeg() -> xr.DataArray:
    return _field(FOLDER / "eeg" / "eeg.nc")


def wind() -> pd.DataFrame:
    return pd.read_csv(FOLDER / "irish_wind" / "series.csv", index_col=0, parse_dates=True)


def incidents() -> tuple[pd.DataFrame, list[tuple[pd.DataFrame, pd.Timestamp, str]]]:
    """Return latencies in ordinary running; and each fault's, when it was noticed, and its origin.

    These are PetShop's low-traffic scenario (Hardt et al. 2024).
    """
    normal = pd.read_csv(FOLDER / "incidents" / "normal.csv", index_col="time", parse_dates=True)
    faults = pd.read_csv(FOLDER / "incidents" / "incidents.csv", index_col="time", parse_dates=True)
    truth = pd.read_csv(FOLDER / "incidents" / "truth.csv", parse_dates=["noticed"])
    tables = (
        faults[faults["incident"] == own].drop(columns="incident") for own in truth["incident"]
    )
    return normal, list(zip(tables, truth["noticed"], truth["origin"], strict=True))


def _field(path: Path) -> xr.DataArray:
    dataset = xr.load_dataset(path)
    return max(dataset.data_vars.values(), key=lambda array: array.size).transpose("time", ...)


def _macroeconomy() -> pd.DataFrame:
    table = pd.read_csv(FOLDER / "fred_md" / "current.csv", index_col=0, skiprows=[1])
    table = table[table.index.notna()]
    return table.set_axis(pd.to_datetime(table.index, format="%m/%d/%Y"))


# Each has time first. A list holds separate runs.
PANELS: dict[str, Callable[[], Any]] = {
    "temperature": stations,
    "OSTIA": lambda: _field(FOLDER / "netcdf" / "ostia_monthly.nc"),
    "A1B": lambda: _field(FOLDER / "netcdf" / "A1B_north_america.nc"),
    "ERA5": lambda: _field(FOLDER / "netcdf" / "era5_uk_t2m.nc"),
    "FRED-MD": _macroeconomy,
    "DREAM3": lambda: dream3()[0],
    "NetSim": lambda: netsim()[0],
    "flood": lambda: flood()[0],
    "fMRI": lambda: fmri(2),
    "EEG": eeg,
    "traffic": lambda: pd.read_csv(FOLDER / "traffic" / "series.csv"),
    "wind": wind,
    "volatility": lambda: pd.read_csv(FOLDER / "volatility" / "dy2012.csv"),
}
