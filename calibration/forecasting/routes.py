"""Which route a model's forecast takes, by what the model can do; and the sum over series."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jax import Array

import jfilter as jf
from calibration.forecasting import chains, laws, panels, paths, square_root
from calibration.forecasting.book import Book, Question
from calibration.forecasting.futures import Future, Tallies, Transform
from calibration.forecasting.laws import Law
from jfilter.core import protocols
from jfilter.core.arrays import take
from jfilter.core.model import capability, require
from jfilter.core.results import Posterior
from jfilter.engines.chain.migration import NO_DEFAULT
from jfilter.engines.particle.drawing import HasDynamics
from jfilter.engines.particle.prediction import HasClosedSurvival
from jfilter.numerics.periods import Periods

NO_DEFAULTS = "has no defaults to forecast"
_BLOCK = 128  # exposures in one call, so that one program serves every size
_SIZES = 2**10, 2**14, 2**18  # of a model's own law; each is compiled anew


@runtime_checkable
class HasCountLaw(Protocol):
    def count_law(self, posterior: Posterior, horizon: float, size: int, exposure: float) -> Array:
        """[size] probabilities of 0 to `size - 1` events at a constant exposure."""


@runtime_checkable
class _MayHaveEvents(Protocol):
    def has_events(self) -> bool: ...


class Laws(NamedTuple):
    """What B series come to at H horizons, each series being independent of the others."""

    counts: list[Law]  # [H] of all series together
    losses: list[Law] | None
    by_series: list[list[Law]]  # [B][H] counts
    chances: list[np.ndarray | None]  # [B] as in `Future`
    methods: list[str]


def is_one_name(model: jf.Model) -> bool:
    """Whether a series is one firm or bond, and no population that shares an intensity."""
    return not (capability(model, protocols.HasIntensity) or isinstance(model, panels.HasObligors))


def check(model: jf.Model) -> None:
    """Raise `InputError` unless something can default."""
    if (rated := capability(model, protocols.HasRatings)) and not rated.can_default():
        raise jf.InputError(f"{NO_DEFAULT}; name the grades that are defaults as --default-grades")
    if is_one_name(model):
        if not capability(model, protocols.HasClaims):
            require(model, protocols.HasSurvival, NO_DEFAULTS)
    else:
        found = capability(model, _MayHaveEvents)
        if found and not found.has_events() and issubclass(model.observes, jf.Events):
            raise jf.InputError(f"{type(model).__name__} {NO_DEFAULTS}")


def look_ahead(
    model: jf.Model, posterior: Posterior, books: Sequence[Book], question: Question
) -> Laws:
    """From posteriors [B], under one set of parameters or one for each series."""
    if question.scenario.regime is not None and not has_regimes(model):
        raise jf.InputError(f"--regime does not apply to {type(model).__name__}")
    if is_one_name(model):
        futures = _names(model, posterior, books, question.horizons)
    else:
        rows, each_end = jax.device_get((model.broadcast(len(books)), posterior))
        futures = [
            _future(take(rows, i), take(each_end, i), book, question)
            for i, book in enumerate(books)
        ]
    counts = [x.counts(question.reach) for x in futures]
    losses = None
    if books[0].losses is not None:
        each = [x.losses(own, question.rng) for x, own in zip(futures, counts, strict=True)]
        losses = [laws.total(x) for x in zip(*each, strict=True)]
    together = [laws.total(x, question.reach or 0) for x in zip(*counts, strict=True)]
    methods = list(dict.fromkeys(x.method for x in futures if x.method))
    return Laws(
        together,
        losses,
        counts,
        [x.chances() if question.reach is None else None for x in futures],
        methods,
    )


def averaged(each: Iterable[Laws]) -> Laws:
    """Over draws of the parameters, which all series share."""

    def mean(rows: Sequence[Sequence[Law]]) -> list[Law]:
        return [laws.average(x) for x in zip(*rows, strict=True)]

    kept, sums = list[Laws](), list[np.ndarray | None]()
    for one in each:  # a large book's chances are summed as they come
        pairs = zip(sums or [np.zeros(())] * len(one.chances), one.chances, strict=True)
        sums = [None if a is None or b is None else a + b for a, b in pairs]
        kept.append(one._replace(chances=[]))
    counts, losses, by_series, _, methods = zip(*kept, strict=True)
    return Laws(
        mean(counts),
        None if losses[0] is None else mean(losses),
        [mean(x) for x in zip(*by_series, strict=True)],
        [None if x is None else x / len(kept) for x in sums],
        methods[0],
    )


def has_regimes(model: jf.Model) -> bool:
    if isinstance(model, panels.HasObligors):
        return model.size_of("regimes") > 0
    chained = capability(model, chains.HasOutlook) and not capability(model, protocols.HasGrid)
    return bool(chained) and not is_one_name(model)


def _future(model: jf.Model, posterior: Posterior, book: Book, question: Question) -> Future:
    horizons = question.horizons
    if not book.sizes.any() and not protocols.grade_labels(model):
        return Tallies(
            book, "", [(np.ones(1), np.zeros((1, len(book.sizes)), int))] * len(horizons)
        )
    if isinstance(model, panels.HasObligors):
        return panels.future(model, posterior, book, question)
    if isinstance(model, HasCountLaw):
        return _own_law(model, posterior, book, question)
    if capability(model, chains.HasOutlook):
        return chains.future(model, posterior, book, question)
    if isinstance(posterior, jf.GammaMixture) and isinstance(model, square_root.HasCoefficients):
        terms = model, Periods.of(model), posterior, horizons
        return Transform(
            book, "generating function", lambda x: square_root.laplace(*terms, x @ book.sizes)
        )
    closed = isinstance(model, HasClosedSurvival) and not protocols.is_contagious(model)
    if isinstance(model, HasDynamics) and not closed:
        assert isinstance(posterior, jf.Particles)
        return paths.future(model, posterior, book, question)
    if protocols.is_contagious(model) or len(book.sizes) > 1:
        raise jf.InputError(f"{type(model).__name__} needs a method `count_law` to be forecast")

    def generating(lack: np.ndarray) -> np.ndarray:
        exposures = np.pad(lack @ book.sizes, (0, -len(lack) % _BLOCK)).reshape(-1, _BLOCK)
        values = [_survival(model, posterior, horizons, x) for x in exposures]
        return np.concatenate(values).T[:, : len(lack)]

    if isinstance(posterior, jf.Particles):
        method, draws = "generating function from the particles", float(posterior.ess)
        return Transform(book, method, generating, extends=False, draws=draws)
    return Transform(book, "generating function", generating)


@jax.jit
def _survival(model: jf.Model, posterior: Posterior, horizons: Array, exposures: Array) -> Array:
    """At the exposure y (1 - z), the survival function is the count's generating function."""
    survival = require(model, protocols.HasSurvival, NO_DEFAULTS).survival
    return jax.vmap(lambda y: survival(posterior, horizons, protocols.Obligor(y)))(exposures)


def _own_law(model: HasCountLaw, posterior: Posterior, book: Book, question: Question) -> Future:
    """In a closed pool the names are replaced, until as many have defaulted as it has."""
    names, tallies = int(book.sizes[0]) if book.closed else np.inf, []
    for horizon in question.horizons.tolist():
        for size in (x for x in _SIZES if x > min(question.reach or 0, _SIZES[-2])):
            law = np.asarray(model.count_law(posterior, horizon, size, float(book.sizes[0])))
            # A backtest needs no more than the outcome and the usual quantiles.
            if size > names or law.sum() > 1 - (1e-8 if question.reach is None else 0.01):
                break
        if not np.isfinite(law).all():
            raise jf.InputError("the rates are too high for this horizon")
        if size > names:
            law = np.append(law[: int(names)], max(1 - law[: int(names)].sum(), 0))
        tallies.append((law, np.arange(len(law))[:, None]))
    method = "generating function" + ", as if each name that defaults were replaced" * book.closed
    return Tallies(book, method, tallies, error=1e-7, floor=1e-12)


def _names(
    model: jf.Model, posterior: Posterior, books: Sequence[Book], horizons: np.ndarray
) -> list[Future]:
    """One name for each series. One that has defaulted already cannot do so again."""
    left = np.full((1, 1), np.inf)
    if isinstance(model, protocols.Matures):
        left = np.reshape(np.asarray(model.maturity) - np.asarray(posterior.time), (-1, 1))
    if capability(model, protocols.HasSurvival):
        curve, times = jf.CreditCurve(model, posterior), np.append(0, horizons)
        # Nothing defaults after the maturity.
        ends = np.broadcast_to(np.clip(left, 0, times[-1]), (len(books), 1))
        grid, index = np.unique(np.minimum(times, ends), return_inverse=True)
        index = index.reshape(len(books), -1)
        alive, errors = (
            np.take_along_axis(np.asarray(x(grid)), index, 1) for x in (curve.survival, curve.error)
        )
        chances = np.clip(alive[:, :1] - alive[:, 1:], 0, 1)
    else:
        paid = require(model, protocols.HasClaims, NO_DEFAULTS).paid_in_full(posterior)
        due = (left > 0) & (horizons >= left * (1 - 1e-9))
        chances = (1 - np.asarray(paid))[:, None] * due
        errors = np.zeros_like(chances)
    if not np.isfinite(chances).all():
        raise jf.InputError("the model gives no survival probability for some series")
    outcomes = np.array([[0], [1]])
    return [
        Tallies(
            book,
            "each name's survival curve, with the names independent",
            [(np.array([1 - x, x]), outcomes) for x in own * book.sizes.sum()],
            error=float(np.nanmax(error)),
        )
        for book, own, error in zip(books, chances, errors, strict=True)
    ]
