"""Residuals and the test of proportional hazards, for Cox and marginal Cox models."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from survform import arguments
from survform._typing import Array
from survform.errors import ArgumentError, DataError
from survform.formula.factors import Factor
from survform.inference.hypothesis import TestResult
from survform.inference.relative_risk import RelativeRiskResults
from survform.numerics.arrays import root
from survform.numerics.linalg import chi_square
from survform.numerics.product_limit import Block
from survform.numerics.risk import RiskTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RESIDUALS = (
    "martingale",
    "deviance",
    "score",
    "schoenfeld",
    "scaled_schoenfeld",
    "dfbeta",
    "dfbetas",
)


class CoxDiagnostics(RelativeRiskResults):
    """Base class of the Cox family."""

    def _require_approximate_ties(self, what: str) -> None:
        if self.model.ties == "exact":
            raise DataError(f"{what} cannot be had with ties='exact'. Refit with ties='efron'.")

    def residuals(self, kind: str = "martingale") -> Any:
        """Residuals, labelled as the rows of the data.

        Parameters
        ----------
        kind : str
            ``"martingale"`` or ``"deviance"`` give a Series. ``"score"``, ``"dfbeta"`` (the
            change in the coefficients that the row makes, weight included) and ``"dfbetas"`` (the
            same in standard errors) give a frame. ``"schoenfeld"`` and ``"scaled_schoenfeld"`` give
            a row for each event, by stratum and time, indexed by the time.

        Examples
        --------
        >>> cox = sf.coxph("Surv(time, status == 2) ~ age + sex", sf.datasets.load("lung")).fit()
        >>> cox.residuals("schoenfeld").shape
        (165, 2)
        """
        arguments.one_of("kind", kind, _RESIDUALS)
        design, point, fit = self._design, self._point, self._fitted
        event, unscale = design.response.event, self.model._unscale.diagonal()
        if kind in ("martingale", "deviance"):
            expected = point.expected()
            values = event - expected
            if kind == "deviance":
                values = np.sign(values) * root(-2 * (values + special.xlogy(event, expected)))
            return pd.Series(values, design.index, name=kind)
        self._require_approximate_ties(f"{kind} residuals")
        unknown = np.where(fit.kept, 1.0, np.nan)
        if kind.endswith("schoenfeld"):
            rows = self._event_rows()
            exit = point.data.index.exit[rows]
            values = point.data.z[rows] - point.mean[exit]
            if kind == "schoenfeld":
                values = values / unscale
            else:
                values = (self.n_events * values @ fit.naive + fit.params) * unscale
            return pd.DataFrame(
                values * unknown, pd.Index(point.data.index.time[exit], name="time"), self._names
            )
        values = point.score_residuals()
        if kind == "score":
            return pd.DataFrame(values / unscale * unknown, design.index, self._names)
        values = values @ fit.naive * (1.0 if design.weights is None else design.weights[:, None])
        scale = unscale if kind == "dfbeta" else 1 / (root(fit.naive.diagonal()) * unknown)
        return pd.DataFrame(values * scale * unknown, design.index, self._names)

    def _event_rows(self) -> Array:
        rows = np.flatnonzero(self._design.response.event)
        return rows[np.argsort(self._point.data.index.exit[rows], kind="stable")]

    def _time_scale(self, transform: str | Callable) -> Array:
        """The transformed time in each slot that has an event."""
        design, data = self._design, self._point.data
        used = data.events > 0
        time = data.index.time[used]
        if not callable(transform):
            arguments.one_of("transform", transform, ("km", "rank", "identity", "log"))
        if transform in ("km", "rank"):
            index = design.risk_index(Factor.constant(len(design)))
            table = RiskTable.count(index, design.response.status, 2, design.freq)
            leaving = table.exits.sum(axis=0)
            pooled = (
                1 - Block(table).survival_before
                if transform == "km"
                else np.cumsum(leaving) - (leaving - 1) / 2
            )
            values = pooled[np.searchsorted(table.time, time)]
        else:
            function: Any = {"identity": np.array, "log": np.log}.get(transform, transform)  # type: ignore[arg-type]
            with np.errstate(all="ignore"):
                values = np.asarray(function(time), dtype=float)
        if values.shape != time.shape or not np.isfinite(values).all():
            raise ArgumentError("transform must give a finite number at every event time.")
        scale = np.zeros(len(used))
        scale[used] = values
        return scale

    def ph_test(
        self, transform: str | Callable = "km", *, terms: bool = True, robust: bool | None = None
    ) -> TestResult:
        """Test proportional hazards: the score test for coefficients that change with time.

        This is R's ``cox.zph``. The result is the global test, and its ``table`` has each term.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"} or callable
            The function of time along which a coefficient may change.
        terms : bool
            False tests each coefficient alone.
        robust : bool, optional
            Use the sandwich variance, for clusters or sampling weights. R does not, and nor does
            `coxph` by default; `marginal_cox` does.

        Examples
        --------
        >>> cox = sf.coxph("Surv(time, status == 2) ~ age + sex", sf.datasets.load("lung")).fit()
        >>> cox.ph_test().table["statistic"].round(3).to_dict()
        {'age': 0.209, 'sex': 2.608}
        """
        self._require_approximate_ties("ph_test")
        self._overall()
        point, kept, inverse = self._point, self._fitted.kept, self._fitted.naive
        scale, events = self._time_scale(transform), point.data.events
        scale = (scale - np.average(scale, weights=events)) * (events > 0)
        score, cross = point.derivatives(scale)
        if self._sandwich(robust):
            efficient = point.score_residuals(scale) - point.score_residuals() @ inverse @ cross
            cov = self._design.units().covariance(efficient)
        else:
            cov = point.derivatives(scale**2)[1] - cross @ inverse @ cross
        parts = {term.name: term.columns for term in self.model._terms}
        rows = {}
        for name, columns in (
            parts if terms else {n: (j,) for j, n in enumerate(self._names)}
        ).items():
            used = [c for c in columns if kept[c]]
            statistic, df = chi_square(score[used], cov[np.ix_(used, used)])
            rows[name] = (
                (statistic, df, special.chdtrc(df, statistic)) if df else (np.nan, 0, np.nan)
            )
        table = pd.DataFrame(rows.values(), list(rows), ["statistic", "df", "pvalue"])
        units = 1 / self.model._unscale.diagonal()[kept]
        score, cov = score[kept] * units, cov[np.ix_(kept, kept)] * np.outer(units, units)
        labels = np.array(self._names, dtype=object)[kept]
        result = TestResult._of_score(
            "Test of proportional hazards", self.nobs, score, cov, labels, table
        )
        result._facts["Time scale"] = "given function" if callable(transform) else transform
        return result

    def plot_schoenfeld(
        self, name: str | None = None, *, transform: str | Callable = "km", ax: "Axes | None" = None
    ) -> "Axes":
        """Draw a coefficient against time, from its scaled Schoenfeld residuals.

        `name` is one of ``params.index``, and may be left out when there is only one. The dashed
        line is the constant estimate.
        """
        from survform.plotting.regression import trend

        name = self._names[0] if name is None and len(self._names) == 1 else name
        arguments.one_of("name", name, self.params.dropna().index.tolist())
        values = self.residuals("scaled_schoenfeld")[name]
        scale = self._time_scale(transform)[self._point.data.index.exit[self._event_rows()]]
        p = self.ph_test(transform, terms=False).table.loc[name, "pvalue"]
        labels = self.model._description.time_name, f"Coefficient of {name}"
        note = f"Proportional hazards p = {p:.2g}"
        return trend(
            values.index.to_numpy(), scale, values.to_numpy(), self.params[name], labels, note, ax
        )
