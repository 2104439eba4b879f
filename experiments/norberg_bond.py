"""Norberg's bond with rating-dependent coupons: jfilter's price, his ODE, and simulation."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import jfilter as jf
from experiments import common

RATE, TERM = 0.03, 10.0
COUPONS, PRINCIPALS = np.array([0.04, 0.055, 0.08, 0.0]), np.array([1.0, 1.0, 1.0, 0.0])
BASE = [[0, 0.08, 0.01, 0.001], [0.05, 0, 0.08, 0.01], [0.005, 0.1, 0, 0.05], [0, 0, 0, 0]]


def simulated(joint: np.ndarray, state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Present value along paths of (regime, grade) from each of these states."""
    exits, time, value = -np.diag(joint), np.zeros(len(state)), np.zeros(len(state))
    targets = np.cumsum((joint + np.diag(exits)) / exits[:, None], axis=1)
    while (time < TERM).any():
        later = np.minimum(time + rng.exponential(1 / exits[state]), TERM)
        value += COUPONS[state % 4] * (np.exp(-RATE * time) - np.exp(-RATE * later)) / RATE
        moved = (targets[state] < rng.random((len(state), 1))).sum(axis=1)
        time, state = later, np.where(later < TERM, moved, state)
    return value + np.exp(-RATE * TERM) * PRINCIPALS[state % 4]


def main() -> None:
    args = common.options(__doc__)
    generator, today = np.array([[-0.2, 0.2], [0.5, -0.5]]), np.array([0.3, 0.7])
    scale = ("A", "BBB", "B", "D")
    model = jf.FactorRatings(scale, generator, BASE, [[1, 1, 1], [0.5, 3, 5]])
    posterior = jf.StateProbabilities(np.zeros(()), today, model.state_values())  # type: ignore[arg-type]
    prices = jf.rating_bond_price(
        model, posterior, TERM, RATE, coupons=COUPONS, principals=PRINCIPALS
    )
    moves = [x - np.diag(x.sum(axis=1)) for x in np.asarray(model.migration_rates())]
    joint = np.kron(generator, np.eye(4)) + block_diag(*moves)
    slope = lambda _, v: joint @ v - RATE * v + np.tile(COUPONS, 2)  # noqa: E731
    solved = solve_ivp(slope, (0, TERM), np.tile(PRINCIPALS, 2), rtol=1e-11, atol=1e-13).y[:, -1]
    rng, paths = np.random.default_rng(0), 1000 if args.quick else 1_000_000
    rows = [["grade", "jfilter", "ODE", "simulated", "std. error"]]
    for grade, name in enumerate(scale[:-1]):
        values = simulated(joint, 4 * rng.choice(2, paths, p=today) + grade, rng)
        figures = prices[grade], today @ solved[grade::4], values.mean(), values.std() / paths**0.5
        rows.append([name, *(f"{x:.6f}" for x in figures)])
    common.table(rows)


if __name__ == "__main__":
    main()
