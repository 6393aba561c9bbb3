"""One small table, in each of the ways that people save one."""

import bz2
import gzip
import io

import numpy as np
import pandas as pd

NAMES = ["=SUM(A1)", "007", "NA", "Zürich"]
FRAME = pd.DataFrame(
    (np.random.default_rng(0).standard_normal((70, 4)) * 2000).round(2),
    pd.date_range("2024-01-01", periods=70, name="date"),
    NAMES,
)
TEXT = FRAME.to_csv(lineterminator="\n")
HEADER, *LINES = TEXT.splitlines()
LONG = FRAME.melt(ignore_index=False, var_name="station", value_name="flow").reset_index()


def assert_is_the_frame(array, frame=FRAME):
    np.testing.assert_allclose(array.sel(node=list(frame)), frame)
    np.testing.assert_array_equal(array["time"], frame.index)
    assert array.shape == frame.shape


def with_numbers(spell, sep=","):
    return FRAME.map(spell).to_csv(sep=sep)


def with_lines(*before, under=(), after=()):
    return "\n".join([*before, HEADER, *under, *LINES, *after])


def workbook(frame=FRAME, notes=False, **options):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as book:
        if notes:
            pd.DataFrame(["Flows", "in litres"]).to_excel(book, sheet_name="Notes", index=False)
        frame.to_excel(book, sheet_name="Data", **options)
    return file.getvalue()


SAVINGS = {
    "plain": TEXT,
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "gzip": gzip.compress(TEXT.encode()),
    "bz2": bz2.compress(TEXT.encode(), 5),
    "windows lines": TEXT.replace("\n", "\r\n"),
    "mac lines": TEXT.replace("\n", "\r"),
    **{f"parted by {sep!r}": FRAME.to_csv(sep=sep) for sep in ";\t| "},
    "declared separator": "sep=;\n" + FRAME.to_csv(sep=";"),
    "padded": TEXT.replace(",", " , "),
    "all quoted": FRAME.to_csv(quoting=1),
    "decimal comma": FRAME.to_csv(sep=";", decimal=","),
    "quoted decimal comma": FRAME.to_csv(decimal=","),
    "thousands": with_numbers("{:,.2f}".format),
    "continental thousands": with_numbers(
        lambda v: f"{v:_.2f}".replace(".", ",").replace("_", "."), ";"
    ),
    "spaced thousands": with_numbers(lambda v: f"{v:_.2f}".replace("_", "\u00a0")),
    "accounts": with_numbers(lambda v: f"(${-v})" if v < 0 else f"${v}"),
    "typeset minus": with_numbers(lambda v: str(v).replace("-", "\u2212")),
    **{
        f"dates as {form}": FRAME.to_csv(date_format=form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y %H:%M",
            "%Y/%m/%d",
            "%d %b %Y",
            "%B %d, %Y",
            "%d-%b-%y",
            "%m/%d/%Y %I:%M %p",
            "%Y-%m-%dT00:00:00Z",
        )
    },
    "year, month, day": FRAME.assign(
        Year=2024, Month=FRAME.index.month, Day=FRAME.index.day
    ).to_csv(index=False),
    "title": with_lines("River flows,,,,", "Exported,2025-01-01", ""),
    "fenced": with_lines("```csv", after=["```"]),
    "groups above": with_lines(",North,,South,"),
    "units": with_lines(under=[",l,l,l,l"]),
    "codes": with_lines(under=["Transform:,5,5,1,2"]),
    "total": with_lines(after=["", "Total,1,2,3,4", ",,,,"]),
    "blank rows": TEXT.replace("\n2024-01-09", "\n\n  \n,,,,\n2024-01-09"),
    "header again": TEXT.replace("\n2024-02-01", f"\n{HEADER}\n2024-02-01"),
    "blank columns": "\n".join(f",{line}," for line in TEXT.splitlines()),
    "remarks": FRAME.assign(Remarks="checked").to_csv(),
    "saved index": FRAME.reset_index().to_csv(),
    "time last": FRAME.reset_index().iloc[:, ::-1].to_csv(index=False),
    "long by node": LONG.to_csv(index=False),
    "long, shuffled": LONG.sample(frac=1, random_state=0).to_csv(index=False, sep=";", decimal=","),
    "long, any name": LONG.rename(columns={"station": "where"})
    .assign(unit="l")
    .to_csv(index=False),
    "parquet": FRAME.to_parquet(),
    "long parquet": LONG.to_parquet(),
    "workbook": workbook(),
    "workbook, offset": workbook(notes=True, startrow=3, startcol=1),
    "long workbook": workbook(LONG, index=False),
}
