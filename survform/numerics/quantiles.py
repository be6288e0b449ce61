"""Quantiles of step curves."""

import numpy as np

from survform._typing import Array
from survform.numerics.risk import Slots

ROUNDING = 1e-10
"""A curve this close to a level has reached it: a long product is never exactly one half."""


def crossing_times(slots: Slots, risen: Array, q: Array, midpoint: bool) -> Array:
    """(cells, q): the first time at which `risen`, the share that has had the event, reaches q.

    With `midpoint`, a curve that rests exactly on q gives the middle of that stretch, which ends
    at the last follow-up if the curve never moves again.
    """
    out = np.empty((len(slots.cells), len(q)))
    for j, level in enumerate(q):
        reached = slots.cells.first_true(risen >= level - ROUNDING)
        time = slots.time[reached]
        if midpoint:
            passed = slots.cells.first_true(risen > level + ROUNDING)
            time = (time + slots.time[np.where(passed < 0, slots.cells.last, passed)]) / 2
        out[:, j] = np.where(reached < 0, np.nan, time)
    return out
