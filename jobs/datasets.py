"""The outside data sets, read in place. They belong to others and are not shipped."""

import os
from pathlib import Path

import pandas as pd
import xarray as xr

FOLDER = Path(os.environ.get("DASK_CGP_DATA", Path(__file__).parents[2] / "shared" / "data"))


def stations() -> xr.DataArray:
    """Return the 2011 daily mean temperatures of the 160-station set, holes left in.

    These are the U.S. Climate Reference Network's stations in the contiguous states that miss
    at most two days (NOAA; Diamond et al. 2013, BAMS 94, 489-498).
    """
    sites = pd.read_csv(FOLDER / "uscrn_2011" / "stations.csv", index_col="station")
    sites = sites[sites["conus"] & (sites["n_missing"] <= 2)]
    table = pd.read_csv(
        FOLDER / "uscrn_2011" / "t_daily_avg_2011.csv", index_col=0, parse_dates=True
    )
    coords = {
        "time": table.index.to_numpy(),
        "station": sites.index.to_numpy(str),
        "lat": ("station", sites["lat"].to_numpy()),
        "lon": ("station", sites["lon"].to_numpy()),
    }
    return xr.DataArray(
        table[sites.index].to_numpy(), coords, ("time", "station"), name="temperature"
    )


def station_anomalies() -> xr.DataArray:
    """Return those temperatures with holes interpolated and a degree-4 trend taken off."""
    raw = stations()
    filled = raw.copy(data=raw.to_pandas().interpolate(limit_direction="both").to_numpy())
    return filled - xr.polyval(filled["time"], filled.polyfit("time", 4)["polyfit_coefficients"])
