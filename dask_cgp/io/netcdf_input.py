"""Open NetCDF files, one or a glob of them, without reading their values."""

from collections.abc import Sequence

import xarray as xr

from dask_cgp.errors import InputError, extra
from dask_cgp.io.locations import Location


def is_netcdf(location: Location) -> bool:
    return location.first_bytes().startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"))


def open_netcdf(location: Location, paths: Sequence[str], group: str | None) -> xr.Dataset:
    if not location.is_local:
        raise InputError(f"NetCDF is read from a disk. Download {location}, or convert it to zarr.")
    extra("netCDF4", "netcdf")
    try:
        if len(paths) == 1:
            return xr.open_dataset(paths[0], engine="netcdf4", group=group, decode_timedelta=False)
        return xr.open_mfdataset(
            paths,
            engine="netcdf4",
            group=group,
            decode_timedelta=False,
            data_vars="minimal",
            coords="minimal",
            compat="equals",
            join="exact",
        )
    except (ValueError, OSError) as error:
        joined = " The files must share one grid, and follow each other in time." * (len(paths) > 1)
        raise InputError(f"Cannot open {location} ({error}).{joined}") from error
