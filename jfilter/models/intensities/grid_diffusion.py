"""Events driven by any one-dimensional diffusion."""

from collections.abc import Callable
from dataclasses import field
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.arrays import replace
from jfilter.core.checks import as_breaks
from jfilter.core.constraints import Real
from jfilter.core.parameters import Parameter, parameter
from jfilter.engines.chain.grid import GridModel
from jfilter.numerics.generators import Bands, birth_death

Coefficient = Callable[[Array, Array], Array]


class GridDiffusion(GridModel):
    """`dX = drift(X, c) dt + volatility(X, c) dW`, with events at `exposure * intensity(X, c)`.

    The functions take one point and the `coefficients` c, which calibration moves freely: put a
    logarithm there for anything positive. X becomes a birth-death chain on `grid`, with an error
    of second order in the spacing, which is reported. Outside `jit` the spacing is halved for as
    long as the status is `COARSE`. Simulation draws the chain on `grid` itself.

    Attributes:
        coefficients: [C].
        grid: increasing points.
        log_initial: log-density of X at the start, up to a constant. The default is stationary.
        reflecting: whether the lower and upper ends are real barriers. At an end that is not,
            posterior mass is the status `GRID_EDGE`.
        substeps: as in `GridCIR`.
    """

    coefficients: Float[Parameter, "*B coefficients"] = parameter(Real())
    grid: tuple[float, ...] = field(metadata={"static": True, "converter": as_breaks}, repr=False)
    drift: Coefficient = field(metadata={"static": True})
    volatility: Coefficient = field(metadata={"static": True})
    intensity: Coefficient = field(metadata={"static": True})
    log_initial: Coefficient | None = eqx.field(default=None, static=True)
    reflecting: tuple[bool, bool] = eqx.field(default=(False, False), static=True, converter=tuple)

    def grid_size(self) -> int:
        return len(self.grid)

    def regridded(self, size: int) -> Self:
        if size < len(self.grid):
            return replace(self, grid=(*self.grid[:-2:2], self.grid[-1]))
        places = np.arange(size) / 2
        return replace(self, grid=tuple(np.interp(places, places[::2], self.grid).tolist()))

    def open_edges(self) -> tuple[bool, bool]:
        return not self.reflecting[0], not self.reflecting[1]

    def state_values(self) -> Array:
        grid = jnp.array(self.grid, self.coefficients.dtype)
        return jnp.broadcast_to(grid, (*self.coefficients.shape[:-1], len(grid)))

    def _on_grid(self, function: Coefficient, grid: Array) -> Array:
        along = jax.vmap(lambda x, c: jnp.asarray(function(x, c), grid.dtype), (0, None))
        return jnp.vectorize(along, signature="(n),(c)->(n)")(grid, self.coefficients)

    def bands_on(self, grid: Array) -> Bands:
        parts = grid, self._on_grid(self.drift, grid), self._on_grid(self.volatility, grid) ** 2
        return birth_death(*(x[..., None, :] for x in parts))

    def initial_law(self, time: Array) -> Array:
        if self.log_initial is None:
            return super().initial_law(time)
        grid = self.state_values()
        widths = jnp.asarray(jnp.gradient(grid, axis=-1))
        return jax.nn.softmax(self._on_grid(self.log_initial, grid) + jnp.log(widths), axis=-1)

    def rates_on(self, grid: Array) -> Array:
        return self._on_grid(self.intensity, grid)[..., None]

    def valid(self) -> Array:
        return super().valid() & (self.event_rates() >= 0).all(axis=(1, 2))
