"""`fit_panel`: what `jfilter fit panel` does, once the file is read."""

from dataclasses import replace
from typing import Any

import jfilter as jf
from calibration.catalogue.registry import form_named
from calibration.data.dataset import Dataset, as_dataset
from calibration.fitting.driver import fit
from calibration.results.fit import Fit


def fit_panel(
    data: Dataset | jf.Panel, frailty: str | None = None, states: int | None = None, **options: Any
) -> Fit:
    """Fit `PanelHazards`, with the features and periods of the data, from the usual starts.

    Args:
        data: from `read_panel`, or a `Panel`. Several series are pooled.
        frailty: `none`, `ou`, `cir` or `markov`; by default the reader's, or else `ou`.
        states: the number of regimes of `markov`; by default two.
        options: those of `fit`.
    """
    data = as_dataset(data)
    named = data if frailty is None else replace(data, terms=data.terms | {"frailty": frailty})
    return fit(form_named("panel").guess(named, states=states), data, **options)
