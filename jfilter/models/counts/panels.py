"""Binomial defaults by period and grade, at a chain model's `event_rates`.

A model of panels takes these functions as its methods.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jfilter.core.parameters import Parameter
from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.chain.description import Chain, sampled_chain
from jfilter.engines.chain.grid import GridModel
from jfilter.engines.chain.regimes import RegimeModel
from jfilter.numerics.moments import Moments
from jfilter.observations.counts import Counts


def panel_chain(model: RegimeModel | GridModel, observations: Counts) -> Chain:
    initial = model.initial_law(observations.start)
    logs = observations.log_factors(model.event_rates())
    return sampled_chain(initial, model.transitions(), log_factors=logs)


def panel_readings(model: RegimeModel | GridModel, observations: Counts) -> tuple[Array, Moments]:
    hazard = observations.spans[..., None, None] * model.event_rates()[:, None]
    mean = -observations.obligors[:, :, None] * jnp.expm1(-hazard)
    values = jnp.where(observations.obligors > 0, observations.defaults, jnp.nan)
    return values, Moments(mean, mean * jnp.exp(-hazard))


def sample_panel(
    model: RegimeModel | GridModel,
    key: Array,
    start: float,
    end: float,
    paths: int,
    exposure: Parameter | int = 1000,
    period: float = 1.0,
) -> Simulation:
    """Whole periods of length `period`, each with `exposure` obligors: a number, or [G]."""
    count = int((end - start) / period + 1e-9) if period > 0 else 0
    if count < 1 or np.shape(exposure) not in ((), (model.event_types(),)):
        raise InputError("a panel needs a whole period, and obligors as a number or by grade")
    dates = np.minimum(start + period * np.arange(1, count + 1), end)
    first, second = random.split(key)
    states = model.engine.draw_steps(first, start, end, paths, dates).states_at(dates)
    if isinstance(model, GridModel):  # whose draws are values, and not numbers of states
        intensities = np.asarray(model.rates_on(jnp.asarray(states)))
    else:
        intensities = np.take_along_axis(np.asarray(model.event_rates()), states[..., None], axis=1)
    chances = -np.expm1(-period * intensities)
    obligors = np.broadcast_to(exposure, chances.shape)
    defaults = random.binomial(second, obligors.astype(float), chances)
    panel = Counts.from_periods(obligors, defaults, starts=dates - period, length=period)
    return Simulation(panel, HiddenPath(dates, states))
