"""What a model can do beyond being filtered, as one protocol for each capability.

A model, or its engine, has a capability by having the methods. Other code asks for it through
`capability`, and never for a class. Methods that look ahead see one row of parameters and one
posterior; those for calibration run on the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jax import Array

from jfilter.core.model import Model, capability
from jfilter.core.parameters import Parameter
from jfilter.core.results import Evidence, LikeliestPath, Posterior, Residuals, Simulation
from jfilter.core.steps import Observations

# Values by parameter, each with a leading axis: of length one if pooled, else one for each series.
Starts = list[dict[str, np.ndarray]]


class Obligor(NamedTuple):
    """Whose default is asked about."""

    exposure: Array | float = 1.0  # multiplies the intensity
    grade: int | None = None  # or type of event; None is any
    pool: tuple[int, ...] | None = None  # names alive by type, only where their defaults matter


@runtime_checkable
class Simulates(Protocol):
    def sample(self, key: Array, start: float, end: float, paths: int) -> Simulation:
        """Further keywords are the design that `simulate` passes on."""


@runtime_checkable
class Audits(Protocol):
    def audit(self, observations: Any, result: Any, at: Array | None, prior: Any) -> Evidence:
        """The evidence of a result, with the errors that one pass over the data cannot see.

        `result` is an `Evidence` or a `FilterResult`. A grid, for one, compares it with a coarser
        grid's. Nothing here is differentiated, and a fit calls it at its optimum alone.
        """


@runtime_checkable
class ChecksDeparture(Protocol):
    def check_departure(self, observations: Any, prior: Any) -> None:
        """Raise `InputError` if the windows cannot follow this prior, or begin without one."""


@runtime_checkable
class HasResiduals(Protocol):
    def residuals(self, observations: Any) -> Residuals | None:
        """Of the sampled columns, if there are any. Events have the filter's compensator."""


@runtime_checkable
class QualifiesResiduals(Protocol):
    def residual_caveat(self) -> str: ...


@runtime_checkable
class Decodes(Protocol):
    def likeliest(self, observations: Observations) -> LikeliestPath:
        """The jointly most likely states."""


@runtime_checkable
class HasGrid(Protocol):
    def grid_order(self) -> int:
        """The power of the spacing that the error falls with."""


@runtime_checkable
class Samples(Protocol):
    def replicate(self, series: Any, number: Array) -> tuple[Array, Evidence]:
        """[S] each step's log-likelihood in one of many independent Monte Carlo runs."""


@runtime_checkable
class Piecewise(Protocol):
    def change_times(self) -> tuple[float, ...]:
        """Times at which the parameters change."""


# Looking ahead.


@runtime_checkable
class HasSurvival(Protocol):
    def survival(self, posterior: Any, horizons: Array, obligor: Obligor) -> Array:
        """[H] probability of no default within each horizon."""


@runtime_checkable
class HasSurvivalError(Protocol):
    def survival_error(self, posterior: Any, horizons: Array, obligor: Obligor) -> Array:
        """[H] estimated absolute error that `survival` adds to its posterior's."""


@runtime_checkable
class HasKinks(Protocol):
    def kinks(self, posterior: Any) -> np.ndarray:
        """Horizons at which the survival curves of a batch of posteriors are not smooth."""


@runtime_checkable
class HasIntensity(Protocol):
    """Many names can share the hidden state, and an exposure can multiply their intensity."""

    def after_default(self, posterior: Any, grade: int | None) -> Posterior:
        """The posterior updated by one default now."""


@runtime_checkable
class HasDefaultLaw(Protocol):
    def default_law(self, posterior: Any, horizon: Array, names: tuple[int, ...]) -> Array:
        """[names[0] + 1, ...] joint law of the defaults of each type."""


@runtime_checkable
class Contagious(Protocol):
    def contagious(self) -> bool:
        """Whether a default moves the hidden state itself."""


@runtime_checkable
class HasRatings(Protocol):
    def grade_labels(self) -> tuple[str, ...]: ...

    def can_default(self) -> bool:
        """Whether there is a default grade, and a rate into it as far as `jit` shows."""

    def migration(self, posterior: Any, horizons: Array) -> Array:
        """[H, R, R] transition matrices."""

    def default_chances(self, posterior: Any, horizon: Array, key: Array) -> Array:
        """[R] probability of default from each grade, given one drawn path of the economy."""


@runtime_checkable
class HasYieldCurve(Protocol):
    def filtered_prices(self, posterior: Any, maturities: Array) -> Array:
        """[M] zero-coupon bonds, averaged over the posterior."""


@runtime_checkable
class HasShortRate(Protocol):
    def prices_from(self, posterior: Any, rate: Array, maturities: Array) -> Array:
        """[M] the same, where they also depend on a short rate that is seen."""


@runtime_checkable
class HasClaims(Protocol):
    """Default can come only at maturity, as a payment that falls short."""

    def paid_in_full(self, posterior: Any) -> Array:
        """The probability that it does not."""


@runtime_checkable
class HasBond(Protocol):
    def bond_price(self, posterior: Any, discount: Any, recovery: float) -> Array:
        """Of one paid at maturity, or the `recovery` on default."""


@runtime_checkable
class Matures(Protocol):
    @property
    def maturity(self) -> Parameter:
        """The time past which the model says nothing."""


@runtime_checkable
class HasMaturities(Protocol):
    @property
    def maturities(self) -> tuple[float, ...]:
        """Of the columns, which are rates or spreads."""


@runtime_checkable
class HasSwaps(Protocol):
    def swap_terms(self) -> tuple[float, Any, int]:
        """Of the swaps that it is fitted to: recovery, discount rate or curve, payments a year."""


@runtime_checkable
class RiskNeutral(Protocol):
    def pricing_basis(self) -> str:
        """Why its curves are risk-neutral, even after a fit to history."""


# Calibration.


@runtime_checkable
class HasStarts(Protocol):
    def starts(self, observations: Any, pooled: bool, count: int) -> Starts:
        """Up to `count` starting values from the data, best guess first."""


@runtime_checkable
class HasSurvey(Protocol):
    def survey(self, observations: Any, pooled: bool) -> Starts:
        """Values in order along a line on which the likelihood has several peaks."""


@runtime_checkable
class HasScouts(Protocol):
    def scouts(self, observations: Any, pooled: bool) -> Starts:
        """Values in which a rare and brief regime explains the most extreme data."""


@runtime_checkable
class HasStates(Protocol):
    @property
    def states(self) -> int:
        """The number of regimes, factors or grid points."""


@runtime_checkable
class HasOrder(Protocol):
    def in_order(self, other: Any) -> Any:
        """`other` relabelled in the way that sorts this model's regimes or factors."""


@runtime_checkable
class HasUsualForm(Protocol):
    def canonical(self) -> Any:
        """The same model in its usual form, where that takes more than relabelling."""


@runtime_checkable
class SupportsEM(Protocol):
    def em_obstacle(self) -> str | None:
        """What in this model keeps EM from moving it, if anything."""

    def expectation(self, observations: Any) -> tuple[Evidence, Callable[[Any], Array]]:
        """The E step: the evidence, and another model's expected complete log-likelihood."""


@runtime_checkable
class HoldsParameters(Protocol):
    def unidentified(self, observations: Any) -> dict[str, str]:
        """Parameters that such data cannot give, each with the reason. A fit holds them."""


@runtime_checkable
class Cautions(Protocol):
    def caution(self, observations: Any) -> str | None:
        """What anyone who fits such data should know."""


@runtime_checkable
class HasMemory(Protocol):
    def memory(self) -> float | None:
        """Shortest time over which the hidden state forgets itself."""


@runtime_checkable
class ExplainsBoundary(Protocol):
    def degenerate(self, names: set[str]) -> str | None:
        """What it means for this model that the data do not determine these parameters."""


def grade_labels(model: Model) -> tuple[str, ...]:
    """Names of the grades, if obligors migrate between them."""
    return rated.grade_labels() if (rated := capability(model, HasRatings)) else ()


def is_contagious(model: Model) -> bool:
    return (found := capability(model, Contagious)) is not None and found.contagious()


def starts_of(model: Model, observations: Observations, pooled: bool, count: int) -> Starts:
    found = capability(model, HasStarts)
    return found.starts(observations, pooled, count)[:count] if found else []
