"""Slow references for structural credit models under incomplete information.

`mu` is the drift of assets, and `drift` is mu - sigma^2 / 2, that of their log. A `distance`, a
`start` or a `report` is log(assets / barrier), so default is at zero. Equation numbers with a
dot are from Yang (2010), and the others from Frey and Runggaldier (2009).
"""

import numpy as np
from scipy.integrate import quad, quad_vec
from scipy.linalg import expm
from scipy.special import ndtr, ndtri, roots_legendre
from scipy.stats import binom, poisson


def _normal(x, mean=0.0, sd=1.0):
    return np.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))


def _integral(function, low, high, points=None):
    return quad(function, low, high, points=points, epsabs=1e-13, epsrel=1e-11, limit=200)[0]


def _legendre(low, high, size):
    nodes, weights = roots_legendre(size)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def survival(distance, drift, sigma, time, level=0.0):
    """P(no default by `time`, and a distance above `level` >= 0 then)."""
    sd, shift = sigma * np.sqrt(time), drift * time - level
    image = np.exp(-2 * drift * distance / sigma**2)
    return ndtr((shift + distance) / sd) - image * ndtr((shift - distance) / sd)


def default_density(distance, drift, sigma, time):
    """The density of the first passage time."""
    return distance / time * _normal(distance, -drift * time, sigma * np.sqrt(time))


def killed_density(start, end, drift, sigma, time):
    """The Gaussian kernel times the chance that a bridge between its ends stays positive."""
    sd = sigma * np.sqrt(time)
    return _normal(end, start + drift * time, sd) * -np.expm1(-2 * start * end / sd**2)


def zero_bond(curve, maturity, rate, recovery=0.0, at="default"):
    """Unit face from any survival `curve`, with a share of face paid at default or maturity."""
    discount, alive = np.exp(-rate * maturity), curve(maturity)
    paid = discount * (1 - alive)
    if {"default": True, "maturity": False}[at]:  # by parts, so no density is needed
        paid += rate * _integral(lambda t: np.exp(-rate * t) * (1 - curve(t)), 0, maturity)
    return discount * alive + recovery * paid


def merton(assets, face, rate, sigma, time, payout=0.0, recovery=1.0):
    """Survival and the bond price; in default the holder gets `recovery` of the assets."""
    sd = sigma * np.sqrt(time)
    d2 = (np.log(assets / face) + (rate - payout) * time) / sd - sd / 2
    salvage = recovery * assets * np.exp(-payout * time) * ndtr(-d2 - sd)
    return ndtr(d2), face * np.exp(-rate * time) * ndtr(d2) + salvage


def black_cox(
    assets, face, barrier, rate, sigma, time, payout=0, growth=0, early=1, late=1, at="default"
):
    """Survival and price (2.5). A hit recovers `early` of the assets, and a shortfall `late`."""
    distance, last = np.log(assets / barrier), barrier * np.exp(growth * time)
    law, level = (rate - payout - growth - sigma**2 / 2, sigma), max(np.log(face / last), 0)

    def hit(t):
        paid = {"default": t, "maturity": time}[at]
        return barrier * np.exp(growth * t - rate * paid) * default_density(distance, *law, t)

    alive = survival(distance, *law, time, level)
    short = _integral(lambda y: np.exp(y) * killed_density(distance, y, *law, time), 0, level)
    final = np.exp(-rate * time) * (face * alive + late * last * short)
    return alive, final + early * _integral(hit, 0, time)


def piecewise_survival(assets, pieces, size=200):
    """(3.24) for pieces (gap, mu, sigma, barrier). A barrier that steps over the assets kills."""
    (gap, mu, sigma, barrier), *rest = pieces
    start, drift = np.maximum(np.log(assets / barrier), 0), mu - sigma**2 / 2
    if not rest:
        return survival(start, drift, sigma, gap)
    low = max(np.log(rest[0][3] / barrier), 0)
    high = max(np.max(start) + drift * gap, low) + 8 * sigma * np.sqrt(gap)
    ends, weights = _legendre(low, high, size)
    kernel = killed_density(start[..., None], ends, drift, sigma, gap)
    return kernel @ (weights * piecewise_survival(barrier * np.exp(ends), rest, size))


def duffie_lando(start, drift, sigma, time, report, noise):
    """The density given one report and survival, their joint likelihood, and the intensity."""
    sd = sigma * np.sqrt(time)
    total, gain = np.hypot(sd, noise), sd**2 / (sd**2 + noise**2)
    means = np.array([start, -start]) + drift * time  # the source and its image
    weights = np.array([1, -np.exp(-2 * drift * start / sigma**2)]) * _normal(report, means, total)
    likelihood = weights @ ndtr((means + gain * (report - means)) / (noise * np.sqrt(gain)))

    def density(x):
        prior = killed_density(start, np.maximum(x, 0), drift, sigma, time)
        return prior * _normal(report, x, noise) / likelihood

    flux = default_density(start, drift, sigma, time) * _normal(report, 0, noise)
    return density, likelihood, flux / likelihood


def duffie_lando_curve(start, drift, sigma, time, report, noise, horizon):
    """Survival (44) and the spread (47) over `horizon` after the report."""
    density, law = duffie_lando(start, drift, sigma, time, report, noise)[0], (drift, sigma)
    top = max(start + drift * time, report, 0) + 10 * min(noise, sigma * np.sqrt(time))
    marks = [sigma * np.sqrt(horizon) * 6, *(report + noise * np.array([-6, 0, 6]))]
    lost = _integral(lambda x: density(x) * (1 - survival(x, *law, horizon)), 0, top, marks)
    return 1 - lost, -np.log1p(-lost) / horizon


def report_likelihood(report, noise):
    return lambda x: _normal(report, x, noise)


def news_likelihood(category, cuts, noise):
    """Ordered probit: the category counts the `cuts` that lie below distance plus noise."""
    low, high = np.r_[-np.inf, cuts, np.inf][category : category + 2]
    return lambda x: ndtr((high - x) / noise) - ndtr((low - x) / noise)


def signal_likelihood(increment, gap, slope, noise=1.0):
    """An increment of dZ = slope(X) dt + noise dB, with X held at its value at the gap's end."""
    return lambda x: _normal(increment, slope(x) * gap, noise * np.sqrt(gap))


def grid_filter(start, drift, sigma, steps, top, size=300):
    """Log-likelihood, nodes, masses and intensities, alive over steps (gap > 0, likelihood)."""
    nodes, weights = _legendre(0, top, size)
    points, masses, total, filtered, intensities = np.array([start]), np.ones(1), 0.0, [], []
    for gap, likelihood in steps:
        likelihood = likelihood or np.ones_like
        # The flux into the barrier is sigma^2 / 2 times the density's slope there.
        flux = masses @ default_density(points, drift, sigma, gap) * likelihood(np.zeros(1))[0]
        masses = masses @ killed_density(points[:, None], nodes, drift, sigma, gap)
        masses = masses * weights * likelihood(nodes)
        points, masses, scale = nodes, masses / masses.sum(), masses.sum()
        total += np.log(scale)
        filtered.append(masses)
        intensities.append(flux / scale)
    return total, nodes, np.array(filtered), np.array(intensities)


def factor_generator(grid, drift, volatility):
    """Central differences on any grid, reflecting at its ends; the coefficients are arrays."""
    gaps = np.pad(np.diff(grid), 1, mode="edge")
    down, up = gaps[:-1], gaps[1:]
    rates = np.diag(((volatility**2 + drift * down) / (up * (up + down)))[:-1], 1)
    rates += np.diag(((volatility**2 - drift * up) / (down * (up + down)))[1:], -1)
    if rates.min() < 0:
        raise ValueError("the grid is too coarse for this drift")
    return rates - np.diag(rates.sum(1))


def yang_filter(masses, generator, stock_mu, stock_sigma, gamma, gap, returns, counts, accounts=()):
    """(3.70) in steps: the final masses and the log-likelihood. Log returns and event counts
    depend on the factor at each step's end. An account (dated, published, node) reveals the node
    after `dated` steps, once `published` steps have passed. Its probability joins the likelihood.
    """
    known = {dated: node for dated, published, node in accounts if published <= len(returns)}
    move, total = expm(generator * gap), 0.0
    mean, sd = (stock_mu - stock_sigma**2 / 2) * gap, stock_sigma * np.sqrt(gap)
    for step, (value, count) in enumerate(zip(returns, counts, strict=True), 1):
        masses = masses @ move * _normal(value, mean, sd) * poisson.pmf(count, gamma * gap)
        if step in known:
            masses = masses * (np.arange(len(masses)) == known[step])
        total, masses = total + np.log(masses.sum()), masses / masses.sum()
    return masses, total


def linear_example(theta, distance, a, span):
    """G and g = dG/dT of 3.5.2, with `span` from the accounts' date to T."""
    law = (distance, (a - 0.5) * theta, np.sqrt(theta), span)
    return survival(*law), -default_density(*law)


def linear_generated(theta, distance, a, span, a1, a2, b1, printed=False):
    """The factor's generator applied to G: (3.74), where two signs are wrong as `printed`."""
    curvature = b1**2 / 4 * (distance**2 / theta - ((a - 0.5) * span) ** 2 * theta)
    ratio = (a1 / theta + a2 - 0.75 * b1**2) * span + (-curvature if printed else curvature)
    return ratio * linear_example(theta, distance, a, span)[1]


def yang_curve(masses, grid, conditional, plug_in=False):
    """D(t, T) and f(t, T) of (3.31), from `conditional(theta)` = (G, g). T = t gives the spot."""
    alive, slope = conditional(masses @ grid) if plug_in else np.array(conditional(grid)) @ masses
    return alive, -slope / alive


def mean_terms(masses, values, generated, signal, gamma):
    """Coefficients of dt, the innovation and the raw count in (3.53) and (3.66), both right as
    printed. `generated` is the generator applied to `values`; `signal` is stock_mu / stock_sigma.
    """
    centred = masses * (values - masses @ values)
    jump = centred @ gamma / (masses @ gamma)
    return masses @ generated - centred @ gamma, centred @ signal, jump


def forward_terms(masses, alive, slope, generated_alive, generated_slope, signal, gamma):
    """The same three coefficients for f(t, T): (3.56), which is right as printed."""
    nu = masses / (masses @ alive)
    f, c, d = -nu @ slope, -nu @ (signal * alive), -nu @ (signal * slope)
    a = nu @ (gamma * alive - generated_alive) + c * (c + masses @ signal)
    b = nu @ (gamma * slope - generated_slope) + d * (c + masses @ signal)
    return a * f + b, c * f + d, -f - (nu @ (gamma * slope)) / (nu @ (gamma * alive))


def regime_survival(distance, generator, drifts, sigmas, time, delay=0.0):
    """Survival over `time` by the regime seen `delay` ago with `distance`, given no default since.
    The default time's Laplace transform is a sum of decaying exponentials in the distance. Euler
    summation inverts it, to about 1e-9.
    """
    eye, size, k, total = np.eye(len(drifts)), len(drifts), np.arange(45), time + delay
    points, transforms = (22 + 2j * np.pi * k) / (2 * total), []
    for s in points:
        lower = np.hstack([s * eye - generator, -np.diag(drifts)]) * 2 / np.square(sigmas)[:, None]
        roots, vectors = np.linalg.eig(np.vstack([np.hstack([0 * eye, eye]), lower]))
        roots, vectors = roots[roots.real < 0], vectors[:size, roots.real < 0]
        transforms.append(vectors * np.exp(roots * distance) @ np.linalg.solve(vectors, eye.sum(0)))
    weights = (-1.0) ** k * binom.sf(k - 30, 15, 0.5) / np.where(k == 0, 2, 1)
    alive = 1 - np.exp(11) / total * (weights / points @ np.array(transforms)).real
    return alive / (regime_survival(distance, generator, drifts, sigmas, delay) if delay else 1)


def regime_filter(start, initial, transition, drifts, sigmas, biases, noise, steps, top, size=200):
    """Steps are (gap, report). A regime holds for a gap, biases its report, and then moves.
    Returns the log-likelihood, nodes, and final masses [regime of the next gap, node].
    """
    nodes, weights = _legendre(0, top, size)
    points, masses, total = np.array([start]), np.asarray(initial)[:, None], 0.0
    for gap, report in steps:
        rows = []
        for row, drift, sigma, bias in zip(masses, drifts, sigmas, biases, strict=True):
            moved = row @ killed_density(points[:, None], nodes, drift, sigma, gap)
            rows.append(moved * weights * _normal(report, nodes + bias, noise))
        masses = np.transpose(transition) @ np.array(rows)
        points, masses, total = nodes, masses / masses.sum(), total + np.log(masses.sum())
    return total, nodes, masses


def copula_loss(probabilities, loading, units=None):
    """P(loss = 0, 1, ...) for whole-number losses `units`; names correlate by `loading` squared."""

    def given(z):
        law = np.ones(1)
        chances = ndtr((ndtri(probabilities) - loading * z) / np.sqrt(1 - loading**2))
        for chance, unit in np.broadcast(chances, 1 if units is None else units):
            law = np.r_[law * (1 - chance), np.zeros(unit)] + np.r_[np.zeros(unit), law * chance]
        return law * _normal(z)

    return quad_vec(given, -9, 9, epsabs=1e-13, epsrel=1e-11)[0]
