"""Regime-switching assets whose last accounts are some time old (Yang, 3.3.2)."""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats, concrete, larger, largest
from jfilter.core.checks import check_solvent, not_negative, positive
from jfilter.core.constraints import Generator
from jfilter.core.parameters import Parameter
from jfilter.core.status import InputError
from jfilter.numerics import nodes
from jfilter.numerics.generators import generator_of
from jfilter.pricing.curves import Curve

_DEGREE, _MOST_RATIO = 64, 12


class SwitchingFirm(Curve):
    """`BlackCox` whose `drift` and `volatility` [K] follow a Markov chain with this `generator`.

    Accounts gave the `assets` and the `regime`, counted from 0, a time `delay` ago. Only survival
    has been seen since, so with a delay there is a default intensity.
    """

    assets: Float[Parameter, ""]
    barrier: Float[Parameter, ""]
    drift: Float[Parameter, " K"]
    volatility: Float[Parameter, " K"]
    generator: Float[Parameter, "K K"]
    regime: int = field(default=0, metadata={"static": True})
    delay: Float[Parameter, ""] = 0.0

    def __post_init__(self) -> None:
        names = ("assets", "barrier", "volatility")
        values = dict(zip(names, positive(**{x: getattr(self, x) for x in names}), strict=True))
        values |= {name: as_floats(getattr(self, name), name) for name in ("drift", "generator")}
        for name, value in (values | {"delay": not_negative(self.delay, "delay")}).items():
            object.__setattr__(self, name, value)
        size, rates, sigma = self.drift.size, concrete(self.generator), concrete(self.volatility)
        shapes = [x.shape for x in (self.assets, self.barrier, self.volatility, self.generator)]
        if shapes != [(), (), (size,), (size, size)] or self.regime not in range(size):
            raise InputError(
                "give a drift, a volatility and a row of the generator for each regime"
            )
        if rates is not None and not Generator().holds(rates).all():
            raise InputError(f"generator must be {Generator.requirement}")
        if sigma is not None and sigma.max() > _MOST_RATIO * sigma.min():
            raise InputError(f"the volatilities must be within a factor of {_MOST_RATIO}")
        check_solvent(self.assets, self.barrier)

    def survival(self, horizons: ArrayLike) -> Array:
        horizons = not_negative(horizons, "horizons")
        alive = _survival(self, jnp.append(jnp.ravel(horizons), 0) + self.delay)
        return (alive[:-1] / alive[-1]).reshape(horizons.shape)


@jax.jit
def _survival(firm: SwitchingFirm, times: Array) -> Array:
    """The backward equation by Chebyshev collocation, on the layer that can reach the barrier."""
    chebyshev, size = np.polynomial.chebyshev, len(firm.drift)
    points = chebyshev.chebpts2(_DEGREE + 1)
    to_series = np.linalg.inv(chebyshev.chebvander(points, _DEGREE))
    derivatives = {m: chebyshev.chebval(points, chebyshev.chebder(to_series, m)) for m in (1, 2)}
    first, second = ((2**m * values.T)[1:-1] for m, values in derivatives.items())
    variance = firm.volatility**2
    drift, distance = firm.drift - variance / 2, jnp.log(firm.assets / firm.barrier)

    def one(time: Array) -> Array:
        time = larger(time, 1e-12)
        width = larger(largest(-drift), 0) * time + 8 * jnp.sqrt(largest(variance) * time)
        terms = (drift / width, first), (variance / 2 / width**2, second)
        inner = sum(jnp.kron(jnp.diag(x), matrix[:, 1:-1]) for x, matrix in terms)
        inner += jnp.kron(generator_of(firm.generator), jnp.eye(_DEGREE - 1))
        # The chance of default is one at the barrier, which enters as a last, constant unknown.
        source = sum(jnp.kron(x, matrix[:, 0]) for x, matrix in terms)
        matrix = jnp.pad(jnp.column_stack([inner, source]), ((0, 1), (0, 0))) * time
        failed = jax.scipy.linalg.expm(matrix, max_squarings=24)[:-1, -1].reshape(size, -1)
        series = to_series @ jnp.pad(failed[firm.regime], 1, constant_values=(1, 0))
        place = -larger(-distance / width, -1)
        return jnp.where(distance < width, 1 - nodes.evaluate(series, place), 1)

    return lax.map(one, times)
