"""How every regression is fitted: starting values, covariance choices and warnings."""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from survform import arguments
from survform._typing import Array, Rng
from survform.errors import ArgumentError, ConvergenceWarning, DataError, InferenceWarning, warn
from survform.formula.design import Design
from survform.formula.newdata import Encoding
from survform.inference import resampling
from survform.inference.result import Model
from survform.numerics.newton import Solution


@dataclass(frozen=True)
class Fit:
    """A solver's answer, on the standardised scale. An aliased parameter is 0 and not `kept`.

    Attributes
    ----------
    cov, naive
        The covariance in use, and the inverse of the information.
    infinite
        The parameters that run away.
    """

    params: Array
    kept: Array
    cov: Array
    naive: Array
    llf: float
    converged: bool
    iterations: int
    infinite: Array
    llnull: float = np.nan
    detail: Any = None

    @classmethod
    def of(cls, solution: Solution, kept: Array, naive: Array, cov: Array | None = None) -> "Fit":
        """Put the kept parameters, which come first in the solution, in their places."""
        size, spread = int(kept.sum()), np.eye(len(kept))[:, kept]
        naive = spread @ naive @ spread.T
        cov = naive if cov is None else spread @ cov @ spread.T
        infinite = (spread @ (solution.moving[:size] & solution.diverged)) > 0
        params, llf = spread @ solution.params[:size], solution.point.value
        return cls(params, kept, cov, naive, llf, solution.converged, solution.iterations, infinite)


class RegressionModel(Model):
    """Base class of regressions. The reported parameters are ``_unscale @ standardised``."""

    _always_robust = False
    _maxiter = 50

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._encoding = encoding = Encoding.of(design)
        self._describe(encoding.encoder.names, encoding.encoder.terms, np.diag(1 / encoding.scale))

    def _describe(
        self, names: Any, terms: Any, unscale: Array, effects: Array | None = None
    ) -> None:
        """`effects` flags the coefficients of covariates, as against intercepts and scales."""
        self.exog_names, self._terms, self._unscale = list(names), tuple(terms), unscale
        self._effects = np.ones(len(names), dtype=bool) if effects is None else effects
        self.data = SimpleNamespace(param_names=self.exog_names, cov_names=self.exog_names)

    def _solve(
        self, design: Design, start: Array | None, maxiter: int, cov_type: str | None
    ) -> Fit:
        """Fit. With no `cov_type`, only the estimates are needed."""
        raise NotImplementedError

    def _start(self, given: Any) -> Array | None:
        if given is None:
            return None
        if isinstance(given, pd.Series) and set(given.index) == set(self.exog_names):
            given = given[self.exog_names]
        values = np.nan_to_num(
            np.atleast_1d(np.asarray(given, dtype=float)), posinf=np.nan, neginf=np.nan
        )
        if values.shape != (len(self.exog_names),) or np.isnan(values).any():
            raise ArgumentError(f"start_params needs a finite value for each of {self.exog_names}.")
        return np.linalg.solve(self._unscale, values)

    def _fit(
        self,
        cov_type: str | None,
        start_params: Any,
        maxiter: int | None,
        n_resamples: int | None,
        rng: Rng,
        n_jobs: int | None,
    ) -> tuple[Fit, str]:
        design = self._rows
        robust = design.robust or self._always_robust
        cov_type = cov_type or ("robust" if robust else "nonrobust")
        arguments.one_of("cov_type", cov_type, ("nonrobust", "robust", "bootstrap"))
        if cov_type == "nonrobust" and self._always_robust:
            raise ArgumentError("This model has no valid cov_type='nonrobust'.")
        steps = self._maxiter if maxiter is None else arguments.count("maxiter", maxiter, 0)
        if not design.response.event.any():
            raise DataError(
                "There are no events, so nothing can be estimated. Check the event flag."
            )
        if cov_type != "bootstrap":
            resampling.refuse_unused(
                "cov_type='bootstrap'", n_resamples=n_resamples, rng=rng, n_jobs=n_jobs
            )
        fit = self._solve(
            design, self._start(start_params), steps, None if cov_type == "bootstrap" else cov_type
        )
        if cov_type == "bootstrap":
            start, kept = fit.params, fit.kept

            def refit(sample: Design) -> Array:
                again = self._solve(sample, start, steps, None)
                return again.params * (
                    1.0 if again.converged and (again.kept == kept).all() else np.nan
                )

            count = 500 if n_resamples is None else n_resamples
            draws = resampling.bootstrap(design, design.strata, refit, kept, count, rng, n_jobs)
            fit = replace(fit, cov=np.atleast_2d(np.cov(draws.T)))
        for message in self._troubles(fit):
            if steps or fit.converged or "aliased" in message:
                warn(message, ConvergenceWarning)
        if cov_type == "robust" and (design.description.n_clusters or np.inf) <= fit.kept.sum():
            warn(
                "There are no more clusters than coefficients: the errors are too small.",
                InferenceWarning,
            )
        return fit, cov_type

    def _troubles(self, fit: Fit) -> list[str]:
        names, found = np.array(self.exog_names, dtype=object), []
        if not fit.kept.all():
            found.append(
                f"{arguments.listing(names[~fit.kept], 10)}: aliased with other terms or constant "
                "within strata, so not estimated."
            )
        if fit.infinite.any():
            found.append(
                f"{arguments.listing(names[fit.infinite], 10)}: the estimate is infinite "
                "(separation), so its Wald test and limits mean nothing. Merge levels, or use a "
                "likelihood-ratio test."
            )
        elif not fit.converged:
            found.append(
                f"The fit did not converge in {fit.iterations} iterations. Try a larger maxiter."
            )
        return found
