"""The estimators of a transformation model, behind one interface."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate, optimize, special

from survform._typing import Array
from survform.errors import ArgumentError, DataError
from survform.formula.design import Design
from survform.formula.factors import Factor
from survform.models.intervals.base import problem_of, rows_by
from survform.models.transformation.selection import Selection
from survform.numerics import monotone
from survform.numerics.aliasing import Aliasing
from survform.numerics.arrays import blocks, ratio, rowwise
from survform.numerics.cox.baseline import Baseline
from survform.numerics.cox.data import CoxData
from survform.numerics.cox.likelihood import PartialLikelihood
from survform.numerics.cox.risk_sets import RiskSets
from survform.numerics.laws import Law
from survform.numerics.newton import Solution, maximize
from survform.numerics.risk import RiskIndex, Slots
from survform.numerics.segments import Segments
from survform.numerics.transformation import cheng, peaks
from survform.numerics.transformation.likelihood import (
    ByJumps,
    Covariates,
    IntervalCensored,
    Profile,
    ProfiledIntervals,
    RightCensored,
)

MANY_NODES = 1000
FEW_ROWS = 200


@dataclass(frozen=True)
class Steps(Slots):
    """h in each stratum, for standardised covariates of 0. It is -inf before its first step.

    `drift` is (steps, p): minus the derivative of h in the coefficients.
    """

    h: Array
    drift: Array
    last: Array


class Estimator:
    """The rows of one fit. After `solve` or `restore`, `point` is the estimate.

    Influences are for each row of the design, before its sampling weight.
    """

    point: Any
    step_by_step = False
    """Whether a sum of steps takes a pass over the rows for each of them."""

    def __init__(
        self, design: Design, law: Law, z: Array, offset: Array | float, selection: Selection
    ) -> None:
        self.design, self.selection = design, selection
        self.data = Covariates(law, z, offset, selection.weight)

    def solve(self, beta: Array, maxiter: int) -> tuple[Solution, Array]:
        """The solution, and the baseline's parameters, from which `restore` finds it again."""
        raise NotImplementedError

    def restore(self, beta: Array, baseline: Array) -> None:
        raise NotImplementedError

    def steps(self) -> Steps:
        raise NotImplementedError

    def information(self) -> Array:
        """That of the coefficients, with h profiled out."""
        raise NotImplementedError

    def influence(self, inverse: Array) -> Array:
        """(n, p): on the coefficients, given the inverse of the information."""
        raise NotImplementedError

    def step_influence(self, by_step: Array) -> Array:
        """(n, c): on the c sums ``h @ by_step``, with the coefficients held fixed."""
        raise NotImplementedError

    def sum_variances(self, by_step: Array) -> Array:
        """(c,): the model-based variances of those sums."""
        raise NotImplementedError

    def sum_covariance(self, by_step: Array) -> Array:
        """(c, c): their model-based covariance."""
        raise NotImplementedError

    def step_variances(self) -> Array | None:
        """Those of each step alone, or None if finding them all would take quadratic time."""
        raise NotImplementedError


class _Likelihood(Estimator):
    """Maximum likelihood on the rows with an outcome, weighted by 1 / eta."""

    nodes: Array

    def __init__(
        self, design: Design, law: Law, z: Array, offset: Array | float, selection: Selection
    ) -> None:
        super().__init__(design, law, z, offset, selection)
        self.rows: Any = slice(None) if design.observed is None else np.flatnonzero(design.observed)
        self.seen = design if design.observed is None else design.take(np.asarray(self.rows))
        offset = offset[self.rows] if isinstance(offset, np.ndarray) else offset
        self.data = Covariates(
            law, z[self.rows], offset, (selection.weight * selection.inflation)[self.rows]
        )

    @cached_property
    def profile(self) -> Profile:
        return self.point.profile()

    @cached_property
    def index(self) -> RiskIndex:
        return self.seen.risk_index(self.seen.strata).at_events(self.seen.response.event)

    def _steps(self, slots: Slots, h: Array) -> Steps:
        drift, last = self.profile.drift[self.nodes], self.seen.ends(self.seen.strata)
        return Steps(slots.time, slots.cells, h, drift, last)

    def information(self) -> Array:
        return self.profile.information

    def _for_all_rows(self, values: Array) -> Array:
        out = np.zeros((len(self.design), values.shape[1]))
        out[self.rows] = values
        out = rowwise(self.selection.inflation, out)
        return self.selection.adjusted(out, out)

    def influence(self, inverse: Array) -> Array:
        return self._for_all_rows(self.profile.efficient_scores() @ inverse)

    def _moves(self, by_step: Array) -> Array:
        """The inverse of the nodes' information times these sums. The last row is a fixed node."""
        curvature = self.profile.curvature
        by_node = np.zeros((len(curvature) + 1, by_step.shape[1]))
        by_node[self.nodes] = by_step
        return np.vstack((curvature.solve(by_node[:-1]), np.zeros(by_step.shape[1])))

    def step_influence(self, by_step: Array) -> Array:
        return self._for_all_rows(self.profile.along(self._moves(by_step)))

    def sum_variances(self, by_step: Array) -> Array:
        return (self._moves(by_step)[self.nodes] * by_step).sum(axis=0)

    def sum_covariance(self, by_step: Array) -> Array:
        return self._moves(by_step)[self.nodes].T @ by_step

    def step_variances(self) -> Array | None:
        own = self.profile.curvature.inverse_diagonal()
        return None if own is None else np.append(own, 0.0)[self.nodes]


class RightCensoredLikelihood(_Likelihood):
    @cached_property
    def model(self) -> RightCensored:
        return RightCensored(self.data, self.index, self.seen.response.event)

    def solve(self, beta: Array, maxiter: int) -> tuple[Solution, Array]:
        model, start = self.model, self.model.start(beta)
        weight = float(model.events.sum())
        solution: Solution | None = None
        if len(model.late) and model.size >= MANY_NODES:
            jumps = ByJumps(model)
            found = maximize(jumps, jumps.of(start), min(maxiter, 30), weight)
            if found.converged:
                solution = replace(found, params=jumps.own(found.params))
        # The model's own parameters are slower, but better at telling an infinite estimate.
        solution = solution or maximize(model, start, maxiter, weight)
        self.point, self.nodes = solution.point, np.arange(model.size)
        ended = solution.converged or (solution.diverged and len(self.seen) <= FEW_ROWS)
        if ended and maxiter and peaks.starts_thin(model):
            solution = self._highest(solution, maxiter)
        return solution, solution.params[len(beta) :]

    def _highest(self, solution: Solution, maxiter: int) -> Solution:
        try:
            directions = peaks.loose_directions(self.model, self.profile)
        except ValueError:  # The information is singular or not finite.
            directions = np.eye(self.data.z.shape[1])[: peaks.DIRECTIONS]
        if directions is None:
            return solution
        solution = peaks.higher_peak(self.model, solution, directions, maxiter) or solution
        self.point = solution.point
        vars(self).pop("profile", None)
        return solution

    def restore(self, beta: Array, baseline: Array) -> None:
        self.point, self.nodes = self.model(np.append(beta, baseline)), np.arange(self.model.size)

    def steps(self) -> Steps:
        return self._steps(self.model.nodes, self.point.x)


class ProportionalHazards(_Likelihood):
    """With extreme-value errors, h can be eliminated: it is the log of Breslow's baseline.

    What is left is Cox's partial likelihood, plus the sum over times of d log d - d.
    """

    @cached_property
    def model(self) -> PartialLikelihood:
        data, event = self.data, self.seen.response.event
        offset = data.offset if isinstance(data.offset, np.ndarray) else None
        return PartialLikelihood(CoxData(RiskSets(self.index), data.z, event, offset, data.weight))

    @property
    def constant(self) -> float:
        events = self.model.data.events
        return float((special.xlogy(events, events) - events).sum())

    def solve(self, beta: Array, maxiter: int) -> tuple[Solution, Array]:
        solution = maximize(self.model, beta, maxiter, float(self.model.data.events.sum()))
        self.point = solution.point
        return solution, np.zeros(0)

    def restore(self, beta: Array, baseline: Array) -> None:
        self.point = self.model(beta)

    @cached_property
    def _baseline(self) -> Baseline:
        z = self.data.z
        return Baseline.of(
            self.point, Aliasing.none(z.shape[1]), z, self.seen.ends(self.seen.strata)
        )

    @cached_property
    def _totals(self) -> tuple[Array, Array, Array]:
        cells = self._baseline.cells
        return self._baseline.between(
            cells.codes, cells.first[cells.codes], np.arange(len(cells.codes)) + 1
        )

    def steps(self) -> Steps:
        baseline, (h, _, drift) = self._baseline, self._totals
        return Steps(baseline.time, baseline.cells, h, drift, baseline.last)

    def information(self) -> Array:
        return self.point.information

    def influence(self, inverse: Array) -> Array:
        return self._for_all_rows(self.point.score_residuals() @ inverse)

    def step_influence(self, by_step: Array) -> Array:
        by_time = np.zeros((by_step.shape[1], len(self.index)))
        by_time[:, self.model.data.events > 0] = self._baseline.by_jump(by_step).T
        return self._for_all_rows(np.column_stack(list(map(self.point.hazard_influence, by_time))))

    def sum_variances(self, by_step: Array) -> Array:
        return self._baseline.variance @ self._baseline.by_jump(by_step) ** 2

    def sum_covariance(self, by_step: Array) -> Array:
        by_jump = self._baseline.by_jump(by_step)
        return (by_jump.T * self._baseline.variance) @ by_jump

    def step_variances(self) -> Array:
        return self._totals[1]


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

    def solve(self, beta: Array, maxiter: int) -> tuple[Solution, Array]:
        model, weight = self.model, self.data.weight
        risen = np.concatenate(
            [[0.0, 1.0] if one is None else one.solve(maxiter=1).x for _, one in self.problems]
        )
        x, steps = self.data.law.inverse(-np.log1p(-risen)), ("newton", "icm")
        first, joint = model(x, beta), min(maxiter, 40) if len(beta) else maxiter
        found = monotone.maximize_monotone(model, first, model.chains, joint, steps)
        point, iterations = found.point, found.iterations
        solution: Solution = Solution(point.beta, point, iterations, found.converged, beta != beta)
        if not (found.converged and self._settled(point)) and iterations < maxiter:
            profiled = ProfiledIntervals(point, maxiter)
            again = maximize(profiled, point.beta, maxiter - iterations, float(weight.sum()))
            point, converged = again.point.point, again.converged and again.point.converged
            solution = replace(again, iterations=iterations + again.iterations, converged=converged)
        if solution.converged:
            point = monotone.without_traces(model, point, model.chains, weight.mean())
        self.point, self.nodes = point, point.support[0][self._jumps_of(point)]
        return replace(solution, params=point.beta, point=point), point.x

    def _settled(self, point: Any) -> bool:
        """Whether a Newton step would leave the coefficients where they are."""
        try:
            beta = monotone.pooled_newton(point, monotone.fixed_ends(self.model.chains))[1]
        except np.linalg.LinAlgError:
            return False
        return bool((np.abs(beta - point.beta) <= 1e-6 * np.maximum(np.abs(beta), 1)).all())

    def _jumps_of(self, point: Any) -> Array:
        """The nodes at which h rises at a finite time."""
        return np.flatnonzero((point.x > np.roll(point.x, 1)) & np.isfinite(self._time))

    @cached_property
    def _time(self) -> Array:
        return np.concatenate(
            [[np.inf, *([np.inf] if p is None else p.sets[0].right)] for _, p in self.problems]
        )

    def restore(self, beta: Array, baseline: Array) -> None:
        self.point = self.model(baseline, beta)
        self.nodes = self.point.support[0][self._jumps_of(self.point)]

    def steps(self) -> Steps:
        jumps = self._jumps_of(self.point)
        return self._steps(
            Slots(self._time[jumps], self.model.chains.select(jumps)), self.point.x[jumps]
        )


class Cheng(Estimator):
    """`horizon` is the time after which failures do not count, if there is one."""

    step_by_step = True

    def __init__(self, *parts: Any, truncate: float | bool | None) -> None:
        super().__init__(*parts)
        design, selection = self.design, self.selection
        self.index = index = design.risk_index(Factor.constant(len(design)))
        assert design.inputs.censoring is not None
        group = design.inputs.censoring.codes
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

    def solve(self, beta: Array, maxiter: int) -> tuple[Solution, Array]:
        solution = maximize(self.equation, beta, maxiter, 1e-6)
        self.point = solution.point
        return replace(solution, params=self.point.beta), np.zeros(0)

    def restore(self, beta: Array, baseline: Array) -> None:
        self.point = self.equation(beta)

    @cached_property
    def _slots(self) -> Array:
        events = self.index.leaving(self.design.response.event * 1.0)
        return np.flatnonzero(events[: self.observed.last + 1])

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
        last = self.index.time[[self.observed.last]]
        point, drift = self.point, np.zeros((len(self._h), self.data.z.shape[1]))
        for part in blocks(len(drift), len(point.mass)):
            density = self.data.law.survival(self._h[part, None] + point.grid.points)[1]
            drift[part] = ratio(density @ point.first, (density @ point.mass)[:, None])
        time, cells = self.index.time[self._slots], self.index.cells.select(self._slots)
        return Steps(time, cells, self._h, drift, last)

    def information(self) -> Array:
        """The equation's own slope, which is singular where it has no single root."""
        if not np.isfinite(self.point.value):
            return np.full((self.data.z.shape[1],) * 2, np.nan)
        slope = self.point.slope / self.data.weight.sum()
        # Truncation makes it asymmetric, so take the symmetric factor of its polar form.
        scale = np.sqrt(np.abs(slope.diagonal()))
        _, values, vectors = np.linalg.svd(ratio(slope, np.outer(scale, scale)))
        return (vectors.T * values) @ vectors * np.outer(scale, scale)

    def published_covariance(self, at_root: bool) -> Array:
        """Away from a root, which has its own warning, a negative variance is missing."""
        cov = self.point.published_covariance()
        if not (cov.diagonal() * self.data.weight.sum() < -1e-10).any():
            return cov
        if at_root:
            raise DataError(
                "The published variance is negative for these data. Use cov_type='robust'."
            )
        return np.full_like(cov, np.nan)

    def influence(self, inverse: Array) -> Array:
        found = self.point.influence()
        return self.selection.adjusted(found.total, found.selected)

    def step_influence(self, by_step: Array) -> Array:
        out = np.zeros((len(self.design), by_step.shape[1]))
        for step in np.flatnonzero(by_step.any(axis=1) & np.isfinite(self._h)):
            found = self.point.level_influence(self._slots[step], self._h[step])[0]
            used = np.flatnonzero(by_step[step])
            out[:, used] += (
                self.selection.adjusted(found.total, found.selected) * by_step[step, used]
            )
        return out
