"""A random bridge over a Lévy process of your own."""

from collections.abc import Callable, Mapping
from dataclasses import field
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.constraints import Given, Positive, Real, Simplex
from jfilter.engines.bridge.information import InformationModel
from jfilter.status import InputError


class LevyInformation(InformationModel):
    """Any Lévy process with a density, pinned to the cash flow.

    Attributes:
        coefficients: [C], which calibration moves freely.
        density: `density(size, time, coefficients)`, the log-density of one increment.
        rises: whether the process only rises.
        sampler: for `simulate`: `sampler(rng, terminal [B], dates [M], coefficients)` draws the
            pinned process [B, M] with a NumPy generator.
        maturity, payoffs, prior, widths: as in `BrownianInformation`.
    """

    coefficients: Any
    density: Callable[[Array, Array, Array], Array] = field(metadata={"static": True})
    rises: bool = eqx.field(default=False, static=True)
    sampler: Callable[..., np.ndarray] | None = eqx.field(default=None, static=True)

    constraints: ClassVar[Mapping[str, Real]] = {
        "coefficients": Real(1),
        "payoffs": Given(1),
        "prior": Simplex(),
        "widths": Positive(1),
    }

    @property
    def increasing(self) -> bool:  # type: ignore[override]
        return self.rises

    def log_density(self, size: Array, log_size: Array, time: Array) -> Array:
        if self.rises:  # quadrature asks for sizes that underflow
            size = jnp.where(size > 0, size, jnp.finfo(size.dtype).tiny ** 0.25)
        each = jnp.vectorize(lambda y, t: self.density(y, t, self.coefficients))
        return each(*jnp.broadcast_arrays(size, time)).astype(size.dtype)

    def draw_bridge(self, rng: Any, terminal: np.ndarray, dates: np.ndarray) -> np.ndarray:
        if self.sampler is None:
            raise InputError("to simulate your own process, give the model a `sampler`")
        return self.sampler(rng, terminal, dates, self.coefficients)
