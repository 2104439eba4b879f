"""How a model describes itself to the first-passage engine."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float


class Assets(NamedTuple):
    """One firm, whose log assets are a Brownian motion in each of K regimes."""

    drift: Float[Array, " K"]  # of the logarithm
    variance: Float[Array, " K"]
    bias: Float[Array, " K"]  # of a report
    initial: Float[Array, " K"]
    barrier: Float[Array, ""]
    noise: Float[Array, ""] | None  # of a report of the log assets; None if there are none
    start: Float[Array, ""] | None  # the assets; None leaves them to the first report
    spread: Float[Array, ""] | None  # of their logarithm
    transition: Float[Array, "K K"] | None = None  # at each report
