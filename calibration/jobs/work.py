"""What the two kinds of job share: their inputs, and their rows of results."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calibration.fitting.method import Method
from calibration.fitting.search import Progress
from calibration.fitting.verdict import Verdicts
from calibration.jobs.folder import Folder
from calibration.jobs.intake import Intake
from calibration.results.fit import estimates_table
from jfilter import Model
from jfilter.core.layout import Layout


@dataclass(frozen=True)
class Work:
    model: Model
    method: Method
    intake: Intake
    folder: Folder
    devices: tuple[Any, ...]
    budget: float
    chunk: int | None
    progress: Progress
    states: bool = False  # whether each row also gets its filtered state

    def fitted(self, ids: list[str], counts: np.ndarray, verdicts: Verdicts) -> pd.DataFrame:
        """One row per series. In a pooled fit, all have the one problem's estimates."""
        problem = np.arange(len(ids)) % len(verdicts.status)
        status, loglik = np.array(verdicts.status)[problem], verdicts.log_likelihoods.ravel()
        natural, stderr = verdicts.natural[problem], verdicts.stderr()[problem]
        table = estimates_table(verdicts.layout, ids, status, loglik, natural, stderr)
        reasons = np.array([" ".join(texts) for texts in verdicts.warnings], dtype=object)[problem]
        return table.assign(observations=counts, steps=verdicts.steps[problem], reason=reasons)

    def failed(self, reasons: dict[str, str]) -> pd.DataFrame:
        layout = Layout.of(self.model)
        blank = np.full((len(reasons), layout.size), np.nan)
        table = estimates_table(layout, list(reasons), "failed", np.nan, blank, blank)
        return table.assign(observations=0, steps=0, reason=list(reasons.values()))
