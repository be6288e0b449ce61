"""Sandwich variances: the sums of squares of each independent unit's influence."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from survform._typing import Array
from survform.numerics.arrays import compress, rowwise, sum_by
from survform.numerics.risk import RiskIndex
from survform.numerics.segments import Segments


@dataclass(frozen=True)
class Units:
    """The independent units of a sample.

    Attributes
    ----------
    multiplier : (n,)
        What a row's influence is multiplied by. A row that stands for f independent copies of
        itself has the square root of f in it.
    codes : (n,) or None
        The unit of each row. None when every row is its own.
    """

    multiplier: Array
    codes: Array | None = None

    @property
    def size(self) -> int:
        return len(self.multiplier) if self.codes is None else int(self.codes.max()) + 1

    def totals(self, influence: Array) -> Array:
        """Weighted influence by unit, from the influence of each row."""
        weighted = rowwise(self.multiplier, influence)
        return weighted if self.codes is None else sum_by(self.codes, weighted, self.size)

    def covariance(self, influence: Array) -> Array:
        """The sandwich, from an (n, p) influence or score matrix."""
        totals = self.totals(influence)
        return totals.T @ totals


@dataclass(frozen=True)
class Integral:
    """One term ``coefficient(t) * integral up to t of (jump dN - rate Y)`` of an influence.

    `coefficient` and `rate` are by slot, and `jump` is by row, at its exit.
    """

    coefficient: Array
    jump: Array
    rate: Array


def running_variance(index: RiskIndex, units: Units, terms: Sequence[Integral]) -> Array:
    """The robust variance in every slot, with no units-by-times array.

    A unit's influence at t is a fixed combination of a few running totals, which change only when
    one of its rows enters or leaves. So their sums of squares and products over units change only
    there too, and are cumulative sums.
    """
    n, cells, weight = len(index.exit), index.cells, units.multiplier
    entry = index.first if index.entry is None else index.entry
    changes, loadings = [np.concatenate((weight, -weight))], [np.zeros(len(index))]
    for term in terms:
        spent = cells.cumsum(term.rate)
        before = spent[entry] - term.rate[entry]
        changes.append(np.concatenate((weight * before, weight * (term.jump - spent[index.exit]))))
        loadings[0] -= term.coefficient * spent
        loadings.append(term.coefficient)

    owner = np.arange(n)
    if units.codes is not None:
        keys = units.codes * len(cells) + cells.codes[index.exit]
        owner = compress(keys, units.size * len(cells))[1]
    owner, slot = np.tile(owner, 2), np.concatenate((entry, index.exit))
    order = np.argsort(owner * len(index) + slot, kind="stable")
    histories, slot = Segments.of_sizes(np.bincount(owner)), slot[order]
    after = [histories.cumsum(change[order]) for change in changes]

    variance = np.zeros(len(index))
    for i, j in zip(*np.triu_indices(len(after)), strict=True):
        product = after[i] * after[j]
        growth = np.bincount(slot, product - histories.previous(product, 0.0), len(index))
        variance += (1 + (i != j)) * loadings[i] * loadings[j] * cells.cumsum(growth)
    return np.maximum(variance, 0.0)
