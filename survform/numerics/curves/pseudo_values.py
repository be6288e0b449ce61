"""Pseudo-values of product-limit estimates, for rows that are all at risk from the start.

For an estimate V from a total weight n (Andersen, Klein and Rosthøj, 2003; Parner, Andersen and
Overgaard, 2023)::

    jackknife:       n V - (n - 1) V(without one copy of row i)
    infinitesimal:   V + n dV / dw_i

For an incidence F, either has one path for all the rows still at risk, and from a row's exit on is
``level_i + slope_i F(t)``. So running sums give every row's value, and the area under it.
"""

from typing import NamedTuple

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import ratio
from survform.numerics.risk import RiskIndex, RiskTable


class _Paths(NamedTuple):
    """`incidence` and `waiting` are by slot, and `level` and `slope` by row."""

    incidence: Array
    waiting: Array
    level: Array
    slope: Array


def _product_limit(table: RiskTable, own: Array) -> tuple[Array, Array]:
    """S(t-) and F(t), from the cause's `own` events."""
    before = table.cells.previous(table.cells.cumprod(1 - table.events / table.at_risk), 1.0)
    return before, table.cells.cumsum(before * own / table.at_risk)


def _jackknife(table: RiskTable, own: Array, exit: Array, ended: Array, caused: Array) -> _Paths:
    """Until its exit, leaving a row out only makes one fewer at risk. Later hazards are as ever.

    With Y at risk and d events, it multiplies a step of S by 1 + (Y dN - d) / ((Y - 1) (Y - d)),
    where dN is the row's own event. Changes are found as such, as n would magnify the rounding
    error in a difference of two curves.
    """
    cells, at_risk, events = table.cells, table.at_risk, table.events
    (before, incidence), fewer = _product_limit(table, own), ratio(1.0, at_risk - 1)
    others, hazard = (at_risk[cells.first] - 1).repeat(cells.sizes), own / at_risk
    unit = ratio(fewer, at_risk - events)
    with np.errstate(divide="ignore"):
        logs = cells.cumsum(np.log1p(-np.minimum(events * unit, 1.0)))
    relative = np.expm1(cells.previous(logs, 0.0))  # The relative change in S(t-).
    steps = before * np.where(at_risk > 1, (relative * own + hazard) * fewer, -hazard)
    change = cells.cumsum(steps)
    at_exit = change[exit] - caused * (before * (1 + relative) * fewer)[exit]
    last = (ended * at_risk[exit] - events[exit]) * unit[exit]
    onward = relative[exit] * (1 + last) + last
    level = others[exit] * (onward * incidence[exit] - at_exit)
    return _Paths(incidence, incidence - others * change, level, 1 - others[exit] * onward)


def _infinitesimal(
    table: RiskTable, own: Array, exit: Array, ended: Array, caused: Array
) -> _Paths:
    """With Y at risk, d events, and the row's residuals M_c of the cause and M of any event::

    dF(t) / dw = sum_{s <= t} S(s-) dM_c / Y - (F(t) - F(s)) dM / (Y - d)
    """
    cells, share = table.cells, 1 / table.at_risk
    before, incidence = _product_limit(table, own)
    size = table.at_risk[cells.first].repeat(cells.sizes)
    direct, indirect = size * share * before, ratio(size, table.at_risk - table.events)
    greenwood = table.events * share * indirect
    level = -cells.cumsum(direct * own * share + incidence * greenwood)
    slope, jump = 1 + cells.cumsum(greenwood), ended * indirect[exit]
    after = level[exit] + caused * direct[exit] + jump * incidence[exit]
    return _Paths(incidence, level + slope * incidence, after, slope[exit] - jump)


def incidence_pseudo_values(
    index: RiskIndex,
    table: RiskTable,
    status: Array,
    cause: int | None,
    times: Array,
    area: bool,
    exact: bool,
) -> Array:
    """(times, n): of the incidence of a cause, or with None of any event; or of the area under it.

    Each cell is a sample of its own. The `exact` jackknife needs weights that are counts.
    """
    cells, exit, ended = table.cells, index.exit, status > 0
    own, caused = (table.events, ended) if cause is None else (table.exits[cause], status == cause)
    # In order of exit, the rows read the slots without jumps.
    rows = slice(None) if index.order is None else index.order
    paths = (_jackknife if exact else _infinitesimal)(
        table, own, exit[rows], ended[rows], caused[rows]
    )
    for by_exit in paths.level, paths.slope:
        by_exit[rows] = by_exit.copy()
    cell = np.arange(len(cells))[:, None]
    end = table.end(cell, times)
    whole, waiting = (table.step(path, cell, end, 0.0) for path in paths[:2])
    if area:
        widths = table.time - cells.previous(table.time, 0.0)
        areas = [cells.cumsum(widths * cells.previous(path, 0.0)) for path in paths[:2]]
        since = times - table.step(table.time, cell, end, 0.0)
        whole = table.step(areas[0], cell, end, 0.0) + whole * since
        waiting = table.step(areas[1], cell, end, 0.0) + waiting * since
        left = areas[1][exit] - paths.slope * areas[0][exit] - paths.level * table.time[exit]
    out, member = np.empty((len(times), len(exit))), cells.codes[exit] if len(cells) > 1 else 0
    for j, time in enumerate(times):
        after = paths.slope * whole[member, j]
        after += left + paths.level * time if area else paths.level
        out[j] = np.where(exit < end[member, j], after, waiting[member, j])
    return out
