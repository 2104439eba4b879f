"""The affine term structure with a square-root factor (Frey and Runggaldier, 33)."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jfilter.core.arrays import larger
from jfilter.core.constraints import Positive, Real
from jfilter.engines.particle import chi_square, square_root
from jfilter.engines.particle.dynamics import Crossing, Dynamics, Readings, Step
from jfilter.models.curves.quoted import YieldModel, square_root_starts
from jfilter.numerics.affine import gap
from jfilter.pricing.term_structure import yield_moments


class SquareRootYields(YieldModel):
    """The short rate is `level + x`, and in prices `dx = kappa (theta - x) dt + sigma sqrt(x) dW`.

    The columns are zero yields, as in `GaussianYields`. Each gap is one exact move.

    Attributes:
        level: the least short rate. The default is zero.
        physical_kappa: in history the drift is `kappa theta - physical_kappa x`. The default is
            `kappa`.
    """

    kappa: Any
    theta: Any
    sigma: Any
    noise: Any
    level: Any = None
    physical_kappa: Any = None

    constraints: ClassVar[Mapping[str, Real]] = {
        **dict.fromkeys(("kappa", "theta", "sigma"), Positive()),
        "noise": Positive(1),
        "level": Real(unit=0.01),
        "physical_kappa": Positive(),
    }

    def dynamics(self) -> Dynamics:
        level = 0 if self.level is None else self.level
        return in_history(self, self.yields())._replace(headline=lambda x: level + x[0])

    def log_prices(self, maturities: Array) -> Any:
        constant, slope = square_root.laplace(self.kappa, self.theta, self.sigma, 1.0, maturities)
        constant -= 0 if self.level is None else self.level * maturities
        return lambda x: constant - slope * x[0]

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        return square_root_starts(yield_moments(observations, pooled), self.maturities, count)


def in_history(model: Any, quotes: Callable[[Array], Array]) -> Dynamics:
    """A stationary square-root factor that reverts at the model's `physical_kappa`, behind quotes.

    It is the intensity of the model's events, if there are any.
    """
    speed = model.kappa if model.physical_kappa is None else model.physical_kappa
    mean, shape = model.kappa * model.theta / speed, 2 * model.kappa * model.theta / model.sigma**2
    terms, readings = (speed, mean, model.sigma), Readings(lambda x, _: quotes(x), model.noise)

    def move(x: Array, noise: Array, length: Array, step: Step) -> tuple[Array, Array | Crossing]:
        exposure = step.exposure[0] * float(model.has_events())
        over = gap(speed, model.sigma, exposure, length)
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
