"""How trouble is reported: an exception on the host, a code per series inside `jit`."""

from collections.abc import Collection
from enum import IntEnum


class InputError(ValueError):
    """Data, parameters or options that cannot be used. The message names the cause."""


class RowError(InputError):
    """An `InputError` about one observation, so that a reader can point to its line."""

    def __init__(self, series: str, index: int, cause: str) -> None:
        super().__init__(f"{series}, index {index}: {cause}")
        self.series, self.index, self.cause = series, index, cause


class FilterWarning(UserWarning):
    """Some series of a batch failed, and their results are NaN."""


class Status(IntEnum):
    """Outcome for one series. Anything but `OK` comes with a log-likelihood of NaN."""

    OK = 0
    INVALID_PARAMETERS = 1
    TRUNCATED = 2
    IMPOSSIBLE = 3
    NONFINITE = 4
    FOREIGN_PRIOR = 5
    UNDERFLOW = 6
    STIFF = 7
    TOO_FEW_SUBSTEPS = 8
    GRID_EDGE = 9
    QUADRATURE = 10
    UNRESOLVED = 11
    ROUNDING = 12
    DEGENERATE = 13
    COARSE = 14

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


Causes = Collection[Status]

# Those that a finer resolution may mend.
REFINABLE = (
    Status.COARSE,
    Status.DEGENERATE,
    Status.TRUNCATED,
    Status.UNDERFLOW,
    Status.TOO_FEW_SUBSTEPS,
    Status.QUADRATURE,
    Status.ROUNDING,
    Status.GRID_EDGE,
)

_MESSAGES = {
    Status.OK: "ok",
    Status.INVALID_PARAMETERS: (
        "a parameter breaks its constraint; build the model outside jit to see which"
    ),
    Status.TRUNCATED: (
        "too few levels for this series: raise `levels`, or call outside jit, where they grow by "
        "themselves; past their limit the parameters are far from what the data support"
    ),
    Status.IMPOSSIBLE: (
        "an observation has probability zero under the model; check for zero rates and for "
        "states that cannot be reached"
    ),
    Status.NONFINITE: (
        "the arithmetic overflowed; use float64, or units that bring the rates nearer to one"
    ),
    Status.FOREIGN_PRIOR: (
        "the prior comes from a failed run or from other parameters; filter again from the start"
    ),
    Status.UNDERFLOW: (
        "the data need a regime whose probability is zero or has underflowed: set "
        "`log_space=True`, or call outside jit, where that happens by itself"
    ),
    Status.STIFF: (
        "regimes switch so fast that rounding would show in the result; use float64, or merge them"
    ),
    Status.TOO_FEW_SUBSTEPS: (
        "too few substeps for the model's rates: raise `substeps`, or call outside jit, where they "
        "grow by themselves; past their limit use fewer states or a shorter window"
    ),
    Status.QUADRATURE: (
        "too few nodes for the integrals: raise `nodes` or `points`, or call outside jit, where "
        "they grow by themselves"
    ),
    Status.UNRESOLVED: (
        "rounding hides the chance of default, since the free process almost never defaults; move "
        "the band, lower the threshold, or use float64"
    ),
    Status.ROUNDING: (
        "some values are so nearly exact, given the others, that rounding would show in the "
        "result; use float64, more noise or fewer columns, and under jit `sequential=True`, or "
        "`diffuse=True` for a vague start"
    ),
    Status.DEGENERATE: (
        "the effective sample size fell below `least_ess`: raise `particles`, or look for an "
        "outlier or for too little noise; to smooth a long series, give a `lag`"
    ),
    Status.COARSE: (
        "the grid is too coarse for these data: raise `states`, `points` or `steps`, or call "
        "outside jit, where they grow by themselves; past their limit the data are far sharper "
        "than the model expects"
    ),
    Status.GRID_EDGE: "the posterior reached the edge of the grid; widen it, or raise `reach`",
}
