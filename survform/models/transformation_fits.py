"""The estimators of a transformation model, behind one interface."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate, optimize

from survform import limits
from survform._typing import Array
from survform.errors import ArgumentError
from survform.formula.design import Design
from survform.formula.factors import Factor
from survform.inference.interval_curves import problem_of, rows_by
from survform.inference.selection import Selection
from survform.numerics import cheng, monotone
from survform.numerics.arrays import blocks, rowwise
from survform.numerics.laws import Law
from survform.numerics.linalg import generalized_inverse
from survform.numerics.newton import MOVING, Solution, maximize
from survform.numerics.risk import Slots
from survform.numerics.segments import Segments
from survform.numerics.transformation import Covariates, IntervalCensored, Profile, RightCensored


@dataclass(frozen=True)
class Steps(Slots):
    """h in each stratum, for standardised covariates of 0. It is -inf before its first step."""

    h: Array
    last: Array


class Estimator:
    """The rows of one fit. After `solve` or `restore`, `point` is the estimate.

    Influences are for each row of the design, before its sampling weight.
    """

    point: Any

    def __init__(
        self, design: Design, law: Law, z: Array, offset: Array | float, selection: Selection
    ) -> None:
        self.design, self.selection = design, selection
        self.data = Covariates(law, z, offset, selection.weight)

    def solve(self, beta: Array, maxiter: int) -> tuple[Solution, Any]:
        """The solution, and the state from which `restore` finds the point again."""
        raise NotImplementedError

    def restore(self, state: Any) -> None:
        raise NotImplementedError

    def steps(self) -> Steps:
        raise NotImplementedError

    def naive(self) -> Array:
        """The covariance of the coefficients for independent rows."""
        raise NotImplementedError

    def influence(self) -> Array:
        raise NotImplementedError

    def step_influence(self, step: int) -> tuple[Array, Array]:
        """(n, 1) on h with the coefficients held fixed, and minus the derivative of h in them."""
        raise NotImplementedError

    def step_moments(self, steps: Array, robust: bool) -> tuple[Array, Array, Array]:
        """At fixed coefficients: the variance of h, its covariance with them, and its drift."""
        work = 100 * len(steps) * len(self.design)
        limits.check(work, limits.QUADRATIC_WORK, "steps for the errors", "Ask for fewer times.")
        units = self.design.units()
        dfbeta = units.totals(self.influence())
        own, (cross, drift) = np.zeros(len(steps)), np.zeros((2, len(steps), dfbeta.shape[1]))
        for j, step in enumerate(steps):
            influence, drift[j] = self.step_influence(step)
            totals = units.totals(influence)[:, 0]
            own[j], cross[j] = totals @ totals, totals @ dfbeta
        return own, cross, drift


class _Likelihood(Estimator):
    """Maximum likelihood on the rows with an outcome, weighted by 1 / eta."""

    nodes: Array

    def __init__(
        self, design: Design, law: Law, z: Array, offset: Array | float, selection: Selection
    ) -> None:
        super().__init__(design, law, z, offset, selection)
        self.rows: Any = slice(None) if design.observed is None else np.flatnonzero(design.observed)
        self.seen = (
            design if design.observed is None else design.take(np.flatnonzero(design.observed))
        )
        offset = offset[self.rows] if isinstance(offset, np.ndarray) else offset
        self.data = Covariates(
            law, z[self.rows], offset, (selection.weight * selection.inflation)[self.rows]
        )

    @cached_property
    def profile(self) -> Profile:
        return self.point.profile()

    def _last(self) -> Array:
        left, right = self.seen.response.intervals()
        last = np.zeros(len(self.seen.strata))
        np.maximum.at(last, self.seen.strata.codes, np.where(np.isfinite(right), right, left))
        return last

    def naive(self) -> Array:
        return generalized_inverse(self.profile.information)[0]

    def _for_all_rows(self, values: Array) -> Array:
        out = np.zeros((len(self.design), values.shape[1]))
        out[self.rows] = values
        out = rowwise(self.selection.inflation, out)
        return self.selection.adjusted(out, out)

    def influence(self) -> Array:
        return self._for_all_rows(self.profile.efficient_scores() @ self.naive())

    def _inverse_columns(self, nodes: Array) -> Array:
        curvature = self.profile.curvature
        unit = (np.arange(len(curvature))[:, None] == nodes) * 1.0
        return np.vstack((curvature.solve(unit), np.zeros(len(nodes))))

    def step_influence(self, step: int) -> tuple[Array, Array]:
        moves = self._inverse_columns(self.nodes[[step]])
        return self._for_all_rows(self.profile.along(moves)), self.profile.drift[self.nodes[step]]

    def step_moments(self, steps: Array, robust: bool) -> tuple[Array, Array, Array]:
        if robust:
            return super().step_moments(steps, robust)
        nodes, curvature = self.nodes[steps], self.profile.curvature
        own, drift = curvature.inverse_diagonal(), self.profile.drift[nodes]
        if own is not None:
            return np.append(own, 0.0)[nodes], 0 * drift, drift
        limits.check(
            1000.0 * len(nodes) * len(curvature),
            limits.QUADRATIC_WORK,
            "steps for the errors",
            "Ask for fewer times.",
        )
        parts = [
            self._inverse_columns(nodes[part])[nodes[part]].diagonal()
            for part in blocks(len(nodes), len(curvature), 1 << 20)
        ]
        return np.concatenate(parts), 0 * drift, drift


class RightCensoredLikelihood(_Likelihood):
    @cached_property
    def model(self) -> RightCensored:
        event = self.seen.response.event
        return RightCensored(
            self.data, self.seen.risk_index(self.seen.strata).at_events(event), event
        )

    def solve(self, beta: Array, maxiter: int) -> tuple[Solution, Any]:
        solution = maximize(self.model, self.model.start(beta), maxiter)
        self.point = solution.point
        return solution, solution.params

    def restore(self, state: Any) -> None:
        self.point, self.nodes = self.model(state), np.arange(self.model.size)

    def steps(self) -> Steps:
        return Steps(self.model.nodes.time, self.model.nodes.cells, self.point.x, self._last())


class IntervalLikelihood(_Likelihood):
    @cached_property
    def problems(self) -> list[Any]:
        seen = replace(self.seen, weights=self.data.weight, freq=None)
        return [
            (rows, problem_of(seen, rows) if len(rows) else None) for rows in rows_by(seen.strata)
        ]

    @cached_property
    def model(self) -> IntervalCensored:
        chains = Segments.of_sizes(
            np.array([(1 if problem is None else problem.size) + 1 for _, problem in self.problems])
        )
        low, high = np.empty((2, len(self.seen)), dtype=np.intp)
        for first, (rows, problem) in zip(chains.first, self.problems, strict=True):
            if problem is not None:
                low[rows], high[rows] = problem.sets[0].low + first, problem.sets[0].high + first
        return IntervalCensored(self.data, chains, low, high)

    def solve(self, beta: Array, maxiter: int) -> tuple[Solution, Any]:
        risen = np.concatenate(
            [
                [0.0, 1.0] if problem is None else problem.solve(maxiter=1).x
                for _, problem in self.problems
            ]
        )
        with np.errstate(all="ignore"):
            first = self.model(self.data.law.inverse(-np.log1p(-risen)), beta)
            found = monotone.maximize_monotone(
                self.model, first, self.model.chains, maxiter, ("newton", "icm")
            )
            self.point = point = found.point
            try:
                step = (
                    monotone.pooled_newton(point, monotone.fixed_ends(self.model.chains))[1]
                    - point.beta
                )
            except np.linalg.LinAlgError:
                step = np.full(len(beta), np.nan)
        moving = ~(np.abs(step) <= MOVING)
        diverged = bool(moving.any() and point.gap < 1e-6)
        converged = found.converged and not moving.any()
        if converged:
            self.point = point = monotone.without_traces(
                self.model, point, self.model.chains, self.data.weight.mean()
            )
        return Solution(point.beta, point, found.iterations, converged, moving, diverged), (
            point.x,
            point.beta,
        )  # type: ignore[arg-type, type-var]

    @property
    def _jumps(self) -> Array:
        """The nodes at which h rises at a finite time."""
        return np.flatnonzero((self.point.x > np.roll(self.point.x, 1)) & np.isfinite(self._time))

    @cached_property
    def _time(self) -> Array:
        return np.concatenate(
            [[np.inf, *([np.inf] if p is None else p.sets[0].right)] for _, p in self.problems]
        )

    def restore(self, state: Any) -> None:
        self.point = self.model(*state)
        self.nodes = self.point.support[0][self._jumps]

    def steps(self) -> Steps:
        jumps = self._jumps
        return Steps(
            self._time[jumps], self.model.chains.select(jumps), self.point.x[jumps], self._last()
        )


class Cheng(Estimator):
    """`horizon` is the time after which failures do not count, if there is one."""

    def __init__(self, *parts: Any, truncate: float | bool | None) -> None:
        super().__init__(*parts)
        design, selection = self.design, self.selection
        self.index = index = design.risk_index(Factor.constant(len(design)))
        group = design.extra.censoring.codes
        self.observed = cheng.Observed(
            index, design.response.event, group, selection.weight, selection.inflation
        )
        copies = selection.observed * (1.0 if design.freq is None else design.freq)
        heads = np.array(
            [index.at_risk(copies * members) for members in self.observed.members if members.any()]
        )
        self.horizon, slot = None, None
        if truncate is True:
            enough = np.minimum(np.maximum(10, 0.05 * heads[:, :1]), heads[:, :1] / 2)
            slot = max(int((heads[:, 1:] > enough).all(axis=0).sum()) - 1, 0)
        elif truncate:
            slot = int(np.searchsorted(index.time, truncate * (1 + design.tolerance), "right")) - 1
            if slot < 0 or slot + 1 == len(index) or not heads[:, slot + 1].all():
                raise ArgumentError(
                    f"truncate={truncate:g} needs events before it, and in each censoring group "
                    "someone followed past it."
                )
        if slot is not None:
            self.horizon = float(index.time[slot]) if truncate is True else truncate
        self.equation = cheng.Equation(self.data, self.observed, slot)

    def solve(self, beta: Array, maxiter: int) -> tuple[Solution, Any]:
        solution = maximize(self.equation, beta, maxiter)
        self.point = solution.point
        return solution, solution.point.beta

    def restore(self, state: Any) -> None:
        self.point = self.equation(state)

    @cached_property
    def _slots(self) -> Array:
        return np.flatnonzero(self.index.leaving(self.design.response.event * 1.0))

    @cached_property
    def _h(self) -> Array:
        """The solution of Lemma 2.1 at each event time, made monotone."""
        law, point = self.data.law, self.point
        survival = optimize.isotonic_regression(
            self.observed.survival[self._slots], increasing=False
        ).x
        inside = (survival > 0) & (survival < 1)
        h = np.where(survival > 0, -np.inf, np.inf)
        if inside.any():
            ends = point.level(survival[inside].max()), point.level(survival[inside].min())
            grid = np.linspace(ends[0] - 1e-3, ends[1] + 1e-3, 1000)
            mean = (
                law.survival(grid[:, None] + point.grid.points)[0] @ point.mass / point.mass.sum()
            )
            h[inside] = interpolate.CubicSpline(law.inverse(-np.log(mean)), grid)(
                law.inverse(-np.log(survival[inside]))
            )
        return h

    def steps(self) -> Steps:
        last = self.design.response.time[self.selection.observed].max(keepdims=True)
        return Steps(
            self.index.time[self._slots], self.index.cells.select(self._slots), self._h, last
        )

    def naive(self) -> Array:
        return self.point.published_covariance()

    def influence(self) -> Array:
        found = self.point.influence()
        return self.selection.adjusted(found.total, found.selected)

    def step_influence(self, step: int) -> tuple[Array, Array]:
        found, drift = self.point.level_influence(self._slots[step], self._h[step])
        return self.selection.adjusted(found.total, found.selected), drift
