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
        results: one row per series, in order of id, as in `results.csv`; in a rolling job, one
            for each series and window.
        manifest: versions, devices, options, seed and the input's hash; notes and warnings.
        fit: the one fit of a pooled job that is not rolling, or None.
    """

    results: pd.DataFrame
    manifest: dict[str, Any]
    fit: Fit | None = None

    @property
    def converged(self) -> bool:
        """Whether every series reached its best likelihood, on a boundary or not."""
        return bool(self.results["status"].isin(SOUND).all())

    @property
    def rolling(self) -> bool:
        """Whether the rows are windows, with a `start`, an `end` and a filtered state."""
        return "rolling" in self.manifest.get("options", {})

    @property
    def state_columns(self) -> list[str]:
        """Those of `results` that hold the filtered state at each window's end."""
        names = list(self.results)
        last = max(i for i, name in enumerate(names) if name.endswith("_stderr"))
        return names[last + 1 : names.index("observations")]

    def table(self) -> pd.DataFrame:
        return self.results.copy()

    def summary(self) -> str:
        if self.fit is not None:
            return self.fit.summary()
        hidden = ["observations", "steps", "reason"]
        if self.rolling:  # to leave room for the state
            hidden += [name for name in self.results if name.endswith("_stderr")]
        return table_summary(self.results.drop(columns=hidden))

    def _repr_html_(self) -> str:
        return self.fit._repr_html_() if self.fit else many_fragment(self.results)

    def __repr__(self) -> str:
        windows = f" in {self.manifest['n_windows']:,} windows" if self.rolling else ""
        return f"<Job of {self.results['id'].nunique():,} series{windows}>"


def row_names(rows: pd.DataFrame) -> pd.Series:
    """What messages call some rows of results: the id, and any window."""
    if list(rows)[1] != "start":
        return rows["id"]
    window = ", " + rows["start"].astype(str) + " to " + rows["end"].astype(str)
    return rows["id"] + window.where(rows["end"].notna(), "")
