"""`Fit` and `Fits`: estimates that can show and save themselves."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calibration.results import page, storage
from calibration.results.estimate import Estimate
from calibration.results.summary import headline, summarise
from jfilter.core.layout import Layout, flat
from jfilter.core.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimate):
    """A calibrated model with its uncertainty and diagnostics.

    Attributes:
        model: the model at the estimate.
        status: `converged`; `boundary` (at the best likelihood, but some parameters are not
            determined); or, when the estimate should not be used, `not_converged`, `runaway` or
            `failed`. The warnings say why.
        log_likelihood: summed over series, without any penalty.
        stderr: shaped like `params`: zero where held fixed, infinite where not determined.
        sandwich_stderr: the same from the series' scores, valid when the model is wrong but the
            series are independent; None without enough series.
        labels, covariance: the entries that were estimated, and their covariance.
        residuals, ks: time-rescaling residuals and their test, for models of events.
        columns: for samples and counts, each column's `rmse` after filtering, and the `mean`, `sd`,
            `autocorrelation` and `ljung_box_p` of its standardised forecast errors.
        posterior: the filter at each series' end, ready for pricing or for online updates.
        fitted_to: `history`, or `quotes` for parameters implied by market prices.
        data: what the reader reported about the file.
        name: the model's in the registry, under which it is saved.
        folder: where it was loaded from, and so where its data and any sample are looked for.
    """

    def summary(self) -> str:
        """Estimates, errors, intervals, criteria and warnings, as text."""
        return summarise(self)

    def save(self, path: str | Path) -> None:
        """Write versioned JSON, atomically. `calibration.load` reads it back."""
        storage.save(storage.fit_record(self), path)

    def _repr_html_(self) -> str:
        sections = [page.warned(self.warnings), page.estimates(self), page.checks(self)]
        return page.render(headline(self), sections, whole=False)

    def __repr__(self) -> str:
        name = type(self.model).__name__
        return f"<Fit of {name}: {self.status}, log-likelihood {self.log_likelihood:.3f}>"


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Sequence[Fit]):
    """One fit per series, in the order of the data."""

    fits: list[Fit]
    ids: list[str]

    def __len__(self) -> int:
        return len(self.fits)

    def __getitem__(self, index: Any) -> Any:
        return self.fits[index]

    @property
    def model(self) -> Model:
        """A model with one row of parameters per series."""
        return jax.tree.map(lambda *rows: np.stack(rows), *(fit.model for fit in self.fits))

    def table(self) -> pd.DataFrame:
        """One row per series: id, status, loglik, the parameters, then their standard errors."""
        layout = Layout.of(self.fits[0].model)
        status, loglik = [fit.status for fit in self], [fit.log_likelihood for fit in self]
        stderr = np.array([flat(fit.stderr.values()) for fit in self])
        return estimates_table(layout, self.ids, status, loglik, layout.flatten(self.model), stderr)

    def summary(self) -> str:
        return table_summary(self.table())

    def save(self, path: str | Path) -> None:
        """Write versioned JSON, atomically. `calibration.load` reads it back."""
        fits = [storage.fit_record(fit) for fit in self.fits]
        record = {"format": storage.FORMAT, "kind": "fits", "ids": self.ids, "fits": fits}
        storage.save(record, path)

    def _repr_html_(self) -> str:
        return page.many_fragment(with_reasons(self))

    def __repr__(self) -> str:
        return f"<Fits of {len(self)} series>"


def estimates_table(
    layout: Layout,
    ids: list[str],
    status: ArrayLike,
    loglik: ArrayLike,
    natural: np.ndarray,
    stderr: np.ndarray,
) -> pd.DataFrame:
    labels = layout.labels()
    columns = {"id": ids, "status": status, "loglik": loglik}
    columns |= dict(zip(labels, natural.T, strict=True))
    return pd.DataFrame(columns | {f"{x}_stderr": e for x, e in zip(labels, stderr.T, strict=True)})


def with_reasons(fits: Fits) -> pd.DataFrame:
    """The table with each series' warnings, as a job has it."""
    return fits.table().assign(reason=[" ".join(fit.warnings) for fit in fits])


def table_summary(table: pd.DataFrame) -> str:
    counts = ", ".join(f"{n} {status}" for status, n in table["status"].value_counts().items())
    shown = table.to_string(index=False, max_rows=20, max_cols=12)
    return f"{len(table)} fits: {counts}\n\n{shown}"
