"""`log_density`: the parameters' posterior in unconstrained coordinates, for any sampler."""

from collections.abc import Iterable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from jaxtyping import Float
from numpy.typing import ArrayLike

import jfilter as jf
from calibration.data.dataset import Dataset, as_dataset
from calibration.data.table import listed
from calibration.fitting.method import Method
from calibration.forecasting.coordinates import (
    Coordinates,
    held_in,
    normal_law,
    square_root,
    undetermined_in,
)
from calibration.forecasting.fitted import Source, fitted
from calibration.forecasting.priors import (
    Prior,
    Priors,
    default_widths,
    described,
    given_priors,
    is_bounded,
    is_normal,
)
from calibration.keywords import words_errors
from calibration.results.fit import Fit
from jfilter.core.arrays import cast, replace
from jfilter.core.constraints import Probability
from jfilter.core.engine import Resolution
from jfilter.core.layout import Layout
from jfilter.core.model import capability
from jfilter.core.parameters import Parameter
from jfilter.core.protocols import Samples, starts_of
from jfilter.core.results import Evidence
from jfilter.core.status import REFINABLE
from jfilter.core.steps import Observations
from jfilter.engines.batches import batch_evidence, block_width
from jfilter.inference import check
from jfilter.numerics.blocks import map_blocks

_REACH = 4.0  # standard deviations, in each main direction, that the first resolution covers
_UNKNOWN_SPREAD = 0.25  # of a coordinate without a standard error
_WIDEST = 1.0  # standard deviation of a logarithm or log-odds that a quadratic is trusted for
_AUDITED_TOGETHER = 16


class Density(eqx.Module):
    """Call it on a position [F] for the log posterior density, up to a constant.

    A position holds the logarithms of positive parameters, log-odds of probabilities, and so on.
    The density is that of the position, so it includes the Jacobian. It is a pytree, and works
    under `jit`, `grad` and `vmap`. There its resolution is fixed, and where that is too coarse it
    is NaN, never a wrong number; `covering` gives a finer one. Elsewhere it refines itself.

    Attributes:
        initial: [F] a position to start from.
        scale: [F, F] a square root of a rough covariance around it.
        warnings: which parameters were held, and why.
    """

    template: jf.Model
    observations: Observations
    held: Float[Parameter, " P"]
    initial: Float[Parameter, " F"]
    scale: Float[Parameter, "F F"]
    width: Float[Parameter, " F"]  # of the default normal priors, around `initial`
    coordinates: Coordinates = eqx.field(static=True)
    given: tuple[Prior, ...] = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True, default=())

    def __call__(self, position: ArrayLike) -> Array:
        at = self._checked(position)
        model = self.to_model(at)
        value = jf.log_likelihood(model, self.observations).sum() + self.log_prior(at)
        return jnp.where(model.broadcast(1).valid()[0], value, -jnp.inf)

    @property
    def labels(self) -> list[str]:
        """The parameter behind each coordinate."""
        return self.coordinates.labels()

    @property
    def priors(self) -> dict[str, str]:
        """The prior of each free parameter, as text."""
        return described(self.coordinates, self.given, *map(np.asarray, (self.initial, self.width)))

    def to_model(self, position: ArrayLike) -> jf.Model:
        """The model at a position [F], or with a row of parameters for each of [N, F]."""
        natural = self.coordinates.naturals(self._checked(position, many=True), self.held)
        return self.coordinates.layout.build(self.template, natural)

    def to_position(self, model: jf.Model) -> np.ndarray:
        """The inverse of `to_model`."""
        return self.coordinates.position(self.coordinates.layout.flatten(model))

    def log_prior(self, position: ArrayLike) -> Array:
        """The prior's part of the density, with the Jacobian."""
        at, normal = self._checked(position), is_normal(self.coordinates, self.given)
        held = jnp.asarray(self.held, at.dtype)
        natural = self.coordinates.natural(at, held)
        value = norm.logpdf(at, self.initial, self.width)[np.flatnonzero(normal)].sum()
        value += sum(prior(natural) for prior in self.given)
        return value + self.coordinates.log_jacobian(at, held, ~normal)

    def unaudited(self, position: Array) -> Array:
        """The density whatever its error, for a sampler that checks its draws by `statuses`."""
        model = self._for_each_series(position)
        width = block_width(model, self.observations, len(self.observations))
        found = map_blocks(lambda x, y: x.engine.log_likelihood(y), width, model, self.observations)
        value = found.log_likelihood.sum() + self.log_prior(position)
        return jnp.where(model.valid()[0], value, -jnp.inf)

    def statuses(self, positions: ArrayLike) -> np.ndarray:
        """[N, B] the `Status` of each series at each position [N, F], at this resolution."""
        with jax.enable_x64(True):
            rows = np.reshape(positions, (-1, len(self.initial)))
            size = -(-len(rows) // _AUDITED_TOGETHER) * _AUDITED_TOGETHER
            blocks = np.resize(rows, (size, rows.shape[1])).reshape(
                -1, _AUDITED_TOGETHER, rows.shape[1]
            )
            return np.concatenate([_audit(self, x).status for x in blocks])[: len(rows)]

    def covering(self, positions: ArrayLike) -> Self:
        """At a resolution that is fine enough at these positions [N, F], or else the finest."""
        density, rows = self, np.reshape(positions, (-1, len(self.initial)))
        while (coarse := np.isin(statuses := density.statuses(rows), REFINABLE)).any():
            causes = {jf.Status(code) for code in np.unique(statuses[coarse])}
            finer = density.template.engine.rescaled(Resolution.FINER, self.observations, causes)
            if finer is density.template:
                break
            density, rows = replace(density, template=finer), rows[coarse.any(axis=1)]
        return density

    def _for_each_series(self, position: Array) -> jf.Model:
        model = cast(self.to_model(position), self.observations.dtype)
        return model.broadcast(len(self.observations))

    def _checked(self, position: ArrayLike, many: bool = False) -> Array:
        at, size = jnp.asarray(position, float), len(self.coordinates.entries)
        if at.shape[-1:] != (size,) or at.ndim > 1 + many:
            rows = " in each row of a matrix, or alone" * many
            raise jf.InputError(f"a position has {size} numbers{rows}; got shape {at.shape}")
        return at


@jax.jit
def _audit(density: Density, positions: Array) -> Evidence:
    def at(position: Array) -> Evidence:
        return batch_evidence(density._for_each_series(position), density.observations)

    return lax.map(at, positions)


@words_errors
def log_density(
    model: jf.Model | Source,
    data: Dataset | Observations | None = None,
    *,
    priors: Priors = None,
    fixed: str | Iterable[str] = (),
) -> Density:
    """The posterior of the free parameters, pooled over the series, as a `Density`.

    By default a positive parameter is log-normal around the model's value, with a standard
    deviation of 2.5 in its logarithm. Probabilities and correlations are uniform. Any other is
    normal around its value, ten times as wide as the largest of that value, its usual size and its
    standard error. `Density.priors` lists them.

    Args:
        model: a model; or a `Fit` or its folder, whose fixed parameters stay fixed. Where a fit
            leaves a parameter undetermined, the data's starting value takes its place.
        data: not needed for a saved fit that names its file.
        priors: by parameter or entry, as `"lognormal(median, sd of the log)"`, `"normal(mean,
            sd)"`, `"gamma(shape, rate)"`, `"beta(a, b)"`, or a log-density of the natural value.
        fixed: more parameters to hold, as in `fit`.
    """
    held = [fixed] if isinstance(fixed, str) else list(fixed)
    with jax.enable_x64(True):
        if isinstance(model, jf.Model):
            return _density(model, None, as_dataset(data).observations, priors, held)
        source = fitted(model)
        fit = source.fit
        return _density(fit.model, fit, source.data(data).observations, priors, held + held_in(fit))


def _density(
    model: jf.Model, fit: Fit | None, observations: Observations, priors: Priors, fixed: list[str]
) -> Density:
    check(model, observations)
    if capability(model, Samples):
        raise jf.InputError(
            "a particle filter's likelihood is too rough for a sampler that follows its gradient; "
            "use the fit's normal approximation, or `filter_parameters`"
        )
    layout, warnings = Method(fixed).layout(model, observations)
    labels, natural = layout.labels(), layout.flatten(model)
    if natural.ndim > 1:
        raise jf.InputError("a density needs one set of parameters, and not one for each series")
    fixed = [label for i, label in enumerate(labels) if i not in layout.free]
    given, start = given_priors(priors, layout), natural.copy()
    if fit is not None and (open_ := [x for x in undetermined_in(fit) if x not in fixed]):
        stuck = _restart(start, model, observations, layout, open_)
        stuck = [x for x in stuck if all(labels.index(x) not in prior.entries for prior in given)]
        fixed += stuck
        warnings += [
            f"Held at the estimate, since the data do not even suggest a size: {listed(stuck)}. "
            "Give --priors to free them."
        ] * bool(stuck)
    coordinates = Coordinates.of(model, fixed)
    if not coordinates.entries:
        raise jf.InputError("no parameter is free, so there is nothing to sample")
    initial = coordinates.position(start)
    covariance = _covariance(fit, coordinates)
    errors, rules = np.sqrt(np.diag(covariance)), layout.rules()
    scaled = is_bounded(coordinates) | [rules[i].logarithmic for i in coordinates.entries]
    scale = np.where(scaled, np.minimum(_WIDEST / errors, 1), 1)[:, None] * square_root(covariance)
    width = default_widths(coordinates, initial, errors)
    template = model.engine.rescaled(Resolution.INITIAL, observations)
    arrays = observations.astype(np.float64), natural, initial, scale, width
    density = Density(template, *arrays, coordinates, given, tuple(warnings))
    if not np.isfinite(jax.jit(Density.log_prior)(density, initial)):
        raise jf.InputError("a prior rules out the model's own values, where sampling would begin")
    return density.covering(initial + _REACH * np.vstack([0 * initial, scale.T, -scale.T]))


def _restart(
    natural: np.ndarray, model: jf.Model, data: Observations, layout: Layout, labels: list[str]
) -> list[str]:
    """Move these entries off their boundary, in place. Returns those that have nowhere to go."""
    values = next(iter(starts_of(model, data, True, 1)), {})
    values = {name: x[0] for name, x in values.items() if name in layout.names}
    guess, rules, stuck = layout.flatten(replace(model, **values)), layout.rules(), []
    for label in labels:
        (entry,) = layout.select(label)
        if isinstance(rules[entry], Probability):
            natural[entry] = np.clip(natural[entry], 0.05, 0.95)
        elif label.partition("[")[0] in values and (guess[entry] or not rules[entry].logarithmic):
            natural[entry] = guess[entry]
        elif rules[entry].logarithmic:
            stuck.append(label)
    return stuck


def _covariance(fit: Fit | None, coordinates: Coordinates) -> np.ndarray:
    """The fit's, for the coordinates that it has one for."""
    covariance = _UNKNOWN_SPREAD**2 * np.eye(len(coordinates.entries))
    if fit is not None:
        known, _, found = normal_law(fit)
        _, mine, theirs = np.intersect1d(coordinates.index, known.index, return_indices=True)
        covariance[np.ix_(mine, mine)] = found[np.ix_(theirs, theirs)]
    return covariance
