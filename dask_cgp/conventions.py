"""What the CF conventions, or the usual names, say that a coordinate is."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

LATITUDES, LONGITUDES = ("lat", "latitude", "nav_lat"), ("lon", "long", "longitude", "nav_lon")


def is_latitude(name: Hashable, attrs: Mapping[Hashable, Any]) -> bool:
    """Say whether a coordinate is a latitude, on the globe's own grid or on a rotated one.

    >>> is_latitude("y", {"units": "degrees_N"}), is_latitude("y", {"units": "m"})
    (True, False)
    """
    return _is_axis(name, attrs, LATITUDES, "latitude", "n(orth)?")


def is_longitude(name: Hashable, attrs: Mapping[Hashable, Any]) -> bool:
    return _is_axis(name, attrs, LONGITUDES, "longitude", "e(ast)?")


def area_variable(attrs: Mapping[Hashable, Any]) -> str | None:
    """Return the name of the variable that holds the areas of a field's cells.

    >>> area_variable({"cell_measures": "area: areacello volume: volcello"})
    'areacello'
    """
    found = re.search(r"\barea:\s*(\S+)", str(attrs.get("cell_measures", "")))
    return found[1] if found else None


def _is_axis(
    name: Hashable, attrs: Mapping[Hashable, Any], names: tuple[str, ...], standard: str, side: str
) -> bool:
    in_degrees = re.fullmatch(f"degrees?[_ ]?{side}", str(attrs.get("units")).strip().lower())
    is_standard = attrs.get("standard_name") in (standard, f"grid_{standard}")
    return str(name).lower() in names or bool(in_degrees) or is_standard
