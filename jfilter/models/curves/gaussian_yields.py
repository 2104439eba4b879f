"""The arbitrage-free Gaussian factor model of yields (Frey and Runggaldier, 13-16 and 20-31)."""

from dataclasses import field
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.arrays import concrete, replace
from jfilter.core.constraints import Correlation, NonNegative, Positive, Real
from jfilter.core.model import require_sizes
from jfilter.core.parameters import Parameter, Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.core.status import InputError
from jfilter.engines.kalman.engine import KalmanModel
from jfilter.engines.kalman.posterior import Gaussian
from jfilter.engines.kalman.system import System, covariance_of, discretised
from jfilter.models.curves.starting import yield_moments
from jfilter.numerics import small
from jfilter.numerics.storing import series_last
from jfilter.observations.signals import Signals
from jfilter.pricing import term_structure
from jfilter.pricing.term_structure import as_maturities

_HALVINGS = 16  # enough for a speed times a maturity of 3,000


class GaussianYields(KalmanModel):
    """The short rate is the last of N factors. For pricing, each reverts to the one before it:

        dx_1 = (drift - kappa_1 x_1) dt + sigma_1 dW_1
        dx_k = kappa_k (x_(k-1) - x_k) dt + sigma_k dW_k.

    Any Gaussian model whose speeds are real has just one such form with its speeds in order. Unlike
    a sum of factors, this one also holds equal speeds, which real yields often ask for.

    The columns are continuously compounded zero yields, as fractions. In history the drifts are
    higher by `sigma risk_price`, and the factors start from their long-run law.

    Attributes:
        maturities: [D] in years; 0 is the short rate itself.
        kappa, sigma: [N].
        drift: `kappa[0]` times the long-run rate, which alone is poorly determined.
        noise: standard deviation of the yields' errors: [1] for all, or [D]. Up to N may be zero,
            and those yields are then exact (equations 23-31).
        correlation: [N, N] of the factors' shocks. The default is none.
        risk_price: [N] market prices of risk. The default is zero.
        physical_kappa: [N] speeds in history, which make those prices move with x. The default is
            `kappa`.
        wander: [D] volatility of a further error that is a Brownian motion from the window's start,
            as in equation 20.
    """

    maturities: tuple[float, ...] = field(metadata={"static": True, "converter": as_maturities})
    kappa: Float[Parameter, "*B factors"] = parameter(Positive())
    sigma: Float[Parameter, "*B factors"] = parameter(Positive())
    drift: Scalar = parameter(Real(unit=0.001))
    noise: Float[Parameter, "*B #maturities"] = parameter(NonNegative())
    correlation: Float[Parameter, "*B factors factors"] | None = parameter(
        Correlation(), default=None
    )
    risk_price: Float[Parameter, "*B factors"] | None = parameter(Real(), default=None)
    physical_kappa: Float[Parameter, "*B factors"] | None = parameter(Positive(), default=None)
    wander: Float[Parameter, "*B maturities"] | None = parameter(NonNegative(), default=None)

    bond_prices, discount_curve = term_structure.bond_prices, term_structure.discount_curve

    @property
    def states(self) -> int:
        return self.kappa.shape[-1]

    def dimensions(self) -> tuple[int, int]:
        columns = np.size(self.maturities)
        return self.states + columns * (self.wander is not None), columns

    def check_shapes(self) -> None:
        factors, columns = self.states, np.size(self.maturities)
        require_sizes(self, maturities=columns)
        noise = concrete(self.noise)
        exact = 0 if noise is None else (noise == 0).mean(axis=-1).max() * columns
        if self.wander is None and round(exact) > factors:
            raise InputError(f"{factors} factors can match no more than {factors} exact yields")
        super().check_shapes()

    def system(self, observations: Signals) -> System:
        gaps = series_last(observations.gaps)
        covariance = covariance_of(self.sigma, self.correlation)
        # A yield of no maturity is one of a very short one.
        maturities = np.maximum(self.maturities, 1e-9).astype(gaps.dtype)
        constant, loads = self._exponents(maturities)
        design, intercept = loads / maturities[:, None, None], constant / maturities[:, None]
        speed = (self.kappa if self.physical_kappa is None else self.physical_kappa).T
        push = self._push()
        push += 0 if self.risk_price is None else (self.sigma * self.risk_price).T
        steps = discretised(_cascade(speed), push, covariance, gaps)
        mean, initial = jnp.cumsum(push / speed, axis=0), _long_run(speed, covariance)
        if self.wander is not None:
            drifting = covariance_of(self.wander, None)
            kept = small.identity(drifting)
            steps = steps.widened(kept[None], drifting[None] * gaps[:, None, None])
            mean, initial = jnp.pad(mean, ((0, len(kept)), (0, 0))), small.blocks(initial, 0 * kept)
            design = jnp.concatenate([design, kept], axis=1)
        variance = jnp.broadcast_to(self.noise.T**2, intercept.shape)
        return System(mean, initial, steps, design, intercept, variance)

    def em_obstacle(self) -> str | None:
        return None if self.wander is None and np.all(self.noise) else "exact or wandering yields"

    def _push(self) -> Array:
        return jnp.pad(self.drift[None], ((0, self.states - 1), (0, 0)))

    def _exponents(self, maturities: Parameter) -> tuple[Array, Array]:
        """-A [D, B] and B [D, N, B] of (14), from the moments of the short rate's integral."""
        one, size = ((0, 1), (0, 0)), self.states
        drift = jnp.pad(_cascade(self.kappa.T), ((0, 1), *one)).at[size, size - 1].set(1)
        covariance = jnp.pad(covariance_of(self.sigma, self.correlation), ((0, 1), *one))
        gaps = jnp.broadcast_to(maturities[:, None], (len(maturities), len(self.drift)))
        steps = discretised(drift, jnp.pad(self._push(), one), covariance, gaps, _HALVINGS)
        return steps.offset[:, -1] - steps.covariance[:, -1, -1] / 2, steps.transition[:, -1, :-1]

    def filtered_prices(self, posterior: Gaussian, maturities: Array) -> Array:
        """Equation 22."""
        constant, loads = (x[..., 0] for x in self.broadcast(1)._exponents(maturities))
        spread = (loads @ posterior.covariance[: self.states, : self.states] * loads).sum(axis=1)
        return jnp.exp(spread / 2 - constant - loads @ posterior.mean[: self.states])

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        mean, spread, volatility = yield_moments(observations, pooled)
        each = np.ones((len(mean), self.states))
        starts = []
        for i in range(count):
            slowest, fastest = 0.02 * 3 ** (0.618 * i % 1), 0.6 * 4 ** ((0.4 + 0.414 * i) % 1)
            kappa = each * np.geomspace(slowest, fastest, self.states)
            start = {
                "kappa": kappa,
                "sigma": each * np.median(volatility, axis=1, keepdims=True),
                "drift": slowest * mean[:, np.argmax(self.maturities)],
                "noise": spread.reshape(len(mean), self.noise.shape[-1], -1).mean(axis=2) / 10,
                "correlation": each[..., None] * np.eye(self.states),
                "risk_price": 0 * each,
                "physical_kappa": kappa,
                "wander": volatility / 10,
            }
            starts.append(start)
        return starts

    def canonical(self) -> Self:
        order = np.sort(self.kappa)
        convertible = self.correlation is not None and self.physical_kappa is None
        if (order == self.kappa).all() or not convertible:
            return self
        # The short rate and its expected derivatives are the same in both forms.
        old, new = (np.asarray(_cascade(jnp.c_[x]))[..., 0] for x in (self.kappa, order))
        rows = [[np.linalg.matrix_power(x, k)[-1] for k in range(self.states)] for x in (new, old)]
        change = np.linalg.solve(*rows)
        covariance = change @ (np.outer(self.sigma, self.sigma) * self.correlation) @ change.T
        sigma = np.sqrt(np.diag(covariance))
        values = {"kappa": order, "sigma": sigma, "drift": self.drift * change[0, 0]}
        values["correlation"] = covariance / np.outer(sigma, sigma)
        if self.risk_price is not None:
            values["risk_price"] = change @ (self.sigma * self.risk_price) / sigma
        return replace(self, **values)

    def degenerate(self, names: set[str]) -> str | None:
        if names & {"kappa", "sigma"}:
            return "The yields may hold fewer factors than the model; compare by BIC with fewer."
        return None


def _cascade(kappa: Array) -> Array:
    """The drift matrix [N, N, B]."""
    pattern = np.eye(len(kappa), k=-1) - np.eye(len(kappa))
    return kappa[:, None] * pattern[..., None].astype(kappa.dtype)


def _long_run(kappa: Array, covariance: Array) -> Array:
    """The stationary covariance, entry by entry from the top left."""
    size, found = len(kappa), dict[tuple[int, ...], Array]()
    for i, j in np.ndindex(size, size):
        inflow = kappa[i] * found.get((i - 1, j), 0) + kappa[j] * found.get((i, j - 1), 0)
        found[i, j] = (covariance[i, j] + inflow) / (kappa[i] + kappa[j])
    return jnp.stack(list(found.values())).reshape(covariance.shape)
