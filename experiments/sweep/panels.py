"""Draws for panels of obligors, under the frailty that has an engine of its own."""

import warnings

import numpy as np

import jfilter as jf
from experiments.sweep import draws
from experiments.sweep.draws import Draw, Drawer, log_uniform
from jfilter.core.arrays import replace
from jfilter.models.panels.lognormal import MOST_POINTS

_PERIODS, _OBLIGORS = 12, 2048


def panel(rng: np.random.Generator) -> Draw:
    """Monthly to yearly; an outlier is a period in which a tenth of the obligors default."""
    period, sd = float(rng.choice(draws.SPACINGS[2:])), log_uniform(rng, 0.05, 2)
    terms = {"kappa": log_uniform(rng, 0.05, 5), "sd": sd, "period": period}
    model = jf.PanelHazards(np.log(draws.hazard(rng)), rng.normal(0, 0.7, 2), "ou", **terms)
    drawn = jf.simulate(model, draws.key(rng), end=_PERIODS * period, exposure=_OBLIGORS)
    rows = drawn.observations
    used, begins = rows.obligors[0] >= 0, rows.spells()[0]
    failed, features = rows.failed[0, used], rows.features[0][:, used].T
    if draws.has_outlier(rng):
        failed |= (begins[used] == rng.choice(begins[used])) & (rng.random(len(failed)) < 0.1)
    data = jf.Panel.from_periods(begins[used], failed, features, period=period)
    with warnings.catch_warnings(action="ignore", category=jf.FilterWarning):
        points = jf.filter(model, data).posterior.values.shape[-1]
    return Draw(model, data, replace(model, points=min(2 * points + 45, 2 * MOST_POINTS)))


DRAWERS: dict[str, Drawer] = {"panel": panel}
