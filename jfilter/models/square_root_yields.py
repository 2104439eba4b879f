"""The affine term structure with a square-root factor (Frey and Runggaldier, 33)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jax import Array, random

from jfilter.constraints import Positive, Real
from jfilter.engines.particle import square_root
from jfilter.engines.particle.dynamics import Dynamics
from jfilter.engines.particle.quoted import YieldModel, square_root_starts
from jfilter.pricing.term_structure import yield_moments


class SquareRootYields(YieldModel):
    """The short rate is `level + x`, and in prices `dx = kappa (theta - x) dt + sigma sqrt(x) dW`.

    The columns are zero yields, as in `GaussianYields`.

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
        return self.with_yields(in_history(self)._replace(headline=lambda x: level + x[0]))

    def log_prices(self, maturities: Array) -> Any:
        constant, slope = square_root.laplace(self.kappa, self.theta, self.sigma, 1.0, maturities)
        constant -= 0 if self.level is None else self.level * maturities
        return lambda x: constant - slope * x[0]

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        return square_root_starts(yield_moments(observations, pooled), self.maturities, count)


def in_history(model: Any) -> Dynamics:
    """A stationary square-root factor that reverts at the model's `physical_kappa`."""
    speed = model.kappa if model.physical_kappa is None else model.physical_kappa
    mean, shape = model.kappa * model.theta / speed, 2 * model.kappa * model.theta / model.sigma**2
    terms = speed, mean, model.sigma
    return Dynamics(
        (1, 1),
        lambda noise: square_root.gamma_draw(shape, mean, noise),
        lambda x, noise, length, _: (square_root.moved(x, noise, length, *terms), None),
        lambda x: x[0],
        pace=speed,
        exact_begin=lambda key: random.gamma(key, shape, (1,)) * mean / shape,
    )
