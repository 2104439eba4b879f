"""A finished batch job, as it stands in its folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from calibration import storage
from calibration.fitting.result import SOUND, Fit, table_summary
from calibration.jobs.folder import MANIFEST, RESULTS
from jfilter import InputError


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
        from calibration.report.page import many_fragment

        return self.fit._repr_html_() if self.fit else many_fragment(self)

    def __repr__(self) -> str:
        return f"<Job of {len(self.results):,} series>"


def load_job(folder: Path, model: Any = None) -> Job:
    manifest = storage.read_result(folder / MANIFEST)
    if manifest.get("status") != "finished":
        raise InputError(f"the job in {folder} has not finished; run it again to resume")
    try:
        results = pd.read_parquet(folder / f"{RESULTS}.parquet")
    except (OSError, ValueError):
        raise InputError(f"{folder} lacks its results; run the job again to restore them") from None
    pooled = manifest["options"].get("pooled")
    return Job(
        results, manifest, storage.load(folder / storage.FIT_FILE, model) if pooled else None
    )
