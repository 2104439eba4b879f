"""How many regimes the data support."""

import inspect
from collections.abc import Iterable
from typing import Any, NamedTuple

from calibration.catalogue.registry import form_named
from calibration.data.dataset import Dataset, as_dataset
from calibration.fitting.driver import fit
from calibration.results.fit import Fit
from calibration.results.summary import columns
from jfilter import InputError
from jfilter.core.parameters import settings_of
from jfilter.core.steps import Observations


class Comparison(NamedTuple):
    """Fits by number of regimes."""

    fits: dict[int, Fit]

    @property
    def best(self) -> Fit:
        """The fit with the lowest BIC, among those that converged if any did."""
        return min(self.fits.values(), key=lambda fit: (not fit.converged, fit.bic))

    def rows(self) -> list[dict[str, Any]]:
        return [
            dict(states=n, status=x.status, loglik=x.log_likelihood, aic=x.aic, bic=x.bic)
            for n, x in self.fits.items()
        ]

    def summary(self) -> str:
        rows: list[list[object]] = [["states", "status", "parameters", "loglik", "BIC", ""]]
        for n, x in self.fits.items():
            scores = f"{x.log_likelihood:.3f}", f"{x.bic:.2f}"
            rows.append([n, x.status, x.n_parameters, *scores, "best" * (x is self.best)])
        return "\n".join(columns(rows, 2))


def compare_states(
    model: str, data: Dataset | Observations, states: Iterable[int], **options: Any
) -> Comparison:
    """Fit a regime or factor model, named as on the command line, with each number of `states`.

    The options are those of `fit`.
    """
    form, data, counts = form_named(model), as_dataset(data), list(states)
    counted = form.shaped and "states" in inspect.signature(form.shaped).parameters
    if not counted or "states" in settings_of(form.model) or not counts:
        raise InputError(
            f"a comparison needs numbers of states and a regime or factor model, not {model!r}"
        )
    return Comparison({n: fit(form.guess(data, states=n), data, **options) for n in counts})
