"""An intensity that events raise and time lowers. The events reveal it, so nothing is hidden."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Float

from jfilter.core.arrays import larger, replace, take_steps
from jfilter.core.model import Model
from jfilter.core.protocols import Obligor
from jfilter.core.results import FilterResult, judge
from jfilter.core.status import InputError
from jfilter.engines.discrete import StateProbabilities
from jfilter.engines.events import EventEngine, Stretch
from jfilter.numerics.loops import repeat
from jfilter.observations.events import NO_EVENT, Events

_MOST_STRIDES = 2**18
_SETTLED = 40.0  # time scales
_CIRCLE = 3  # points of the generating function for each probability


class HawkesEngine(EventEngine[Model, Events, StateProbabilities]):
    """The intensity is `base + x`. Over a gap g at the exposure y,

        compensator += y (base g + x (1 - exp(-decay g)) / decay),    x *= exp(-decay g),

    and an event then adds log(y (base + x)) to the log-likelihood, and `jump` to x. The posterior
    has a single state, whose value is the intensity.
    """

    base: Float[Array, "*B"]
    jump: Float[Array, "*B"]
    decay: Float[Array, "*B"]

    stride: ClassVar[float] = 0.5  # of the transform's equation, in its shortest time scale

    def filter(
        self, observations: Events, at: Array | None, prior: StateProbabilities | None
    ) -> FilterResult:
        if prior is not None and prior.values.shape[-1] != 1:
            raise InputError("the prior of a Hawkes process must be a single intensity")
        events, index = (observations, None) if at is None else observations.stopping_at(at)
        exposure, is_event = events.exposure[..., 0], events.marks >= 0
        base, decay = self.base[:, None], self.decay[:, None]
        kept, jumps = jnp.exp(-decay * events.gaps), jnp.where(is_event, self.jump[:, None], 0)

        def step(excess: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
            return excess * terms[0] + terms[1], excess

        first = jnp.zeros_like(self.base) if prior is None else prior.mean - self.base
        excess = lax.scan(step, first, (kept.T, jumps.T))[1].T  # as each step begins
        loads = base * events.gaps - excess * jnp.expm1(-decay * events.gaps) / decay
        compensator, before = (exposure * loads).cumsum(axis=1), base + excess * kept
        value = jnp.log(jnp.where(is_event, exposure * before, 1)).sum(axis=1) - compensator[:, -1]
        if index is None:
            time, intensity = events.end, (before + jumps)[:, -1]
        else:
            parts = events.times, before + jumps, compensator
            time, intensity, compensator = (take_steps(x, index) for x in parts)
        values = intensity[..., None]
        posterior = StateProbabilities(time, jnp.ones_like(values), values)
        return FilterResult(*judge(value, jnp.zeros_like(value)), posterior, compensator)

    def smooth(self, observations: Events, at: Array) -> FilterResult:
        return replace(self.filter(observations, at, None), compensator=None)

    def state_size(self, observations: Events) -> int:
        return 2

    def contagious(self) -> bool:
        return True

    def survival(self, posterior: StateProbabilities, horizons: Array, obligor: Obligor) -> Array:
        others = sum(obligor.pool or (1,)) - 1
        return self._transform(posterior, horizons, obligor.exposure, others, 1.0, _MOST_STRIDES)

    def after_default(self, posterior: StateProbabilities, grade: int | None) -> StateProbabilities:
        return replace(posterior, values=posterior.values + self.jump)

    def default_law(
        self, posterior: StateProbabilities, horizon: Array, names: tuple[int, ...]
    ) -> Array:
        """Names that default are replaced, so the last entry is that of all of them or more."""
        law = self.count_law(posterior, horizon, names[0], names[0])
        return jnp.append(law, larger(1 - law.sum(), 0))

    @partial(jax.jit, static_argnums=3)
    def count_law(
        self,
        posterior: StateProbabilities,
        horizon: Array | float,
        size: int,
        exposure: Array | float,
    ) -> Array:
        """[size] coefficients of E[z^N], by a Fourier transform on a circle inside |z| = 1.

        The radius weighs the counts that wrap around against the rounding that it magnifies. In
        float64 each is about 1e-12.
        """
        dtype, points = posterior.values.dtype, _CIRCLE * max(size, 2)
        log_radius = np.log(float(jnp.finfo(dtype).eps)) / (points + size)
        circle = np.exp(log_radius - 2j * np.pi * np.arange(points // 2 + 1) / points)
        z = jnp.asarray(circle, jnp.result_type(dtype, 1j))
        values = self._transform(posterior, jnp.asarray(horizon, dtype), 0.0, exposure, z, None)
        scale = np.exp(-log_radius * np.arange(size)).astype(dtype)
        return larger(jnp.fft.irfft(values, points)[:size] * scale, 0)

    def _transform(
        self,
        posterior: StateProbabilities,
        horizons: Array,
        own: Array | float,
        others: Array | float,
        z: Array | float,
        bound: int | None,
    ) -> Array:
        """E[z^N; no event of `own`], where N counts the events of `others`; both are exposures.

        It is exp(-base A - x B) at the horizon, where A and B start at zero and

            A' = own + others (1 - z exp(-jump B)),    B' = A' - decay B.

        The steps are Dormand and Prince's of order eight. If too many are needed, it is NaN.
        """
        from scipy.integrate import DOP853  # slow to import

        speed = self.decay + self.jump * (own + others)
        # B settles at least as fast as this, and from then on A grows at the rate decay B.
        settling = jnp.maximum(lax.stop_gradient(self.decay - self.jump * others), 1e-30)
        rest = jnp.where(settling * horizons > _SETTLED, horizons - _SETTLED / settling, 0)
        horizons = horizons - rest
        needed = jnp.ceil(lax.stop_gradient(speed * horizons).max() / self.stride) + 1
        count = jnp.where(needed <= _MOST_STRIDES, needed, 0)
        length = horizons / count

        def advance(_: Array, now: Array) -> Array:
            slopes: list[Array] = []
            for weights in (*DOP853.A.tolist(), DOP853.B.tolist()):
                terms = (w * slope for w, slope in zip(weights, slopes, strict=False) if w)
                point = now + length[None] * sum(terms, jnp.zeros_like(now))
                inflow = own + others * (1 - z - z * jnp.expm1(-self.jump * point[1]))
                slopes.append(jnp.stack([inflow, inflow - self.decay * point[1]]))
            return point

        length = jnp.broadcast_to(length, (length * z).shape)
        a, b = repeat(advance, count, bound, jnp.stack([jnp.zeros_like(length * z)] * 2))
        value = jnp.exp(-self.base * (a + self.decay * b * rest) - (posterior.mean - self.base) * b)
        return jnp.where(count > 0, value, jnp.nan)

    def draw_initial(self, key: Array, time: Array) -> Array:
        return self.base

    def advance(self, key: Array, state: Array, stretch: Stretch) -> tuple[Array, Array, Array]:
        """The first of two clocks: the base rate's, and the excess's, which may never ring."""
        steady, fading = random.exponential(key, (2,)) / stretch.exposure[0]
        excess = state - self.base
        used = fading * self.decay / excess  # share of all that the excess will ever give
        by_excess = jnp.where((excess > 0) & (used < 1), -jnp.log1p(-used) / self.decay, jnp.inf)
        wait = jnp.minimum(jnp.minimum(steady / self.base, by_excess), stretch.horizon)
        is_event = wait < stretch.horizon
        state = self.base + excess * jnp.exp(-self.decay * wait) + is_event * self.jump
        return wait, jnp.where(is_event, 0, NO_EVENT), state
