"""One obligor's credit curve, from any model's posterior."""

from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core import protocols
from jfilter.core.arrays import as_floats, cast, concrete, replace
from jfilter.core.checks import fraction, not_negative
from jfilter.core.model import Model, capability, require
from jfilter.core.parameters import Parameter
from jfilter.core.protocols import Obligor, grade_labels, is_contagious
from jfilter.core.results import Posterior
from jfilter.core.status import InputError
from jfilter.engines.batches import each
from jfilter.engines.events import NO_DEFAULTS
from jfilter.numerics.periods import Periods
from jfilter.observations.exposure import Pool
from jfilter.observations.firms import ALONE
from jfilter.pricing.schedule import Kinks

_ERROR_SHARES = (np.arange(16) / 16) ** 2


class Curve(eqx.Module):
    """Whatever has a survival function, and so can be priced by `bond_price` and `cds_legs`."""

    def survival(self, horizons: ArrayLike) -> Array:
        raise NotImplementedError

    def error(self, horizons: ArrayLike) -> Array:
        """Estimated absolute error of `survival`. A closed form has none."""
        return jnp.zeros_like(self.survival(horizons))

    def precision(self) -> DTypeLike:
        return jnp.result_type(*jax.tree.leaves(self))

    def panel_ends(self) -> Kinks:
        """Horizons at which the curve is not smooth, or None if they are hidden by `jit`."""
        return ()

    def hazard(self, horizons: ArrayLike) -> Array:
        """Forward default intensity, -d log survival / d horizon."""
        horizons = jnp.asarray(not_negative(horizons, "horizons"), self.precision())
        value, slope = jax.jvp(self.survival, (horizons,), (jnp.ones_like(horizons),))
        return -slope / value

    def spread(self, horizons: ArrayLike, recovery: ArrayLike = 0.0) -> Array:
        """Yield spread of a zero-coupon bond whose `recovery` is paid at maturity."""
        loss = 1 - fraction(recovery, "recovery")
        alive = self.survival(horizons)
        times = jnp.broadcast_to(not_negative(horizons, "horizons"), alive.shape)
        spread = -jnp.log(1 - loss + loss * alive) / jnp.where(times > 0, times, 1)
        known = concrete(as_floats(horizons))
        if known is not None and known.all():
            return spread
        return jnp.where(times > 0, spread, loss * self.hazard(horizons))


class Lowered(Curve):
    """A `curve` less its own error, up to the longest of the `horizons`.

    How far a price moves on it estimates that price's error.
    """

    curve: Curve
    times: Float[Parameter, " H"]
    errors: Float[Parameter, "*batch H"]

    def __init__(self, curve: Curve, horizons: ArrayLike) -> None:
        # An error costs several curves, and changes slowly, so it is interpolated.
        self.curve = curve
        self.times = np.sort(np.append(horizons, np.max(horizons) * _ERROR_SHARES))
        self.errors = curve.error(self.times)

    def survival(self, horizons: ArrayLike) -> Array:
        alive, times = self.curve.survival(horizons), jnp.asarray(as_floats(horizons))
        rows = self.errors.reshape(-1, len(self.times))
        errors = jax.vmap(lambda row: jnp.interp(times, self.times, row))(rows)
        return jnp.maximum(alive - errors.reshape(alive.shape).astype(alive.dtype), 0)

    def precision(self) -> DTypeLike:
        return self.curve.precision()

    def panel_ends(self) -> Kinks:
        return self.curve.panel_ends()


def kinks_of(model: Model, posterior: Posterior) -> Kinks:
    changes = Periods.of(model).changes
    if not changes and capability(model, protocols.HasKinks) is None:
        return ()
    known = jax.tree.map(concrete, (model, posterior))
    if len(jax.tree.leaves(known)) < len(jax.tree.leaves((model, posterior))):
        return None
    if kinked := capability(known[0], protocols.HasKinks):
        return kinked.kinks(known[1]).tolist()
    return np.subtract.outer(changes, np.unique(known[1].time)).ravel().tolist()


def takes_exposure(model: Model) -> bool:
    """Whether default has an intensity that an exposure can multiply."""
    shared = capability(model, protocols.HasIntensity) is not None
    return shared and not is_contagious(model) and not grade_labels(model)


class CreditCurve(Curve):
    """What a posterior implies for one obligor. Horizons count from the posterior's time.

    Results have the posterior's leading axes, then those of the argument. They are differentiable
    in the model and, through `filter`, in how the model moves the posterior.

    Attributes:
        grade: the obligor's rating, or its event type or grade counted from 0, if the model has
            several.
        exposure: multiplies the intensity. With m, the curve is that of the first default among m
            names; with 1 / m, that of one name under a model fitted to m without their exposure.
        pool: names alive, this one included: a number, or one per type. It is needed where their
            defaults move the hidden state, and has no effect elsewhere.
    """

    model: Model
    posterior: Posterior
    grade: int | None = eqx.field(static=True)
    exposure: Float[Parameter, ""]
    pool: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        posterior: Posterior,
        *,
        grade: str | int | None = None,
        exposure: ArrayLike = 1.0,
        pool: ArrayLike | None = None,
    ) -> None:
        if not hasattr(posterior, "time"):
            raise InputError("a curve needs the `.posterior` of a filter run or a fit")
        self.model, self.posterior = model, posterior
        self.grade = grade_index(model, grade)
        self.exposure = not_negative(exposure, "exposure")
        self.pool = None if pool is None else pool_sizes(model, pool, self.grade)
        scale = concrete(self.exposure)
        if self.exposure.ndim or (not takes_exposure(model) and scale is not None and scale != 1):
            raise InputError(
                "exposure must be one number, and is not for ratings, contagion or bridges"
            )
        if is_contagious(model) and (self.pool is None or not self.pool[self.grade or 0]):
            raise InputError("defaults move this model's state, so give the `pool` of names alive")

    def survival(self, horizons: ArrayLike) -> Array:
        """Probability of no default within each horizon."""
        return self._values(horizons, error=False)

    def error(self, horizons: ArrayLike) -> Array:
        """Estimated absolute error of `survival`, from its own grid, quadrature or sampling.

        The posterior's error, which is the filter's `error`, comes on top of it.
        """
        return self._values(horizons, error=True)

    def _values(self, horizons: ArrayLike, error: bool) -> Array:
        times = not_negative(horizons, "horizons")
        values = _along(self, times.reshape(-1), error)
        return values.reshape(values.shape[:-1] + times.shape)

    def precision(self) -> DTypeLike:
        return self.posterior.time.dtype

    def panel_ends(self) -> Kinks:
        return kinks_of(self.model, self.posterior)

    def after_default(self, grade: str | int | None = None) -> Self:
        """This obligor's curve just after another name defaults: one of `grade`, or of its own."""
        other = self.grade if grade is None else grade_index(self.model, grade)
        pool = self.pool and tuple(n - (i == (other or 0)) for i, n in enumerate(self.pool))
        if pool and (min(pool) < 0 or not pool[self.grade or 0]):
            raise InputError("the pool has no other name of that grade to default")

        def one(model: Model, law: Posterior) -> Posterior:
            return require(model, protocols.HasIntensity, ALONE).after_default(law, other)

        posterior = each(one, self.model, self.posterior)
        return replace(self, posterior=posterior, pool=pool)

    def spread_jump(
        self, horizons: ArrayLike, recovery: ArrayLike = 0.0, grade: str | int | None = None
    ) -> Array:
        """Rise in the spread at another name's default: contagion, by information or directly."""
        after = self.after_default(grade).spread(horizons, recovery)
        return after - self.spread(horizons, recovery)


@partial(jax.jit, static_argnums=2)
def _along(curve: CreditCurve, horizons: Array, error: bool) -> Array:
    """The survival curve, or its `error`."""
    horizons, exposure = cast((horizons, curve.exposure), curve.posterior.time.dtype)
    contagious = is_contagious(curve.model)
    obligor = Obligor(exposure, curve.grade, curve.pool if contagious else None)

    def one(model: Model, law: Posterior) -> Array:
        survival = require(model, protocols.HasSurvival, NO_DEFAULTS).survival
        if not error:
            return survival(law, horizons, obligor)
        inexact = capability(model, protocols.HasSurvivalError)
        return inexact.survival_error(law, horizons, obligor) if inexact else 0 * horizons

    return each(one, curve.model, curve.posterior, alone=contagious)


def grade_index(model: Model, grade: str | int | None) -> int | None:
    labels, count = grade_labels(model), model.event_types()
    if grade is None and count == 1:
        return None
    if isinstance(grade, str) and grade in labels:
        return labels.index(grade)
    if not isinstance(grade, int | np.integer) or not 0 <= grade < count:
        choices = ", ".join(labels) or f"0 to {count - 1}"
        raise InputError(f"grade must be one of {choices}; got {grade!r}")
    return int(grade)


def pool_sizes(model: Model, pool: ArrayLike, grade: int | None) -> tuple[int, ...]:
    """Names of each type, from one number for `grade` or from a number per type."""
    sizes, count = Pool(pool).size.astype(int), model.event_types()
    if len(sizes) == 1 and (count == 1 or grade is not None):
        return tuple(int(sizes[0]) * (i == (grade or 0)) for i in range(count))
    if len(sizes) != count:
        raise InputError(f"give the names of each of {count} grades, or a number and its grade")
    return tuple(sizes.tolist())
