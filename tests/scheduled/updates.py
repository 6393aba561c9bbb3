"""A store that grows, and a job that follows it."""

FIXED = {"lags": 2, "lambda1": 0.08, "tol": 2e-5}


def write(data, store, **options):
    data.to_zarr(store, mode="w", zarr_format=2, encoding={"x": {"chunks": (16, 12)}}, **options)


def job(folder, model=FIXED, **sections):
    return {
        "input": {"url": folder / "x"},
        "model": model,
        "output": {"url": folder / "out"},
    } | sections
