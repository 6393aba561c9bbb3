"""What kind of file this is, by its content. Only the engines of xarray may go by its name."""

import re
import zipfile

import xarray as xr

from dask_cgp.errors import InputError
from dask_cgp.io.locations import Location
from dask_cgp.io.tables.text import decompressed

NETCDF = b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"
_READ = {
    NETCDF: "netcdf",
    (b"PAR1",): "parquet",
    (b"ARROW1",): "feather",
    (b"\x93NUMPY",): "npy",
    (b"MATLAB 5.0 MAT",): "mat",
    # Before version 13: the format's number, the byte order, and a 1.
    (b"<stata_dta>", *(bytes([n, order, 1]) for n in range(104, 116) for order in (1, 2))): "stata",
}
_OWN_READER = "Load it yourself, as with {}, and pass a DataFrame or a DataArray."
_NOT_READ = {
    (b"\xd0\xcf\x11\xe0",): ("an old or a locked Excel file", "Save it as .xlsx."),
    (b"MATLAB 7.3 MAT",): ("a MAT-file of version 7.3", "Save it with -v7, or load it with h5py."),
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a pickle, which could run code and is never opened here",
        "If you trust it, load it yourself and pass the data, or save them as Parquet.",
    ),
    (b"FEA1",): ("a Feather file of version 1", _OWN_READER.format("pandas.read_feather")),
    (b"\xff\xff\xff\xff",): ("an Arrow stream", "Pass pyarrow.ipc.open_stream(path) instead."),
    (b"SQLite format 3",): ("an SQLite database", _OWN_READER.format("pandas.read_sql")),
    (b"$FL2", b"$FL3"): ("an SPSS file", _OWN_READER.format("pandas.read_spss")),
    (b"\0" * 12 + b"\xc2\xea\x81\x60", b"HEADER RECORD***"): (
        "a SAS file",
        _OWN_READER.format("pandas.read_sas"),
    ),
    (b"\x0e\x03\x13\x01",): ("an HDF4 file", _OWN_READER.format("pyhdf")),
    (b"RDX2\n", b"RDX3\n", b"X\n\0\0"): ("an R data file", "Write it from R with write.csv."),
    (b'{"', b"[{", b"{\n", b"[\n", b"{\r", b"[\r"): (
        "JSON",
        _OWN_READER.format("pandas.read_json"),
    ),
}
# Their headers are text, with the date and the time of the recording at a fixed place.
_EDF = re.compile(rb"(0 {7}|\xffBIOSEMI)[^\n]{160}(\d\d\D\d\d\D\d\d){2}")
# A bulletin's heading may come first. The eighth byte is the edition.
_GRIB = re.compile(rb"[^\0]{0,128}?GRIB...[\x01\x02]", re.DOTALL)
# These are opened with more care here, or open no file.
_OWN_ENGINES = "netcdf4", "h5netcdf", "scipy", "zarr", "store", "pydap", "kerchunk"


def format_of(location: Location) -> str:
    """Return "text", "workbook", "zip", "tar", "npz", "zarr", one of `_READ`, or "engine" for a
    file that an `engine_for` is installed for; or refuse.
    """
    if not location.fs.isfile(location.path):
        return "parquet"  # The one table that is a folder.
    if (start := location.first_bytes()).startswith(b"PK\x03\x04") and (kind := _zipped(location)):
        return kind
    with decompressed(location) as file:
        content = file.read(512)
    for marks, kind in _READ.items():
        if content.startswith(marks):
            if not content.startswith(start):
                raise InputError(f"{location} is a compressed {kind} file. Unpack it first.")
            return kind
    for marks, (name, way_in) in _NOT_READ.items():
        if content.startswith(marks):
            raise InputError(f"{location} is {name}. {way_in}")
    if _EDF.match(content):
        way_in = _OWN_READER.format("mne.io.read_raw(path).to_data_frame()")
        raise InputError(f"{location} is an EDF or a BDF recording. {way_in}")
    if content[257:262] == b"ustar" and b"\0" in content:
        return "tar"
    return "engine" if b"\0" in content and engine_for(location) else "text"


def engine_for(location: Location) -> str | None:
    """Return the installed engine of xarray's that opens a file of a further format, if any."""
    engines = {n: own for n, own in xr.backends.list_engines().items() if n not in _OWN_ENGINES}
    with location.fs.open(location.path, "rb") as file:
        is_grib = _GRIB.match(file.read(512))
    if is_grib and "cfgrib" in engines:
        return "cfgrib"
    engine = next((n for n, own in engines.items() if own.guess_can_open(location.path)), None)
    if is_grib and not engine:
        raise InputError(f"{location} is a GRIB file. To read it: pip install cfgrib eccodes")
    return engine


def _zipped(location: Location) -> str | None:
    with location.fs.open(location.path, "rb") as file:
        names = zipfile.ZipFile(file).namelist() if zipfile.is_zipfile(file) else []
    if "xl/workbook.xml" in names:
        return "workbook"
    if {".zgroup", ".zarray", "zarr.json"} & {*names}:
        return "zarr"
    if "mimetype" in names and "content.xml" in names:
        raise InputError(f"{location} is an OpenDocument file. Save it as .xlsx or as CSV.")
    if names and all(name.endswith(".npy") for name in names):
        return "npz"
    binary = any(name.endswith((".xlsx", ".parquet", ".feather", ".gz")) for name in names)
    return "zip" if len(names) > 1 or binary else None
