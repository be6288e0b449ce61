"""What the generators share."""

from typing import Any

import numpy as np
from scipy import optimize

from survform import arguments, limits
from survform._typing import Array, Rng
from survform.errors import ArgumentError
from survform.inference.resampling import generator


def begin(n: int, rng: Rng) -> np.random.Generator:
    limits.check(arguments.count("n", n), limits.OUTPUT_ROWS, "rows", "Simulate in parts.")
    return generator(rng)


def draw(law: Any, n: int, rng: np.random.Generator) -> Array:
    """Times from a scipy distribution, frozen or of the newer kind."""
    if not (hasattr(law, "rvs") or hasattr(law, "sample")):
        raise ArgumentError(
            f"Expected a scipy distribution, such as stats.expon(scale=2), not {law!r}."
        )
    times = law.rvs(size=n, random_state=rng) if hasattr(law, "rvs") else law.sample(n, rng=rng)
    if not (times >= 0).all():
        raise ArgumentError("A distribution of times gave negative values.")
    return times.astype(float)


def censored(time: Array, limit: Array) -> tuple[Array, Array]:
    return np.minimum(time, limit), (time <= limit).astype(np.int64)


def rate_for(share: float, times: Array) -> float:
    """The rate of exponential censoring that censors this share of such times."""
    if not arguments.number("censored", share, 0, 1, closed=True):
        return 0.0

    def excess(log_rate: float) -> float:
        return float(np.mean(-np.expm1(-np.exp(log_rate) * times))) - share

    return float(np.exp(optimize.brentq(excess, -60, 60)))


def exponential(rate: Any, n: int, rng: np.random.Generator) -> Array:
    """A rate of 0 gives times that never come."""
    with np.errstate(divide="ignore"):
        return rng.exponential(size=n) / rate
