"""How a model describes itself to the chain engine."""

from typing import NamedTuple

from jax import Array

from jfilter.numerics.generators import Bands


class Chain(NamedTuple):
    """B hidden chains of N states, and what each of S steps says about them.

    Across a gap the row vector of probabilities is multiplied by exp((G - diag(killing)) gap). At
    the step's end it is multiplied by the factors, and then by the jump matrix.
    """

    initial: Array  # [B, N]
    rates: Array | Bands  # [B, N, N], whose diagonal is ignored
    killing: Array  # [B, S or 1, N] total rate of the events that did not happen
    factors: Array | None = None  # [B, S, N]
    log_factors: Array | None = None  # [B, S, N], for those too extreme to hold as they are
    jumps: Array | None = None  # [B, S, N, N]
    resets: Array | None = None  # [B, S, N] a law that then replaces the chain's, or zeros
