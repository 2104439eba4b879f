"""A finished batch job, as it stands in its folder."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from calibration.results.estimate import SOUND
from calibration.results.fit import Fit, table_summary
from calibration.results.page import many_fragment

MANIFEST, RESULTS = "manifest.json", "results"


@dataclass(frozen=True, eq=False, repr=False)
class Job:
    """The result of `batch`. `calibration.load` reads it back from its folder.

    Attributes:
        results: one row per series, in order of id, as in `results.csv`.
        manifest: versions, devices, options, seed and the input's hash; notes and warnings.
        fit: the one fit of a pooled job, or None.
    """

    results: pd.DataFrame
    manifest: dict[str, Any]
    fit: Fit | None = None

    @property
    def converged(self) -> bool:
        """Whether every series reached its best likelihood, on a boundary or not."""
        return bool(self.results["status"].isin(SOUND).all())

    def table(self) -> pd.DataFrame:
        return self.results.copy()

    def summary(self) -> str:
        if self.fit is not None:
            return self.fit.summary()
        return table_summary(self.results.drop(columns=["observations", "steps", "reason"]))

    def _repr_html_(self) -> str:
        return self.fit._repr_html_() if self.fit else many_fragment(self.results)

    def __repr__(self) -> str:
        return f"<Job of {len(self.results):,} series>"
