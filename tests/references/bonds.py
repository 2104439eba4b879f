"""The likelihood of a bond's prices under both bridges, from the models' equations alone.

The compound bridge is a random walk on a fine grid of positions, which shares
no formula with the engine. Its occupation is counted in whole time steps.
"""

import numpy as np
from scipy import interpolate, optimize, stats
from scipy.special import logit


def bridge(times, prices, sigma, maturity, low, high, discount):
    """Given the first price, at time zero. `discount(t)` is the factor from t to the maturity."""
    payoffs = np.array([low, high])
    paid = (prices[0] / discount(0.0) - low) / (high - low)
    prior = np.array([1 - paid, paid])

    def price(t, x):
        logs = stats.norm.logpdf(x, sigma * payoffs * t, np.sqrt(t * (maturity - t) / maturity))
        weights = prior * np.exp(logs - logs.max())
        return discount(t) * weights @ payoffs / weights.sum()

    times, path, jacobian = times[1:], [], 0.0
    for t, seen in zip(times, prices[1:], strict=True):
        x = optimize.brentq(lambda x, t=t, seen=seen: price(t, x) - seen, -30, 30, xtol=1e-14)
        jacobian -= np.log((price(t, x + 1e-5) - price(t, x - 1e-5)) / 2e-5)
        path.append(x)
    covariance = np.minimum.outer(times, times) - np.outer(times, times) / maturity
    given = [stats.multivariate_normal.pdf(path, sigma * h * times, covariance) for h in payoffs]
    return np.log(prior @ given) + jacobian


class Walk:
    """Brownian motion in time steps of `tick`. A step counts as inside if it is so at its middle.

    Laws are [count, position]. The band is below zero, which lies midway between two positions.
    Default is a count of `threshold / tick` or more, where the count equal to it is half.
    """

    def __init__(self, threshold, tick, reach=6.0):
        self.tick, self.limit = tick, round(threshold / tick)
        self.spacing = 0.5 * tick**0.5
        count = int(reach / self.spacing)
        self.grid = self.spacing * (np.arange(-count, count) + 0.5)
        self.inside = self.grid < 0
        self.step, self.half = (self._kernel(self.grid, x) for x in (tick, tick / 2))
        self.alive = np.append(np.ones(self.limit), 0.5)

    def _kernel(self, starts, time):
        weights = stats.norm.pdf(self.grid[None], np.reshape(starts, (-1, 1)), time**0.5)
        return weights / weights.sum(axis=1, keepdims=True)

    def ticks(self, length):
        assert abs(length / self.tick - round(length / self.tick)) < 1e-6
        return round(length / self.tick)

    def spread(self, counts, start, length):
        """The law after `length`, from these counts at one position. Higher counts are lost."""
        law = np.outer(counts, self._kernel(start, self.tick / 2))
        for i in range(self.ticks(length)):
            law = law @ self.step if i else law
            shifted = np.vstack([np.zeros(len(self.grid)), law[:-1]])
            law = np.where(self.inside, shifted, law)
        return law @ self.half

    def survival(self, lengths):
        """For each length, the chance of no default within it, by count and position."""
        value, found = np.outer(self.alive, np.ones(len(self.grid))), {}
        for i in range(1, max(map(self.ticks, lengths)) + 1):
            shifted = np.vstack([value[1:], np.zeros(len(self.grid))])
            value = np.where(self.inside, shifted, value)
            found |= {x: value @ self.half.T for x in lengths if self.ticks(x) == i}
            value = value @ self.step.T
        return found


def compound(times, chances, distance, threshold, maturity, tick, end=None, default=None):
    """Log-density of the chances of default that the prices imply, given the first, at time zero.

    `default` is the pair of times between which it came; else there was none by `end`. Also
    returns the distances to the band.
    """
    walk = Walk(threshold, tick)
    spared = walk.survival([maturity - t for t in times])
    counts = np.eye(walk.limit + 1)[0]
    free = float(interpolate.CubicSpline(walk.grid, spared[maturity][0])(distance))
    on_default, on_survival = chances[0] / (1 - free), (1 - chances[0]) / free
    total, path = 0.0, [distance]
    for before, t, chance in zip(times[:-1], times[1:], chances[1:], strict=True):
        law = walk.spread(counts, path[-1], t - before) / walk.spacing
        less = (law * spared[maturity - t]).sum(axis=0)
        more = walk.alive @ law - less
        usable = (abs(walk.grid - path[-1]) < 5 * (t - before) ** 0.5) & (more > 0) & (less > 0)
        grid = walk.grid[usable]
        odds = interpolate.CubicSpline(grid, np.log(on_default * more[usable] / less[usable]))
        (root,) = odds.solve(logit(chance) + np.log(on_survival), extrapolate=False)
        counts = interpolate.CubicSpline(walk.grid, law, axis=1)(root)
        total -= np.log(-odds(root, 1) * chance * (1 - chance))
        path.append(float(root))

    def alive(time):
        if time == times[-1]:
            return counts @ walk.alive
        return walk.alive @ walk.spread(counts, path[-1], time - times[-1]).sum(axis=1)

    if default is not None:
        weight = on_default * (alive(default[0]) - alive(default[1]))
    else:
        never = alive(maturity)
        weight = on_default * (alive(end or times[-1]) - never) + on_survival * never
    return total + np.log(weight), np.array(path)
