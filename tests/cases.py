"""The models under contract. One entry enrols a model."""

from typing import NamedTuple

import jfilter as jf


class Case(NamedTuple):
    model: jf.Model
    end: float = 6.0
    design: dict | None = None  # for `simulate`
    paths: int = 300  # for recovery
    fixed: tuple = ()


STEPPED = jf.Schedule([0.0, 2.5], [2.0, 3.0])

CASES = {
    "cir": Case(jf.CoxCIR(0.6, 1.2, 0.9), design={"exposure": STEPPED}),
    "piecewise-cir": Case(jf.PiecewiseCIR([3.0], [0.5, 1.0], [2.0, 4.0], 1.5, initial_rate=1.0)),
    "frailty": Case(jf.GammaFrailty(2.0, 9.0), design={"exposure": jf.Pool(12)}),
}
