"""Models shaped to fit a data set. Their values hold the place of starting values."""

from typing import Any

import numpy as np

import jfilter as jf
from calibration.catalogue.panels import panel as panel
from calibration.data.dataset import Dataset
from calibration.data.tenors import tenor
from jfilter.engines.chain.regimes import MAX_REGIMES

_MOST_CATEGORIES, _MOST_FACTORS = 100, 12


def _generator(states: int) -> np.ndarray:
    if not 1 <= states <= MAX_REGIMES:
        raise jf.InputError(f"--states must be from 1 to {MAX_REGIMES}, got {states}")
    return np.ones((states, states)) - states * np.eye(states)


def _intensities(data: Dataset, states: int) -> np.ndarray:
    types = data.observations.types
    return np.ones((states, types) if types > 1 else states)


def _scale(data: Dataset) -> tuple[str, ...]:
    return tuple(data.labels or map(str, range(data.observations.grades)))


def _coefficients(data: Dataset) -> np.ndarray | None:
    covariates = data.observations.covariates
    return None if covariates is None else np.zeros(covariates.shape[-1])


def cir(data: Dataset) -> jf.Model:
    return jf.CoxCIR(1.0, 1.0, 1.0)


def frailty(data: Dataset) -> jf.Model:
    return jf.GammaFrailty(1.0, 1.0)


def hawkes(data: Dataset) -> jf.Model:
    return jf.Hawkes(1.0, 1.0, 1.0)


def markov(data: Dataset, states: int = 2) -> jf.Model:
    rates = _intensities(data, states)
    return jf.MarkovPoisson(_generator(states), rates, None, _coefficients(data))


def infectious(data: Dataset, states: int = 2) -> jf.Model:
    if states < 2:
        raise jf.InputError("--states must be at least 2 for an infection to spread")
    recovery, infection = _generator(states)[0, 1:], np.full(data.observations.types, 0.5)
    return jf.InfectiousDefaults(recovery, _intensities(data, states), infection)


def ratings(data: Dataset, states: int = 2) -> jf.Model:
    generator, size = _generator(states), data.observations.grades
    return jf.MarkovRatings(_scale(data), generator, np.zeros((states, size, size)))


def factor_ratings(data: Dataset, states: int = 2) -> jf.Model:
    generator, size = _generator(states), data.observations.grades
    return jf.FactorRatings(_scale(data), generator, np.zeros((size, size)), np.ones((states, 3)))


def counts(data: Dataset, states: int = 2) -> jf.Model:
    return jf.MarkovCounts(_generator(states), np.ones((states, data.observations.grades)))


def cir_counts(data: Dataset, states: int = 128) -> jf.Model:
    return jf.CIRCounts(1.0, 1.0, np.ones(data.observations.grades), states=states)


def signal(data: Dataset, states: int = 2) -> jf.Model:
    generator, width = _generator(states), data.observations.values.shape[-1]
    rates = _intensities(data, states) if np.any(data.observations.exposure) else None
    return jf.MarkovSignal(generator, np.zeros((states, width)), np.ones(width), rates)


def short_rate(data: Dataset, states: int = 2) -> jf.Model:
    return jf.RegimeShortRate(_generator(states), 1.0, np.zeros(states), 1.0)


def categories(data: Dataset, states: int = 2) -> jf.Model:
    size = int(np.clip(np.nan_to_num(data.observations.values).max() + 1, 2, _MOST_CATEGORIES))
    return jf.MarkovCategories(_generator(states), np.full((states, size), 1 / size))


def _factors(states: int) -> np.ndarray:
    if not 1 <= states <= _MOST_FACTORS:
        raise jf.InputError(f"--states must be from 1 to {_MOST_FACTORS} factors, got {states}")
    return np.ones(states)


def _columns(data: Dataset) -> tuple[Any, np.ndarray]:
    """Maturities, and a noise for each."""
    if data.labels is None:
        raise jf.InputError(
            "the maturities come from a reader's `labels`, and these data have none"
        )
    return [tenor(label) for label in data.labels], np.ones(len(data.labels))


def yields(data: Dataset, states: int | None = None) -> jf.Model:
    maturities, noise = _columns(data)
    ones = _factors(min(3, max(len(noise) - 1, 1)) if states is None else states)
    return jf.GaussianYields(maturities, ones, ones, 0.0, noise[:1], np.diag(ones), ones)


def quadratic_yields(data: Dataset, states: int = 1) -> jf.Model:
    (maturities, noise), ones = _columns(data), _factors(states)
    return jf.QuadraticYields(maturities, ones, ones, ones, noise)


def square_root_yields(data: Dataset) -> jf.Model:
    maturities, noise = _columns(data)
    return jf.SquareRootYields(maturities, 1.0, 1.0, 1.0, noise)


def spreads(data: Dataset) -> jf.Model:
    maturities, noise = _columns(data)
    return jf.CIRSpreads(maturities, 1.0, 1.0, 1.0, noise, **data.terms)


def merton(data: Dataset) -> jf.Model:
    return jf.Merton(0.0, 0.2)


def multi_cir(data: Dataset, states: int = 2) -> jf.Model:
    ones = _factors(states)
    return jf.MultiFactorCIR(ones, ones, ones)


def affine(data: Dataset, states: int = 1) -> jf.Model:
    ones = _factors(states)
    return jf.AffineJumpDiffusion(ones, ones, ones, ones, ones)


def ou_frailty(data: Dataset) -> jf.Model:
    return jf.OUFrailty(1.0, 1.0, np.ones(data.observations.types), _coefficients(data))


def _firm_start(data: Dataset) -> tuple[np.ndarray, dict[str, Any]]:
    """Which columns have values; and a start, unless every firm's record opens with a report."""
    seen = ~np.isnan(data.observations.values)
    first = seen[np.arange(len(seen)), seen.any(axis=2).argmax(axis=1)]
    opening = first[:, 0] | first[:, 3:4].any(axis=1)  # a report, or a price of equity
    present = np.append(seen.any(axis=(0, 1)), [False] * 3)
    return present, {} if opening.all() else {"assets": 2.0, "spread": 0.3}


def structural(data: Dataset) -> jf.Model:
    (reports, news, signal, equity, *_), terms = _firm_start(data)
    if news:
        kinds = len(data.labels or range(int(np.nanmax(data.observations.values[..., 1])) + 1))
        if kinds < 2:
            raise jf.InputError("the news are all of one kind, and so say nothing; leave them out")
        terms |= {"cuts": np.arange(kinds - 1.0), "news_noise": 1.0}
    terms |= {"signal_slope": 1.0, "signal_noise": 1.0} if signal else {}
    terms |= {"equity_noise": 0.01} if equity else {}
    return jf.NoisyAssets(0.0, 0.2, 1.0, 0.1 if reports else None, **terms)


def regime_assets(data: Dataset, states: int = 2) -> jf.Model:
    ones, spans = np.ones(len(_generator(states))), data.observations.spans[..., 0]
    period = float(f"{np.median(spans[spans > 0]):.3g}") if spans.any() else 0.25
    terms: dict[str, Any] = _firm_start(data)[1] | {"period": period}
    return jf.RegimeAssets(np.outer(ones, ones) / states, ones, ones, 1.0, 0.1, **terms)


def delayed(data: Dataset) -> jf.Model:
    return jf.LinearAccounts(1.0, 1.0, 1.0, [0.0, 0.0], 1.0, [1.0, 1.0], 0.0, 1.0)
