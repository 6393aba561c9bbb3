"""Seasons: waves at the periods at which several nodes have a line in their spectrum."""

from dataclasses import dataclass, replace
from typing import Any, Self

import xarray as xr

from dask_cgp.domains import is_auto
from dask_cgp.errors import listing
from dask_cgp.numerics.preprocessing import Basis
from dask_cgp.numerics.signals import sample_of
from dask_cgp.numerics.spectral_lines import seasonal_lines
from dask_cgp.treatments.treatment import Decision, Description, Names, Treatment, Variables
from dask_cgp.treatments.whole_record import SAMPLED_NODES, Record, fewest_sharers

NOT_IN_RUNS = "separate runs need not share a phase, so none is sought"


@dataclass(frozen=True)
class Seasons(Treatment):
    name, heading, option, result_format = "seasons", "Seasons", "season", 2
    on_signal = True

    periods: tuple[float, ...]  # in steps, the longest first

    @classmethod
    def detect(cls, record: Record) -> Decision[Self | None]:
        if not is_auto(record.options.season) or record.run_count > 1:
            return cls.declined(NOT_IN_RUNS)
        signal = sample_of(record.sample.signal(record.curves), SAMPLED_NODES)
        sharers = int(fewest_sharers(signal.shape[1]))
        found, heights = seasonal_lines(signal, record.steps.positions, sharers)
        evidence = (
            "sharp lines in the spectra of a tenth of the nodes; the scores are their heights over "
            "what counts as a line"
        )
        periods = tuple(float(f"{1 / frequency:.9g}") for frequency in sorted(found))
        tried = {f"{1 / frequency:.4g}": height for frequency, height in heights.items()}
        return Decision(cls.name, cls(periods) if periods else None, evidence, tried)

    def in_basis(self, basis: Basis) -> Basis:
        return replace(basis, sinusoids=self.periods)

    @property
    def needs_one_clock(self) -> bool:
        return True

    def store(self) -> tuple[Variables, dict[str, Any]]:
        return {}, {"seasons": list(self.periods)}

    @classmethod
    def load(cls, model: xr.Dataset) -> Self | None:
        return cls(tuple(periods)) if (periods := model.attrs.get("seasons")) else None

    def describe(self, names: Names) -> Description:
        periods = listing(f"{period:.4g}" for period in self.periods)
        note = f"Took off seasons of {periods} steps. season=None leaves them in."
        return Description(self.periods, f"{periods} steps, taken off", note)
