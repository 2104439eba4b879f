"""Forecasts of each date's columns, by a blind move from the particles of the date before."""

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jaxtyping import PyTree

from jfilter.core.results import Residuals
from jfilter.engines.particle import sweep
from jfilter.engines.particle.drawing import HasDynamics
from jfilter.engines.particle.dynamics import Step, normals
from jfilter.numerics.moments import Moments, compared


def of_series(model: HasDynamics, steps: Step, clouds: sweep.Cloud, parts: Array) -> Residuals:
    """From the filter's cloud after each step, and the moves that each step took."""
    blind, size = model.dynamics()._replace(guided=False), clouds.log_weights.shape[-1]
    keys = random.split(model.key(3), len(parts) + 1)
    first = sweep.first_cloud(blind, keys[0], steps, size)
    earlier = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest[:-1]]), first, clouds)
    readings = blind.readings

    def moments(key: Array, states: Array, log_weights: Array, step: Step) -> Moments:
        noise = normals(key, model.columns(), size, states.dtype).T
        if readings is not None:  # their noise is known, and need not be drawn
            noise = 0 * noise
        means = jax.vmap(model.draw_values, (1, 0, None))(states, noise, step)
        variances = 0 * means if readings is None else readings.scale(step)[None] ** 2
        return Moments(means, variances).mixed(jax.nn.softmax(log_weights))

    def one(inputs: PyTree) -> Residuals:
        key, before, after, step, parts = inputs
        moving, seeing = random.split(key)
        moved = sweep.cross(blind, moving, before.states, before.log_weights, step, parts)
        values = step.values - step.previous if readings and readings.cumulative else step.values
        forecast = moments(seeing, moved[0], moved[1], step)
        return compared(values, forecast, moments(seeing, after.states, after.log_weights, step))

    return lax.map(one, (keys[1:], earlier, clouds, steps, parts))
