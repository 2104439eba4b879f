"""Intervals from the profile likelihood, which need no quadratic approximation."""

import jax
import numpy as np

from calibration.data.dataset import Dataset, as_dataset
from calibration.fitting.loop import Phase
from calibration.fitting.method import Method
from calibration.fitting.objective import Part
from calibration.fitting.search import Setting, search
from calibration.fitting.solver import objective_for
from calibration.results.estimate import normal_quantile
from calibration.results.fit import Fit
from jfilter import InputError
from jfilter.core.arrays import replace
from jfilter.core.layout import Layout, flat
from jfilter.core.model import capability
from jfilter.core.protocols import Samples
from jfilter.core.steps import Observations

_FARTHEST = 30.0  # in the logarithm of a parameter, or else in standard errors
_ROUNDS = 60


def profile_interval(
    fit: Fit, data: Dataset | Observations, name: str, level: float = 0.95
) -> tuple[float, float]:
    """Values of one parameter that a likelihood-ratio test accepts, refitting all the others.

    `data` are those of the fit, and `name` is one entry: `"kappa"`, or `"generator[0][1]"`. Where
    the data set no limit, that end is the edge of the parameter's range, such as 0 or infinity.
    """
    z = normal_quantile(level)
    if not fit.converged or fit.penalised or fit.fitted_to != "history":
        raise InputError("a profile interval needs a converged likelihood fit without a penalty")
    if capability(fit.model, Samples):
        raise InputError("a particle filter's likelihood is too rough for a profile interval")
    layout = Layout.of(fit.model)
    layout = Layout.of(fit.model, set(layout.labels()) - set(fit.labels))
    entry, *others = layout.select(name)
    if others or entry not in layout.free:
        raise InputError(f"{name!r} is not one free entry; choose from {', '.join(fit.labels)}")
    rule = layout.rules()[entry]
    estimate = layout.flatten(fit.model)
    stderr = flat(fit.stderr.values())[entry]
    centre = estimate[entry]
    sides = np.array([-1.0, 1.0])
    unit = min(stderr / centre, 1.0) if rule.logarithmic else (stderr if stderr < np.inf else 1.0)
    farthest = _FARTHEST * (1.0 if rule.logarithmic else unit)

    with jax.enable_x64(True):
        observations, setting = as_dataset(data).observations, Setting()
        part = Part(observations, np.tile(np.arange(len(observations), dtype=np.int32), (2, 1)))
        objective = objective_for(fit.model, [part], np.tile(estimate, (2, 1)), layout, Method())
        objective = setting.placement.put(objective)
        objective = replace(objective, moving=np.tile(layout.index != entry, (2, 1)))
        raw = np.tile(layout.raw(estimate), (2, 1))

        def excess(distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Signed root of the deviance minus z on each side, and the other parameters there."""
            nonlocal objective
            held = np.tile(estimate, (2, 1))
            held[:, entry] = rule.shifted(centre, sides * distance)
            state, templates, _ = search(replace(objective, held=held), raw, Method(), setting)
            objective = replace(objective, template=templates[-1])
            if (stuck := ~np.isin(state.phase, [Phase.SETTLED, Phase.STALLED])).any():
                place = f"{name} = {held[stuck.argmax(), entry]:g}"
                raise InputError(f"the other parameters could not be refitted at {place}")
            deviance = np.maximum(2 * (state.value.loss + fit.log_likelihood), 0)
            return np.sqrt(deviance) - z, state.raw

        if (excess(np.zeros(2))[0] + z).max() > 0.05:
            raise InputError("these are not the data that the model was fitted to")
        inside, outside = np.zeros(2), np.full(2, np.inf)
        below, above = np.full(2, -z), np.full(2, np.inf)
        distance, was_inside = np.full(2, z * unit), np.ones(2, bool)
        for _ in range(_ROUNDS):
            miss, found = excess(distance)
            unbounded = (miss < 0) & (distance >= farthest)
            if (unbounded | (np.abs(miss) < 1e-5)).all():
                break
            raw = np.where((miss < 0)[:, None], found, raw)
            # Illinois: an end that stays put twice is given half its weight.
            weight, was_inside = np.where((miss < 0) == was_inside, 0.5, 1.0), miss < 0
            inside, below = np.where(was_inside, (distance, miss), (inside, below * weight))
            outside, above = np.where(was_inside, (outside, above * weight), (distance, miss))
            with np.errstate(invalid="ignore"):
                between = inside + (outside - inside) * below / (below - above)
            further = np.where(np.isinf(outside), np.minimum(2 * distance, farthest), between)
            distance = np.where(np.abs(miss) < 1e-5, distance, further)
        else:
            raise InputError(f"the profile of {name} jumps between local maxima; no interval found")
    low, high = rule.shifted(centre, sides * np.where(unbounded, np.inf, distance))
    return float(low), float(high)
