"""The small panel of `tests/panels.py`, in the layouts that people download."""

import io
import tarfile
import zipfile

import pandas as pd

from tests.panels import NODES, PANEL, YEARS

YEARLY, BARE = PANEL.set_axis(YEARS), PANEL.reset_index(drop=True)
PLACES = {"Lat": [51.2, 52.8, 53.5, 54.1], "Long": [-3.1, -2.4, -1.7, -1.0]}


def across(header, frame=PANEL, **leading):
    labels = pd.DataFrame(leading or {"Region": NODES})
    return pd.concat([labels, pd.DataFrame(frame.to_numpy().T, columns=header)], axis=1)


def written(folder, files, kind="folder"):
    if kind == "zip":
        with zipfile.ZipFile(folder / "all", "w") as archive:
            for name, content in files.items():
                archive.writestr(f"data/{name}", content)
    elif kind == "tar":
        with tarfile.open(folder / "all", "w:gz") as archive:
            for name, content in files.items():
                (about := tarfile.TarInfo(f"../{name}")).size = len(content)
                archive.addfile(about, io.BytesIO(content))
    else:
        for name, content in files.items():
            (folder / "all" / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / "all" / name).write_bytes(content)
    return folder / "all" / "[A-D]*" if kind == "glob" else folder / "all"
