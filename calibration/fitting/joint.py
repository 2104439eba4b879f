"""Filtering the state and the parameters together (Frey and Runggaldier, 3.5)."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

import jfilter as jf
from calibration.data.dataset import Dataset, as_dataset
from jfilter.core.arrays import replace
from jfilter.core.constraints import Real
from jfilter.core.layout import Layout
from jfilter.core.parameters import Parameter, parameter, settings_of
from jfilter.core.steps import Observations
from jfilter.engines.particle.drawing import HasDynamics
from jfilter.engines.particle.dynamics import Dynamics, Step, normals
from jfilter.engines.particle.engine import GUIDED_PARTICLES, ParticleModel
from jfilter.numerics import small


class JointFilter(NamedTuple):
    """`result` is the filter's, and `draws` holds each particle's value of each free parameter."""

    result: jf.FilterResult
    draws: dict[str, np.ndarray]
    ids: list[str]

    def table(self) -> pd.DataFrame:
        """A row for each series, time and parameter, with its mean, sd and 5% and 95% points."""
        law, frames = self.result.posterior, []
        ids = np.repeat(self.ids, law.time.size // len(self.ids))
        place = {"id": ids, "time": law.time.ravel()}
        for label, draws in self.draws.items():
            with jax.enable_x64(True):
                one = jf.StateProbabilities(law.time, law.probabilities, jnp.asarray(draws))
                found = one.mean, one.variance**0.5, one.quantile(0.05), one.quantile(0.95)
            moments = dict(zip(("mean", "sd", "q05", "q95"), map(np.ravel, found), strict=True))
            frames.append(pd.DataFrame(place | {"parameter": label} | moments))
        return pd.concat(frames, ignore_index=True)


def filter_parameters(
    model: jf.Model,
    data: Dataset | Observations,
    spread: Mapping[str, float],
    *,
    at: ArrayLike | None = None,
    smoothing: float = 0.1,
) -> JointFilter:
    """The law of a particle model's parameters, as the data arrive.

    Each series learns by itself. After resampling, the parameters get a little noise and are shrunk
    to keep their mean and covariance (Liu and West, 2001). That is an approximation, whose error
    falls with the `smoothing`; without any, the particles soon share one value.

    Args:
        spread: the parameters to learn, named as in `fixed`, each with the standard deviation of
            its normal prior around the model's value. For a positive one, that of its logarithm.
        at: as in `jfilter.filter`.
    """
    if not isinstance(model, HasDynamics):
        raise jf.InputError(f"{type(model).__name__} has no particles to carry parameters")
    if not (spread and 0 <= smoothing <= 1 and all(0 < x < np.inf for x in spread.values())):
        raise jf.InputError("give a positive spread for some parameters, and smoothing from 0 to 1")
    data, layout = as_dataset(data), Layout.of(model)
    model.check(data.observations)
    widths = np.zeros(layout.size)
    for label, width in spread.items():
        widths[layout.select(label)] = width
    labels = np.array(layout.labels())
    layout = Layout.of(model, labels[widths == 0].tolist())
    if not layout.free:
        raise jf.InputError("none of these parameters is free to move")
    if "tail" in layout.names:
        raise jf.InputError("particles cannot take a `tail`")
    settings = {name: getattr(model, name) for name in settings_of(ParticleModel)}
    learner = _Learner(
        layout.flatten(model),
        layout.raw(layout.flatten(model)),
        widths[layout.index],
        replace(model, **dict.fromkeys(layout.names)),
        layout,
        smoothing,
        **settings | {"particles": settings["particles"] or GUIDED_PARTICLES},
    )
    with jax.enable_x64(True):
        result = jax.device_get(jf.filter(learner, data.observations, at=at))
        states, count = result.posterior.states, len(layout.free)
        held = learner.held.astype(states.dtype)
        natural = jnp.vectorize(lambda raw: layout.natural(raw, held), signature="(f)->(p)")
        values = np.asarray(natural(states[..., -count:]))
    posterior = replace(result.posterior, states=states[..., :-count])
    draws = {str(labels[i]): values[..., i] for i in layout.free}
    ids = [data.name(i) for i in range(len(states))]
    return JointFilter(replace(result, posterior=posterior), draws, ids)


class _Learner(ParticleModel):
    """A model whose state has the unconstrained free parameters at its end."""

    held: Float[Parameter, "*B entries"] = parameter(Real())
    centre: Float[Parameter, "*B free"] = parameter(Real())
    widths: Float[Parameter, "*B free"] = parameter(Real())
    template: jf.Model = dataclasses.field(metadata={"static": True})  # without its parameters
    layout: Layout = dataclasses.field(metadata={"static": True})
    smoothing: float = eqx.field(default=0.1, static=True)

    def check(self, observations: object) -> None:
        """The inner model has done so."""

    def dynamics(self) -> Dynamics:
        count = len(self.centre)

        def given(raw: Array) -> Any:
            return self.layout.build(self.template, self.layout.natural(raw, self.held)).dynamics()

        def own(name: str) -> Any:
            def function(state: Array, *more: PyTree) -> Any:
                return getattr(given(state[-count:]), name)(state[:-count], *more)

            return getattr(typical, name) and function

        def begin(noise: Array) -> tuple[Array, Any]:
            raw = self.centre + self.widths * noise[-count:]
            state, weight = given(raw).begin(noise[:-count])
            return jnp.concatenate([state, raw]), weight

        def move(state: Array, *more: PyTree) -> tuple[Array, Any]:
            moved, weight = own("move")(state, *more)
            return state.at[:-count].set(moved), weight

        def log_density(state: Array, step: Step) -> Array:
            one = given(state[-count:])
            return (one.log_density or one.readings.log_density)(state[:-count], step)

        def refresh(key: Array, states: Array) -> Array:
            raw = states[-count:]
            centre = raw.mean(axis=1, keepdims=True)
            root = small.root(jnp.atleast_2d(jnp.cov(raw))[..., None])
            draws = normals(key, count, raw.shape[1], raw.dtype)
            noise = small.apply(small.transposed(root), draws)
            kept = (1 - self.smoothing**2) ** 0.5
            return states.at[-count:].set(centre + kept * (raw - centre) + self.smoothing * noise)

        def mean(state: Array, step: Step) -> Array:
            return given(state[-count:]).readings.mean(state[:-count], step)

        typical = given(self.centre)
        return typical._replace(
            noises=(typical.noises[0] + count, typical.noises[1]),
            begin=begin,
            move=move,
            headline=own("headline"),
            rates=own("rates"),
            shock=typical.shock and (lambda x, *more: x.at[:-count].set(own("shock")(x, *more))),
            readings=typical.readings and typical.readings._replace(mean=mean),
            log_density=(typical.log_density or typical.readings) and log_density,
            refresh=refresh,
            static=count,
        )
