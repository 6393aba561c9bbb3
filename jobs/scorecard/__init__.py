"""The scorecard: how well `fit(data)` does on every case, against a stored baseline."""
