"""Options of `fit` that several test files use."""

ONE_LAG = {"lags": 1, "method": "lasso_var", "lambda1": 0.1}
SIMPLIFIED = {"lags": 2, "method": "simplified", "lambda1": 0.1}
UNPREPARED = {"detrend": None, "standardize": False, "tol": 1e-10}
THREE_LAGS = {"lags": 3, "lambda1": 0.1}
FIXED = {"lags": 2, "lambda1": 0.1}
TIGHT_ONE_LAG = {"lags": 1, "method": "lasso_var", "lambda1": 0.1, "tol": 1e-9}
EXACT = {"method": "lasso_var", "lambda1": 0.0, "tol": 1e-9}
LASSO = {"lags": 2, "method": "lasso_var", "lambda1": 0.1, "tol": 1e-9}
MILD_LASSO = {"lags": 2, "method": "lasso_var", "lambda1": 0.05, "tol": 1e-9}
