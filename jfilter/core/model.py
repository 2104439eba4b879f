"""The base of every model: what inference, calibration and pricing may ask of one."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import as_floats, is_traced, replace
from jfilter.core.constraints import Real
from jfilter.core.results import Evidence, FilterResult, Residuals, target
from jfilter.core.status import Causes, InputError
from jfilter.core.steps import Observations
from jfilter.numerics.binomial import mixed_binomial


class Model(eqx.Module):
    """A pytree whose leaves are its natural parameters; everything else is static.

    A parameter may carry one extra leading axis, which gives each series its own value.
    """

    constraints: ClassVar[Mapping[str, Real]]
    observes: ClassVar[type[Observations]]
    column_names: ClassVar[tuple[str, ...]] = ()  # if the model fixes what each column is

    def __post_init__(self) -> None:
        for name, value in self.parameters().items():
            value = as_floats(value, name)
            object.__setattr__(self, name, value)
            _check_parameter(name, value, self.constraints[name])
        self.check_shapes()

    def parameters(self) -> dict[str, Any]:
        """Natural parameters by name, without the optional ones left at None."""
        values = {name: getattr(self, name) for name in self.constraints}
        return {
            name: np.asarray(value, float) if type(value) in (int, float) else value  # from tree_at
            for name, value in values.items()
            if value is not None
        }

    def shape_of(self, name: str) -> tuple[int, ...]:
        """Shape of one series' parameter."""
        shape = np.shape(getattr(self, name))
        return shape[len(shape) - self.constraints[name].ndim :]

    def broadcast(self, count: int) -> Self:
        """The same model with a leading axis of `count` on every parameter."""
        values = {}
        for name, value in self.parameters().items():
            shape = self.shape_of(name)
            if value.shape not in (shape, (1, *shape), (count, *shape)):
                raise InputError(
                    f"{name} has values for {len(value)} series, but {count} are given"
                )
            module = np if isinstance(value, np.ndarray | np.generic) else jnp
            values[name] = module.broadcast_to(value, (count, *shape))
        return replace(self, **values)

    def check_shapes(self) -> None:
        """Raise `InputError` if the parameters do not fit one another."""

    def require_shapes(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        for name in shapes.keys() & self.parameters().keys():
            if self.shape_of(name) != shapes[name]:
                raise InputError(f"{name} has shape {self.shape_of(name)}, not {shapes[name]}")

    def check(self, observations: Any) -> None:
        """Raise `InputError` if these observations do not fit the model."""
        if not isinstance(observations, self.observes):
            raise InputError(
                f"{type(self).__name__} needs {self.observes.__name__}, "
                f"got {type(observations).__name__}"
            )

    def check_departure(self, observations: Any, prior: Any) -> None:
        """Raise `InputError` if the windows cannot follow this prior, or begin without one."""

    # The engine's side. Here every parameter has a leading axis that matches the observations'.

    def valid(self) -> Array:
        """[B] whether each series' parameters meet their constraints."""
        checks = [
            self.constraints[name].holds(value).reshape(len(value), -1).all(axis=1)
            for name, value in self.parameters().items()
        ]
        return jnp.stack(checks).all(axis=0)

    def evidence(self, observations: Any) -> Evidence:
        """By default that of the filter; an engine with a faster route overrides it."""
        result = self.forward(observations, None, None)
        return Evidence(result.log_likelihood, result.error, result.status)

    def forward(self, observations: Any, at: Array | None, prior: Any) -> FilterResult:
        raise NotImplementedError

    def backward(self, observations: Any, at: Array) -> FilterResult:
        raise NotImplementedError

    def residuals(self, observations: Any) -> Residuals | None:
        """Of the sampled columns, if there are any. Events have the filter's compensator."""
        return None

    def state_size(self, observations: Any) -> int:
        """Floats that one series carries through a step; it sets the width of a block."""
        return 32

    def sized(self, observations: Any) -> Self:
        """The model with any open truncation level chosen for these observations."""
        return self

    def refined(self, observations: Any, causes: Causes = ()) -> Self | None:
        """The model at the next finer resolution, or None if there is none.

        `causes` are the statuses to mend; `COARSE` also stands for an error above the `target`.
        Without any, the error of `evidence` itself is too large.
        """
        return None

    def audited(self, observations: Any, result: Any, at: Array | None, prior: Any) -> Evidence:
        """The result's evidence, with the errors that one pass over the data cannot see.

        `result` is an `Evidence` or a filter's `FilterResult`. A grid, for one, compares it with a
        coarser grid's. Nothing here is differentiated, and a fit calls it at its optimum alone.
        """
        return Evidence(result.log_likelihood, result.error, result.status)

    def magnitude(self, observations: Any) -> Array:
        """[B] summed size of the log-likelihood's terms, which sets its rounding error."""
        return 8 * (1 + jnp.asarray(observations.counts, observations.dtype))

    def target(self, observations: Any) -> Any:
        """The error, one number or [B], above which a series is refined outside `jit`."""
        return target(jax.dtypes.canonicalize_dtype(observations.dtype))

    def matching(self, posterior: Any) -> Self:
        """The model at the resolution of a posterior, which may come from a refined run."""
        return self

    def adopted(self, posterior: Any) -> Any:
        """A posterior from a coarser run, [B, ...], at this model's resolution."""
        return posterior

    # Prediction, from one row of parameters and one posterior.

    def event_types(self) -> int:
        """Number of event types or grades."""
        return 1

    def grade_labels(self) -> tuple[str, ...]:
        """Names of the grades, if obligors migrate between them."""
        return ()

    def change_times(self) -> tuple[float, ...]:
        """Times at which the parameters change."""
        return ()

    def change_cuts(self, observations: Observations) -> Array:
        """[B, C] the change times, once for each series."""
        changes = jnp.array(self.change_times(), observations.dtype)
        return jnp.broadcast_to(changes, (len(observations), len(changes)))

    def period_at(self, time: Array) -> Array:
        return jnp.searchsorted(jnp.array(self.change_times(), time.dtype), time, side="right")

    def period_lengths(self, now: Array, horizons: Array) -> list[Array]:
        """How much of each horizon falls in each period. A change belongs to what follows it."""
        reached = [jnp.zeros_like(horizons)]
        for change in self.change_times():
            ahead = jnp.maximum(change - now, 0)
            reached.append(jnp.where(horizons < ahead, horizons, ahead))
        return [high - low for low, high in pairwise([*reached, horizons])]

    def survival(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        """[H] probability of no event within each horizon."""
        raise InputError(f"{type(self).__name__} has no defaults to give a survival curve for")

    def survival_error(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        """[H] estimated absolute error that `survival` adds to its posterior's."""
        return jnp.zeros_like(horizons)

    def default_law(self, posterior: Any, horizon: Array, names: tuple[int, ...]) -> Array:
        """Joint law of the defaults of each type. This needs `survival` at complex exposures."""
        kind = int(np.argmax(names))
        if sum(names) != names[kind]:
            raise InputError("this model gives the defaults of one type at a time")
        at = jax.vmap(lambda exposure: self.survival(posterior, horizon[None], exposure, kind)[0])
        return mixed_binomial(at, names[kind], horizon.dtype).reshape([n + 1 for n in names])

    def pool_survival(self, posterior: Any, horizons: Array, names: Any, kind: int) -> Array:
        """`survival` of one name in a contagious pool: the expected share of names like it."""
        shares = (1 - np.indices([n + 1 for n in names])[kind] / names[kind]).astype(horizons.dtype)
        return lax.map(
            lambda time: (self.default_law(posterior, time, names) * shares).sum(), horizons
        )

    def pool_survival_error(self, posterior: Any, horizons: Array, names: Any, kind: int) -> Array:
        return jnp.zeros_like(horizons)

    def after_default(self, posterior: Any, grade: Any) -> Any:
        """The posterior updated by one default now."""
        return posterior.weighted()

    def takes_exposure(self) -> bool:
        """Whether default has an intensity that an exposure can multiply."""
        return not self.contagious()

    def has_kinks(self) -> bool:
        return bool(self.change_times())

    def kinks(self, posterior: Any) -> np.ndarray:
        """Horizons at which the survival curves of these posteriors are not smooth, on the host."""
        return np.subtract.outer(self.change_times(), np.unique(posterior.time)).ravel()

    def contagious(self) -> bool:
        """Whether a default moves the hidden state itself."""
        return False

    def prices_together(self) -> int | None:
        """How many posteriors to price side by side; None for one at a time."""
        return 256

    def sample(self, key: Array, *, start: float, end: float, paths: int, **design: Any) -> Any:
        raise NotImplementedError

    # Calibration, on the host.

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        """Up to `count` starting values from the data, best guess first.

        Each has a leading axis: of length one if `pooled`, else one entry per series.
        """
        return []

    def survey(self, observations: Any, pooled: bool) -> list[dict[str, np.ndarray]]:
        """Values like `starts`, in order along a line on which the likelihood has several peaks."""
        return []

    def scouts(self, observations: Any, pooled: bool) -> list[dict[str, np.ndarray]]:
        """Values like `starts`, in which a rare and brief regime explains the most extreme data."""
        return []

    def rough(self, observations: Any) -> Self:
        """The model at a truncation that serves most series; `refined` leads on from it."""
        return self

    def canonical(self) -> Self:
        """The same model in its usual form, where that takes more than relabelling."""
        return self

    def in_order(self, other: Self) -> Self:
        """`other` relabelled in the way that puts this model's regimes in order of intensity."""
        return other

    def unidentified(self, observations: Any) -> dict[str, str]:
        """Parameters that such data cannot give, each with the reason. A fit holds them."""
        return {}

    def caution(self, observations: Any) -> str | None:
        """What anyone who fits such data should know."""
        return None

    def memory(self) -> float | None:
        """Shortest time over which the hidden state forgets itself."""
        return None

    def degenerate(self, names: set[str]) -> str | None:
        """What it means for this model that the data do not determine these parameters."""
        return None


def _check_parameter(name: str, value: Any, constraint: Real) -> None:
    if value.ndim not in (constraint.ndim, constraint.ndim + 1) or value.size == 0:
        kind = ("a number", "a vector", "a matrix", "a stack of matrices")[constraint.ndim]
        raise InputError(f"{name} must be {kind}, or one per series; got shape {value.shape}")
    if is_traced(value):
        return
    value = np.asarray(value)
    broken = ~np.asarray(constraint.holds(value))
    if broken.any():
        index = tuple(np.argwhere(broken)[0])
        place = "".join(f"[{i}]" for i in index)
        raise InputError(
            f"{name} must be {constraint.requirement}, but {name}{place} is {value[index]:g}"
        )
