"""Fitting a partial likelihood, and what follows from it on the rows of the fit."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from survform._typing import Array
from survform.formula.design import Design
from survform.formula.factors import Factor
from survform.inference.fit import Fit
from survform.numerics.aliasing import Aliasing, clearly_independent
from survform.numerics.arrays import take_rows
from survform.numerics.cox.baseline import Baseline
from survform.numerics.cox.chords import Onward
from survform.numerics.cox.data import CoxData
from survform.numerics.cox.exact import ExactLikelihood, informative_slots
from survform.numerics.cox.fine_gray import SubdistributionSets
from survform.numerics.cox.likelihood import CoxPoint, PartialLikelihood, score_influence
from survform.numerics.cox.risk_sets import RiskSets
from survform.numerics.cox.running import RunningPoint
from survform.numerics.cox.separate import SeparatePoint, separated
from survform.numerics.newton import Quadratic, maximize


@dataclass(frozen=True)
class PartialMethod:
    """Maximum partial likelihood.

    Attributes
    ----------
    offset_center
        What the encoding takes off the offsets.
    cause
        For Fine and Gray's risk sets, the code of the cause of interest.
    copies
        How many sets of coefficients there are: 1, or one for each endpoint.
    """

    ties: str
    offset_center: float
    cause: int | None = None
    copies: int = 1

    def strata(self, design: Design) -> Factor:
        """Each has a baseline of its own."""
        return design.endpoint.cross(design.strata)[0]

    def placed(self, z: Array, endpoint: Array) -> Array:
        """Each row's covariates in its endpoint's columns."""
        if self.copies == 1:
            return z
        out = np.zeros((len(z), self.copies, z.shape[1]))
        out[np.arange(len(z)), endpoint] = z
        return out.reshape(len(z), -1)

    def covariates(self, design: Design) -> Array:
        assert design.matrix is not None
        return self.placed(design.matrix.z, design.endpoint.codes)

    def _data(self, design: Design, columns: Array | None) -> CoxData:
        index, status = design.risk_index(self.strata(design)), design.response.status
        if self.cause is None:
            event = design.response.event
            sets = RiskSets(index.at_events(event))
        else:
            assert design.inputs.censoring is not None
            event = status == self.cause
            kind = np.where(event, 1, 2 * (status > 0))
            sets = SubdistributionSets(index, kind, design.inputs.censoring.codes, design.weight)
        offset = None if design.offset is None else design.offset - self.offset_center
        z, efron = self.covariates(design), self.ties == "efron"
        z = z if columns is None or columns.all() else z[:, columns]
        return CoxData(sets, z, event, offset, design.weight, design.freq, efron)

    def solve(
        self, design: Design, start: Array | None, maxiter: int, allowed: Array | None = None
    ) -> tuple[Fit, "PartialEvaluation"]:
        assert design.matrix is not None
        data = self._data(design, allowed)
        allowed = np.ones(data.z.shape[1], dtype=bool) if allowed is None else allowed
        origin = np.tile(design.matrix.center / design.matrix.scale, self.copies)[allowed]
        exact = self.ties == "exact"
        plain = self.copies == 1 and self.cause is None and not exact and allowed.all()
        if plain and (apart := separated(data, design.endpoint.codes, design.freq)):
            return self._solve_apart(design, data, apart, start, maxiter)
        rows, listed = (None if exact else data.in_order()) or (None, data)
        aliasing, null = identified(listed, origin, exact)
        if not aliasing.kept.all():
            data = data.with_columns(aliasing.kept)
            listed = data if rows is None else listed.with_columns(aliasing.kept)
        aliasing = aliasing.placed(allowed, kept=False)
        likelihood = ExactLikelihood(data) if exact else PartialLikelihood(listed)
        zeros = np.zeros(data.z.shape[1])
        with np.errstate(all="ignore"):
            found = likelihood(zeros) if null is None else null
            at_null = Quadratic(found.value, found.score, found.information)
            del found, null
            solution = maximize(
                lambda beta: Onward(at_null if beta is zeros else likelihood(beta)),
                zeros if start is None else start[aliasing.kept],
                maxiter,
                float(data.events.sum()),
            )
        fit = Fit.of(solution, aliasing, solution.point.information, maxiter)
        fit = replace(fit, at_null=at_null)
        last = solution.point.point
        point = None if isinstance(last, Quadratic) else last
        if rows is None:
            return fit, PartialEvaluation(self, design, fit, data, point)
        if not isinstance(point, RunningPoint):
            return fit, PartialEvaluation(self, design, fit, data)
        sandwich = self.cause is not None or design.robust or len(design.endpoint) > 1
        ordered: list[tuple[Array, CoxPoint]] = [(rows, point)] if sandwich else []
        known = point.unsorted(data, rows)
        return fit, PartialEvaluation(self, design, fit, data, known, ordered=ordered)

    def _solve_apart(
        self, design: Design, data: CoxData, null: SeparatePoint, start: Array | None, maxiter: int
    ) -> tuple[Fit, "PartialEvaluation"]:
        """Each endpoint has columns of its own, as the transitions between states often do."""
        zeros = np.zeros(data.z.shape[1])
        solution = maximize(
            lambda beta: null if beta is zeros else null.at(beta),
            zeros if start is None else start,
            maxiter,
            float(data.events.sum()),
        )
        fit = Fit.of(solution, Aliasing.none(len(zeros)), solution.point.information, maxiter)
        fit = replace(fit, at_null=Quadratic(null.value, null.score, null.information))
        return fit, PartialEvaluation(self, design, fit, data, apart=solution.point)

    def evaluate(self, design: Design, fit: Fit) -> "PartialEvaluation":
        return PartialEvaluation(self, design, fit, self._data(design, fit.kept))


def identified(
    data: CoxData, origin: Array, exact: bool = False
) -> tuple[Aliasing, RunningPoint | None]:
    """What the risk sets identify, and the likelihood at 0 if that was enough to show it."""
    p = data.z.shape[1]
    if not exact:
        with np.errstate(all="ignore"):
            null = RunningPoint(data, np.zeros(p))
            if null.accurate and clearly_independent(null.information, null.gross):
                return Aliasing.none(p), null
    chain = data.sets.chains(informative_slots(data) if exact else data.events > 0)
    return Aliasing.find(data.z[chain >= 0], chain[chain >= 0], origin), None


@dataclass(frozen=True)
class PartialEvaluation:
    """`data` and `point` have the kept columns. With exact ties, the point is Breslow's.

    `ordered` may hold the rows by exit and their point, from which influences come faster. It
    serves once, so that the results keep no sorted copy of the rows.
    """

    method: PartialMethod
    design: Design
    fit: Fit
    data: CoxData
    known: CoxPoint | None = None
    apart: SeparatePoint | None = field(default=None, kw_only=True)
    ordered: list[tuple[Array, CoxPoint]] = field(default_factory=list, kw_only=True)

    @cached_property
    def point(self) -> CoxPoint:
        return self.known or self.at(self.fit.params[self.fit.kept])

    def at(self, beta: Array) -> CoxPoint:
        return PartialLikelihood(self.data)(beta)

    @property
    def inverse(self) -> Array:
        """That of the information, for the kept columns."""
        return self.fit.naive[np.ix_(self.fit.kept, self.fit.kept)]

    def influence(self) -> Array:
        if self.apart is not None:
            return self.apart.influence(self.inverse)
        if self.ordered:
            rows, point = self.ordered.pop()
            place = np.empty_like(rows)
            place[rows] = np.arange(len(rows))
            return self.fit.spread(take_rows(score_influence(point) @ self.inverse, place))
        return self.fit.spread(score_influence(self.point) @ self.inverse)

    def baseline(self) -> Baseline:
        method, design = self.method, self.design
        with np.errstate(all="ignore"):
            last = design.ends(method.strata(design))
            return Baseline.of(self.point, self.fit.aliasing, method.covariates(design), last)
