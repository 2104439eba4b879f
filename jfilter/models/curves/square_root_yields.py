"""The affine term structure with a square-root factor (Frey and Runggaldier, 33)."""

from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import Positive, Real
from jfilter.core.parameters import Parameter, Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.engines.particle import square_root
from jfilter.engines.particle.dynamics import Dynamics
from jfilter.engines.quadrature.line import Line
from jfilter.models.curves.quoted import (
    QuotedModel,
    Quotes,
    in_history,
    mean_prices,
    square_root_line,
    zero_yields,
)
from jfilter.models.curves.starting import square_root_starts
from jfilter.observations.signals import Signals
from jfilter.pricing import term_structure


class SquareRootYields(QuotedModel):
    """The short rate is `level + x`, and in prices `dx = kappa (theta - x) dt + sigma sqrt(x) dW`.

    The columns are zero yields, as in `GaussianYields`.

    Attributes:
        level: the least short rate. The default is zero.
        physical_kappa: in history the drift is `kappa theta - physical_kappa x`. The default is
            `kappa`.
    """

    kappa: Scalar = parameter(Positive())
    theta: Scalar = parameter(Positive())
    sigma: Scalar = parameter(Positive())
    noise: Float[Parameter, "*B maturities"] = parameter(Positive())
    level: Scalar | None = parameter(Real(unit=0.01), default=None)
    physical_kappa: Scalar | None = parameter(Positive(), default=None)

    bond_prices, discount_curve = term_structure.bond_prices, term_structure.discount_curve
    filtered_prices = mean_prices

    def dynamics(self) -> Dynamics:
        level = 0 if self.level is None else self.level
        dynamics = in_history(self, zero_yields(self, self.noise.dtype))
        return dynamics._replace(headline=lambda x: level + x[0])

    def line(self) -> Line:
        return square_root_line(self, zero_yields(self, self.noise.dtype))

    def log_prices(self, maturities: Array) -> Quotes:
        constant, slope = square_root.laplace(self.kappa, self.theta, self.sigma, 1.0, maturities)
        constant -= 0 if self.level is None else self.level * maturities
        return lambda x: constant - slope * x[0]

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        return square_root_starts(observations, pooled, count, self.maturities)
