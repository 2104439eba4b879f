"""A CIR intensity behind a history of CDS spreads, with or without defaults."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats, largest
from jfilter.core.constraints import Positive
from jfilter.core.parameters import Parameter, Scalar, parameter
from jfilter.core.protocols import Obligor, Starts
from jfilter.core.status import InputError
from jfilter.engines.particle import square_root
from jfilter.engines.particle.dynamics import Dynamics
from jfilter.engines.quadrature.line import Line
from jfilter.models.curves.quoted import QuotedModel, Quotes, in_history, square_root_line
from jfilter.models.curves.starting import square_root_starts
from jfilter.numerics.exponential import expm1
from jfilter.observations.signals import Signals
from jfilter.pricing.discount import DiscountCurve
from jfilter.pricing.instruments import Sums

_NODES, _MARGIN = 16, 1.05


def _as_pairs(curve: DiscountCurve | ArrayLike | None) -> tuple[tuple[float, float], ...] | None:
    if curve is None:
        return None
    if not isinstance(curve, DiscountCurve):
        pairs = as_floats(curve, "curve")
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise InputError("curve must be a DiscountCurve, or pairs of a maturity and a rate")
        curve = DiscountCurve(*pairs.T)
    return tuple(zip(curve.maturities, np.asarray(curve.rates).tolist(), strict=True))


class CIRSpreads(QuotedModel):
    """The columns are par spreads, as fractions, on a name whose intensity is that of `CoxCIR`.

    Any events in the data arrive at `exposure` times the same intensity. Prices are risk-neutral.

    Attributes:
        noise: [D] standard deviation of each spread's error.
        physical_kappa: as in `SquareRootYields`.
        recovery, rate, frequency: the swaps' terms, and the flat discount rate.
        curve: in place of `rate`, a `DiscountCurve`, or pairs of a maturity and its zero rate.
    """

    kappa: Scalar = parameter(Positive())
    theta: Scalar = parameter(Positive())
    sigma: Scalar = parameter(Positive())
    noise: Float[Parameter, "*B maturities"] = parameter(Positive())
    physical_kappa: Scalar | None = parameter(Positive(), default=None)
    recovery: float = eqx.field(default=0.4, static=True)
    rate: float = eqx.field(default=0.0, static=True)
    frequency: int = eqx.field(default=4, static=True)
    curve: Any = eqx.field(default=None, static=True, kw_only=True, converter=_as_pairs)

    def check_shapes(self) -> None:
        super().check_shapes()
        if not (0 <= self.recovery < 1 and abs(self.rate) < 1):
            raise InputError("recovery must be from 0 to below 1, and rate a fraction such as 0.03")
        if self.curve is not None and self.rate:
            raise InputError("give a flat `rate` or a `curve`, not both")

    def has_events(self) -> bool:
        return True

    def swap_terms(self) -> tuple[float, float | DiscountCurve, int]:
        curve = self.curve and DiscountCurve(*np.transpose(self.curve))
        return self.recovery, curve or self.rate, self.frequency

    def pricing_basis(self) -> str:
        return "The parameters were fitted to quotes, so these prices are risk-neutral."

    def usual_exposure(self) -> float:
        return 0.0

    def dynamics(self) -> Dynamics:
        return in_history(self, self.par_spreads())

    def line(self) -> Line:
        return square_root_line(self, self.par_spreads())

    def par_spreads(self) -> Quotes:
        """A function of the state. Survival is interpolated in its slope B, to need few `exp`."""
        sums = Sums((), self.maturities, *self.swap_terms()[1:])
        times = jnp.asarray(sums.grid.times, self.kappa.dtype)
        constant, slope = square_root.laplace(self.kappa, self.theta, self.sigma, 1.0, times)
        # The nodes reach a little past both ends, where the polynomials' angles have no slope.
        half, nodes = largest(slope) / 2, np.polynomial.chebyshev.chebpts1(_NODES)
        angles = jnp.arccos((slope / half - 1) / _MARGIN)[None]
        terms = jnp.cos(np.arange(_NODES, dtype=times.dtype)[:, None] * angles)
        inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _NODES - 1))
        basis = jnp.matmul(inverse.T.astype(times.dtype), terms, precision="highest")
        alive = jnp.concatenate([jnp.ones_like(basis[:1]), basis]) * jnp.exp(constant)[None]
        failed = jnp.concatenate([-jnp.expm1(constant)[None], -alive[1:]])
        legs = jnp.stack(sums.legs(failed, alive, self.recovery, True), axis=1)
        slopes = half * (1 + _MARGIN * nodes).astype(times.dtype)

        def spreads(x: Array) -> Array:
            changes = jnp.tensordot(expm1(-slopes * x[0]), legs[1:], 1, precision="highest")
            protection, annuity = legs[0] + changes
            return protection / annuity

        return spreads

    def survival_given(self, states: Array, horizons: Array, obligor: Obligor) -> Array:
        terms = self.kappa, self.theta, self.sigma, obligor.exposure
        constant, slope = square_root.laplace(*terms, horizons)
        return jnp.exp(constant[:, None] - slope[:, None] * states.T)

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        return square_root_starts(observations, pooled, count, self.maturities, 1 - self.recovery)
