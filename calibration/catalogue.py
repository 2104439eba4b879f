"""The models by name: how each is read, started, described and saved."""

from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

import jfilter as jf
from calibration.data.dataset import Dataset
from calibration.data.events import read_events
from calibration.data.writing import event_rows
from jfilter.arrays import replace


@dataclass(frozen=True)
class Form:
    """A model's command-line form."""

    name: str
    model: type[jf.Model]
    # What a posterior says, as arrays with the posterior's leading axes.
    state: Callable[[Any, Any], dict[str, Any]]
    # A model of the right shape for the data; None if the user must give --params.
    blank: Callable[..., jf.Model] | None = None
    read: Callable[..., Dataset] | None = read_events
    rows: Callable[[Any, jf.Simulation], Any] | None = event_rows

    def guess(self, data: Dataset, **shape: Any) -> jf.Model:
        """The model at the data's best starting values."""
        if self.blank is None:
            raise jf.InputError(f"the model {self.name!r} needs starting values in --params")
        model = self.blank(data, **shape)
        first = model.starts(data.observations, True, 1)[0]
        return replace(model, **{name: first[name][0] for name in model.parameters()})


def _gamma_state(model: Any, posterior: jf.GammaMixture) -> dict[str, Any]:
    low, high = np.moveaxis(np.asarray(posterior.quantile([0.05, 0.95])), -1, 0)
    return {
        "intensity": posterior.mean,
        "intensity_sd": np.sqrt(posterior.variance),
        "intensity_q05": low,
        "intensity_q95": high,
    }


FORMS = {
    form.name: form
    for form in (
        Form("cir", jf.CoxCIR, _gamma_state, lambda data: jf.CoxCIR(1.0, 1.0, 1.0)),
        Form("piecewise-cir", jf.PiecewiseCIR, _gamma_state),
        Form("frailty", jf.GammaFrailty, _gamma_state, lambda data: jf.GammaFrailty(1.0, 1.0)),
    )
}
POSTERIORS = {"gamma_mixture": jf.GammaMixture}


def form_named(name: str) -> Form:
    if name not in FORMS:
        raise jf.InputError(f"no model {name!r}{hint(name, FORMS)}; there are {', '.join(FORMS)}")
    return FORMS[name]


def name_of(model: jf.Model) -> str:
    """The catalogue's name for a model, or its class name if it is the user's own."""
    names = (form.name for form in FORMS.values() if form.model is type(model))
    return next(names, type(model).__name__)


def hint(word: str, known: Any) -> str:
    close = get_close_matches(word.lower(), list(known), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""
