"""The models under contract. One entry enrols a model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jfilter as jf


class Case(NamedTuple):
    model: jf.Model
    end: float = 6.0
    design: dict | None = None  # for `simulate`
    paths: int = 300  # for recovery
    fixed: tuple = ()


STEPPED = jf.Schedule([0.0, 2.5], [2.0, 3.0])
SWITCH = [[-0.5, 0.5], [0.8, -0.8]]
SCALE = ["A", "B", "D"]
BASE = np.array([[0, 0.2, 0.02], [0.3, 0, 0.1], [0, 0, 0]])
DATES = np.linspace(0.25, 6, 24)

CASES = {
    "cir": Case(jf.CoxCIR(0.6, 1.2, 0.9), design={"exposure": STEPPED}),
    "piecewise-cir": Case(jf.PiecewiseCIR([3.0], [0.5, 1.0], [2.0, 4.0], 1.5, initial_rate=1.0)),
    "frailty": Case(jf.GammaFrailty(2.0, 9.0), design={"exposure": jf.Pool(12)}),
    "markov": Case(
        jf.MarkovPoisson(SWITCH, [[0.3, 0.5], [2.0, 1.5]], coefficients=[0.4]),
        design={"exposure": STEPPED, "covariates": jf.Schedule([0, 1, 4], [0, 1, -1])},
    ),
    "infectious": Case(
        jf.InfectiousDefaults([1.0], [0.05, 0.4], [0.4], [0.7, 0.3]),
        design={"exposure": jf.Pool(25)},
    ),
    "ratings": Case(jf.MarkovRatings(SCALE, SWITCH, [BASE, 4 * BASE]), paths=120),
    "factor-ratings": Case(
        jf.FactorRatings(SCALE, SWITCH, BASE, [[1, 1, 1], [0.5, 4, 6]]), paths=120
    ),
    "counts": Case(jf.MarkovCounts(SWITCH, [[0.01, 0.05], [0.04, 0.1]]), design={"exposure": 100}),
    "cir-counts": Case(
        jf.CIRCounts(0.5, 0.6, [0.05], states=24, substeps=16), design={"exposure": 30}, paths=12
    ),
    "signal": Case(
        jf.MarkovSignal(SWITCH, [[-1.0], [1.5]], [0.6], [0.5, 2.0]), design={"at": DATES}, paths=100
    ),
    "short-rate": Case(
        jf.RegimeShortRate(SWITCH, 2.0, [0.01, 0.06], 0.02), design={"at": DATES}, paths=100
    ),
    "categories": Case(
        jf.MarkovCategories(SWITCH, [[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]]), design={"at": DATES}
    ),
    "grid-cir": Case(
        jf.GridCIR([3.0], [0.5, 0.8], [1.0, 1.5], [0.9, 1.0], states=24, substeps=24),
        paths=12,
        fixed=("kappa", "sigma[1]"),
    ),
    "diffusion": Case(
        jf.GridDiffusion(
            [0.3, -0.2],
            np.linspace(-5, 5, 30),
            drift=lambda x, c: -x,
            volatility=lambda x, c: jnp.exp(c[1]),
            intensity=lambda x, c: jnp.exp(c[0] + x / 2),
            reflecting=(True, True),
            substeps=16,
        ),
        paths=24,
    ),
}
