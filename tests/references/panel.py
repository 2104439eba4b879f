"""Panel likelihoods straight from the model's equations: every row meets every state."""

import numpy as np
from scipy import stats
from scipy.linalg import expm


def ou_chain(kappa, sd, period, size=601, reach=9.0):
    """Values of the frailty, their stationary law, and the transition matrix over a period."""
    logs, pull = np.linspace(-reach * sd, reach * sd, size), np.exp(-kappa * period)
    kernel = stats.norm.pdf(logs[None], pull * logs[:, None], sd * np.sqrt(1 - pull**2))
    step = logs[1] - logs[0]
    return np.exp(logs), stats.norm.pdf(logs, 0, sd) * step, kernel * step


def cir_chain(kappa, sd, period, size=400):
    """For sd below one, on points that are even in the logarithm."""
    logs, pull = np.linspace(-22 * sd**2 - 2, np.log(3 + 40 * sd**2), size), np.exp(-kappa * period)
    values, scale = np.exp(logs), sd**2 * (1 - pull) / 2
    widths = values * (logs[1] - logs[0])
    kernel = stats.ncx2.pdf(values[None], 2 / sd**2, values[:, None] * pull / scale, scale=scale)
    return values, stats.gamma.pdf(values, sd**-2, scale=sd**2) * widths, kernel * widths[None]


def regime_chain(generator, multipliers, period):
    law = expm(1e3 * np.array(generator))[0]
    return np.array(multipliers) / (law @ multipliers), law, expm(period * np.array(generator))


def by_period(chain, steps, failed, hazards):
    """Log-likelihood, and the filtered and smoothed laws; `hazards` are over a whole period."""
    (values, law, matrix), total, filtered, factors = chain, 0.0, [], []
    for step in range(steps.max() + 1):
        rates = np.outer(hazards[steps == step], values)
        logs = np.where(failed[steps == step, None], np.log(-np.expm1(-rates)), -rates).sum(axis=0)
        factors.append(np.exp(logs - logs.max()))
        law = (law @ matrix if step else law) * factors[-1]
        total += logs.max() + np.log(law.sum())
        filtered.append(law := law / law.sum())
    smoothed, future = [], np.ones(len(values))
    for law, factor in zip(filtered[::-1], factors[::-1], strict=True):
        smoothed.insert(0, law * future / (law @ future))
        future = matrix @ (factor * future) / (factor @ future)
    return total, np.array(filtered), np.array(smoothed)


def by_date(values, law, generator, starts, stops, failed, hazards):
    """Log-likelihood and the last filtered law, for a chain that moves at any time."""
    times, total = np.union1d(starts, stops), 0.0
    for before, now in zip(times, times[1:], strict=False):
        exposure = hazards[(starts <= before) & (stops >= now)].sum()
        law = law @ expm((generator - np.diag(exposure * values)) * (now - before))
        for hazard in hazards[failed & (stops == now)]:
            law = law * hazard * values
        total, law = total + np.log(law.sum()), law / law.sum()
    return total, law


def ou_generator(kappa, sd, size=40):
    """Exact for polynomials below the degree `size`, on the Gauss-Hermite points."""
    roots, weights = np.polynomial.hermite_e.hermegauss(size)
    weights = weights / weights.sum()
    basis = np.polynomial.hermite_e.hermevander(roots, size - 1)
    basis /= np.sqrt(weights @ basis**2)
    return np.exp(sd * roots), weights, (basis * -kappa * np.arange(size)) @ basis.T * weights


def transform(chain, law, spans, hazard):
    """E exp(-hazard * sum of span Z) over the periods that follow the `law`."""
    values, _, matrix = chain
    for span in spans:
        law = law @ matrix * np.exp(-hazard * span * values)
    return law.sum()
