"""The effects of measured outside drivers."""

import numpy as np
import pandas as pd
import xarray as xr

from dask_cgp.errors import InputError
from dask_cgp.model import check_model
from dask_cgp.numerics.significance import q_values
from dask_cgp.stored import StoredModel


def driver_effects(model: xr.Dataset) -> pd.DataFrame:
    """List the effect of each outside driver on each node, at each lag.

    Parameters
    ----------
    model : xarray.Dataset
        A model that was fitted with `exog`.

    Returns
    -------
    pandas.DataFrame
        A row per term: `driver`, `target`, `lag`, the `weight` of one unit of the driver in the
        target's units, its `std_error`, and its `q_value` among all these terms. A term that is a
        mix of others, as the lags of weekday dummies are, was not fitted and has no row.

    Examples
    --------
    >>> import dask_cgp as cgp, numpy as np
    >>> data, _ = cgp.simulate("kr", nodes=5, steps=500, lags=1)
    >>> rain = np.random.default_rng(1).standard_normal(500)
    >>> data[:, 3] += 2 * rain
    >>> effects = cgp.driver_effects(cgp.fit(data, exog=rain, lags=1))
    >>> effects.query("target == 3 and lag == 0")["weight"].round().item()
    2.0
    """
    check_model(model)
    if not StoredModel(model).has_drivers:
        raise InputError("This model has no outside drivers. Fit it with exog= (--exog).")
    weights, errors = (model[f"exog_{n}"].values.swapaxes(0, 1) for n in ("weight", "std_error"))
    driver, target, lag = np.nonzero(fitted := np.isfinite(errors))
    return pd.DataFrame(
        {
            "driver": model["input"].values[driver],
            "target": model["node"].values[target],
            "lag": lag,
            "weight": weights[fitted],
            "std_error": errors[fitted],
            "q_value": q_values(weights[fitted] / errors[fitted].clip(1e-300), len(lag)),
        }
    )
