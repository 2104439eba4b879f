"""What the models of quotes by maturity that are not linear have in common."""

from collections.abc import Callable
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.scipy.special import betainc
from jax.typing import DTypeLike

from jfilter.core.arrays import larger
from jfilter.core.constraints import Positive
from jfilter.core.engine import Engine
from jfilter.core.model import require_sizes
from jfilter.core.parameters import Scalar, parameter, setting
from jfilter.core.status import InputError
from jfilter.engines.particle import chi_square, square_root
from jfilter.engines.particle.dynamics import Crossing, Dynamics, Readings, Step
from jfilter.engines.particle.engine import (
    GUIDED_PARTICLES,
    MAX_PARTICLES,
    MAX_SUBSTEPS,
    ParticleEngine,
    ParticleModel,
)
from jfilter.engines.particle.posterior import Particles
from jfilter.engines.quadrature.engine import MAX_NODES
from jfilter.engines.quadrature.line import Line
from jfilter.engines.quadrature.moves import SquareRootMove
from jfilter.engines.quadrature.quoted import QuotedEngine
from jfilter.numerics.affine import gap
from jfilter.observations.events import Events
from jfilter.observations.initial import refuse_initial
from jfilter.observations.signals import Signals
from jfilter.pricing.term_structure import as_maturities

Quotes = Callable[[Array], Array]


class QuotedModel(ParticleModel):
    """A column for each of the `maturities`, each with its `noise`.

    A model of one factor is filtered by quadrature, unless `particles` are given.

    Attributes:
        tail: if given, the errors are `noise` times Student's t with these degrees of freedom, so
            that a bad quote has little effect. Only quadrature takes it.
        nodes: for each date. Outside `jit` they grow by themselves.
    """

    maturities: tuple[float, ...] = field(metadata={"static": True, "converter": as_maturities})
    _: KW_ONLY
    tail: Scalar | None = parameter(Positive(), default=None, kw_only=True)
    particles: int = setting(default=0, limits=(0, MAX_PARTICLES))
    substeps: int = setting(default=16, limits=(1, MAX_SUBSTEPS))
    nodes: int | None = setting(default=None, limits=(8, MAX_NODES))

    observes: ClassVar[type[Signals]] = Signals
    check_departure = refuse_initial

    @property
    def engine(self) -> Engine[Any, Any, Any]:
        return ParticleEngine(self) if self.particles else QuotedEngine(self)

    def has_one_factor(self) -> bool:
        return True

    def has_one_peak(self) -> bool:
        return self.tail is None

    def caution(self, observations: Events) -> str | None:
        return super().caution(observations) if self.particles else None

    def draw_values(self, state: Array, noise: Array, step: Step) -> Array:
        if self.tail is not None:
            noise = student(noise, self.tail)
        return super().draw_values(state, noise, step)

    def check_shapes(self) -> None:
        super().check_shapes()
        require_sizes(self, maturities=np.size(self.maturities))
        if not np.all(self.maturities):
            raise InputError("maturities must be positive")
        if not (self.particles or self.has_one_factor()):
            object.__setattr__(self, "particles", GUIDED_PARTICLES)
        if self.particles == 1:
            raise InputError("particles must be at least 2, or 0 for quadrature")
        if self.particles and self.tail is not None:
            raise InputError("`tail` needs quadrature: one factor, and no `particles`")

    def has_events(self) -> bool:
        return False

    def quoting(
        self, dynamics: Dynamics, quotes: Quotes, vertices: Array | None = None
    ) -> Dynamics:
        noise = self.parameters()["noise"]
        readings = Readings(lambda state, _: quotes(state), noise, vertices=vertices)
        return dynamics._replace(readings=readings, guided=True)


class HasLogPrices(Protocol):
    @property
    def maturities(self) -> tuple[float, ...]: ...
    def log_prices(self, maturities: Array) -> Quotes:
        """A function from a state to the logarithms of zero-coupon bonds [M]."""


def zero_yields(model: HasLogPrices, dtype: DTypeLike) -> Quotes:
    """A function from a state to the zero yields at the columns' maturities."""
    maturities = jnp.array(model.maturities, dtype)
    log_prices = model.log_prices(maturities)
    return lambda state: -log_prices(state) / maturities


def mean_prices(model: HasLogPrices, posterior: Particles, maturities: Array) -> Array:
    prices = jnp.exp(jax.vmap(model.log_prices(maturities))(posterior.states))
    return (posterior.probabilities[:, None] * prices).sum(axis=0)


def student(noise: Array, freedom: Array) -> Array:
    """Student's t variables with the same ranks as the normal `noise`, by bisection."""
    wanted = lax.erfc(abs(noise) / 2**0.5)

    def halve(i: Array, log_size: Array) -> Array:
        beyond = betainc(freedom / 2, 0.5, freedom / (freedom + jnp.exp(2 * log_size)))
        return log_size + jnp.sign(beyond - wanted) * 16 * 0.5 ** i.astype(noise.dtype)

    return jnp.sign(noise) * jnp.exp(lax.fori_loop(0, 30, halve, 0 * noise))


def square_root_line(model: QuotedModel, quotes: Quotes) -> Line:
    """The factor of `in_history`, for quadrature."""
    given = model.parameters()
    kappa, theta, sigma, noise = (given[x] for x in ("kappa", "theta", "sigma", "noise"))
    speed, shape = given.get("physical_kappa", kappa), 2 * kappa * theta / sigma**2
    mean = kappa * theta / speed

    def move(exposure: Array, length: Array) -> SquareRootMove:
        return SquareRootMove.over(
            speed, shape, sigma, exposure * float(model.has_events()), length
        )

    def seeds(values: Array, _: Array) -> Array:
        return jnp.abs(jnp.nan_to_num(values)).max(keepdims=True) + 0.01

    start = SquareRootMove(shape, mean / shape, 0 * mean, 0 * mean, 0 * mean)
    return Line(start, move, lambda x, _: quotes(x[None]), noise, seeds, model.tail)


def in_history(model: QuotedModel, quotes: Quotes) -> Dynamics:
    """A stationary square-root factor that reverts at the model's `physical_kappa`, behind quotes.

    It is the intensity of the model's events, if there are any.
    """
    given = model.parameters()
    kappa, theta, sigma, noise = (given[x] for x in ("kappa", "theta", "sigma", "noise"))
    speed = given.get("physical_kappa", kappa)
    mean, shape = kappa * theta / speed, 2 * kappa * theta / sigma**2
    terms, readings = (speed, mean, sigma), Readings(lambda x, _: quotes(x), noise)

    def move(x: Array, noise: Array, length: Array, step: Step) -> tuple[Array, Array | Crossing]:
        exposure = step.exposure[0] * float(model.has_events())
        over = gap(speed, sigma, exposure, length)
        place, precision = square_root.located(readings, step)
        _, centre, scale, _ = square_root.diffused(x[0], *terms, over)
        pull, event = place * precision, step.mark >= 0
        if step.opening:
            # The quotes say less of the start than of their own date. Twice the gap's variance
            # covers the skew of its law.
            fade, variance = over.decay / over.stay**2, scale * (2 * larger(place, 0.0))
            precision /= 1 + 2 * precision * (variance + scale**2 * (shape + 3))
            pull = precision * fade * (place - scale * shape) - over.kill / over.stay
            precision, centre, scale = precision * fade**2, jnp.zeros_like(scale), mean / shape
            event &= length == 0
        tilt = chi_square.Tilt(precision * scale**2, pull * scale, event)
        u, weight = chi_square.draw(shape, centre, noise[:2], tilt)
        if step.opening:
            return scale * u[None], weight
        no_event = over.log_laplace(shape, 0 * length) - over.kill / over.stay * x[0]
        return scale * u[None], Crossing(no_event, weight)

    return Dynamics(
        (2, 2),
        lambda noise: square_root.gamma_draw(shape, mean, noise[:1]),
        move,
        lambda x: x[0],
        (lambda x, _: x) if model.has_events() else None,
        readings=readings,
        guided=True,
        pace=speed,
        exact_begin=lambda key: random.gamma(key, shape, (1,)) * mean / shape,
        exact=True,
        killed=True,
        aimed=True,
        short_move=lambda x, noise, length: square_root.moved(x, noise[:1], length, *terms),
    )
