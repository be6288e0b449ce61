"""Curves from a Cox model: for rows, paths and populations, and their quantiles."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform import arguments, limits
from survform._typing import Array
from survform.errors import ArgumentError, DataError, InferenceWarning, warn
from survform.formula import newdata as new
from survform.formula.newdata import NewRows
from survform.inference.relative_risk import RelativeRiskResults
from survform.numerics.arrays import blocks, root, sum_by
from survform.numerics.baseline import predicted, quadratic
from survform.numerics.confidence import CONF_TYPES, normal_quantile, survival_limits
from survform.numerics.quantiles import SCANNED, first_places

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CoxCurves(RelativeRiskResults):
    """Base class of Cox results that predict survival."""

    def predict_survival(
        self,
        newdata: Any,
        times: Any = None,
        *,
        alpha: float = 0.05,
        conf_type: str = "log-log",
        path: str | None = None,
        robust: bool | None = None,
    ) -> pd.DataFrame:
        """The survival curve of each new row, as ``exp(-cumulative hazard)``.

        Parameters
        ----------
        newdata : data frame
        times : sequence of floats, optional
            By default, the event times. Past a stratum's last follow-up the curve is missing.
        alpha : float
        conf_type : {"log-log", "log", "plain", "logit", "arcsine"}
        path : str, optional
            A column that joins start-stop rows into subjects whose covariates change. There is
            then one curve for each subject.
        robust : bool, optional
            Use the sandwich variance for the baseline too. By default, as in R, only the
            coefficients' part of the variance is robust, with a warning where that matters; False
            asks for the same with no warning.

        Returns
        -------
        pandas.DataFrame
            `row` (the label of the new row), `time`, `survival`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> cox = sf.coxph("Surv(time, status == 2) ~ sex", sf.datasets.load("lung")).fit()
        >>> cox.predict_survival({"sex": [1, 2]}, [365])["survival"].round(3).tolist()
        [0.335, 0.526]
        """
        self._warn_of_clusters(robust)
        if path is None:
            return self._curves(self._new_rows(newdata), times, alpha, conf_type, robust)
        if self._sandwich(robust):
            raise ArgumentError("robust=True cannot be used with path=. Use bootstrap().")
        rows = self._new_rows(newdata, times=True, path=path)
        if rows.start is None or rows.path is None:
            raise ArgumentError(
                "path= needs new data, and a model fitted to Surv(start, stop, event)."
            )
        codes, first = pd.factorize(rows.path.values)
        asked = self._times(times, rows)
        hazard, variance = self._along(rows, codes, asked)
        survival, labels = np.exp(-hazard), pd.Index(rows.path.levels[first])
        return self._survival_frame(
            labels, asked, survival, survival * root(variance), alpha, conf_type
        )

    def _warn_of_clusters(self, robust: bool | None) -> None:
        """The episodes of one subject are no trouble, but several subjects in a cluster are."""
        design = self.model._design
        if robust is None and design is not None and design.cluster is not None:
            counted = None if design.response.start is None else design.response.event
            if np.bincount(design.cluster, counted).max() > 1:
                message = "As in R, the baseline's part of these errors ignores the clusters."
                warn(message + " Pass robust=True to allow for them.", InferenceWarning)

    def _along(self, rows: NewRows, path: Array, times: Array) -> tuple[Array, Array]:
        """(paths, times): the hazard summed over each path's episodes, and its variance."""
        baseline, start, stop, count = self._baseline, rows.start, rows.stop, path.max() + 1
        assert start is not None and stop is not None
        order = np.lexsort((start, path))
        follows = path[order[1:]] == path[order[:-1]]
        broken = follows & ~np.isclose(start[order[1:]], stop[order[:-1]], rtol=1e-9, atol=0)
        if broken.any() or np.isnan(rows.offset).any():
            where = arguments.listing(
                rows.index[order[1:][broken]] if broken.any() else rows.index[np.isnan(rows.offset)]
            )
            raise DataError(
                f"A path's episodes must be complete and meet end to start: see rows {where}."
            )
        stratum, risk = rows.stratum[:, None], self._risk(rows)
        hazard, variance = np.empty((2, count, len(times)))
        for part in blocks(len(times), len(rows) * (rows.z.shape[1] + 1)):
            low, high = (
                baseline.totals(stratum, self._end(stratum, np.minimum(end[:, None], times[part])))
                for end in (start, stop)
            )
            terms = predicted(risk, rows.z, (high[0] - low[0], high[1] - low[1], high[2] - low[2]))
            total, own, gradient = (
                sum_by(path, term.reshape(len(rows), -1), count).reshape(count, *term.shape[1:])
                for term in terms
            )
            hazard[:, part], variance[:, part] = total, own + quadratic(gradient, self._fitted.cov)
        last = np.zeros(count)
        np.maximum.at(last, path, np.minimum(stop, baseline.last[rows.stratum]))
        unknown = np.where(times * (1 - self._tolerance) > last[:, None], np.nan, 1.0)
        return hazard * unknown, variance * unknown

    def predict_quantile(
        self, newdata: Any, q: Any = 0.5, *, alpha: float = 0.05, conf_type: str = "log-log"
    ) -> pd.DataFrame:
        """For each new row, the first time at which its curve, and each limit, falls to 1 - q.

        Examples
        --------
        >>> cox = sf.coxph("Surv(time, status == 2) ~ sex", sf.datasets.load("lung")).fit()
        >>> cox.predict_quantile({"sex": [1, 2]})["time"].tolist()
        [284.0, 394.0]
        """
        arguments.one_of("conf_type", conf_type, CONF_TYPES)
        self._warn_of_weights("bootstrap() gives limits that do not depend on their scale")
        rows, shares, cells = self._new_rows(newdata), arguments.shares(q), self._baseline.cells
        self._check_output(len(rows), len(shares))
        z, risk = normal_quantile(arguments.probability("alpha", alpha)), self._risk(rows)

        def risen(part: slice, places: Array) -> Array:
            stratum = rows.stratum[part, None]
            totals = self._baseline.totals(stratum, cells.first[stratum] + places + 1)
            hazard, variance, gradient = predicted(risk[part], rows.z[part], totals)
            survival = np.exp(-hazard)
            se = survival * root(variance + quadratic(gradient, self._fitted.cov))
            return 1 - np.array([survival, *survival_limits(survival, z * se, conf_type)])

        found = np.concatenate(
            [
                first_places(partial(risen, part), cells.sizes[rows.stratum[part]], shares)
                for part in blocks(len(rows), SCANNED * (rows.z.shape[1] + 1), 1 << 18)
            ],
            axis=1,
        )
        times = self._baseline.time[cells.first[rows.stratum, None] + found]
        return self._quantile_frame(rows.index, shares, *np.where(found < 0, np.nan, times))

    def adjusted_survival(
        self,
        data: Any,
        by: str,
        times: Any = None,
        *,
        weights: Any = None,
        alpha: float = 0.05,
        conf_type: str = "log-log",
    ) -> pd.DataFrame:
        """Covariate-adjusted curves: the mean predicted curve if everyone had each value of `by`.

        The errors treat the population's covariates as fixed.

        Parameters
        ----------
        data : data frame
            The population to average over, usually the data of the fit. Incomplete rows are
            left out.
        by : str
            A covariate or a stratifying column.
        times : sequence of floats, optional
        weights : str or array, optional
            Weights for the average.
        alpha : float
        conf_type : str

        Examples
        --------
        >>> lung = sf.datasets.load("lung")
        >>> cox = sf.coxph("Surv(time, status == 2) ~ sex + age", lung).fit()
        >>> cox.adjusted_survival(lung, "sex", [365])["survival"].round(3).tolist()
        [0.34, 0.523]
        """
        encoding = self.model._encoding
        expressions = (*encoding.encoder.expressions, *encoding.specials.strata)
        arguments.one_of("by", by, list({r.name: 0 for e in expressions for _, r in e.references}))
        self._warn_of_weights("bootstrap() gives errors that do not depend on their scale")
        cases = {level: encoding.read(frame) for level, frame in new.scenarios(data, by).items()}
        everyone = np.concatenate([rows.stratum for rows in cases.values()])
        some = next(iter(cases.values()))
        weight = np.ones(len(some)) if weights is None else new.row_weights(data, weights)
        strata = np.unique(everyone)
        asked = self._times(times, NewRows(np.zeros((1, 0)), strata, some.offset, some.index))
        work = 20.0 * len(everyone) * len(asked)
        limits.check(work, limits.QUADRATIC_WORK, "steps of averaging", "Ask for fewer times.")
        survival, se = np.stack(
            [self._averaged(rows, weight, asked) for rows in cases.values()], axis=1
        )
        frame = self._survival_frame(pd.Index(list(cases)), asked, survival, se, alpha, conf_type)
        return frame.rename(columns={"row": f"{by}_" if by in frame else by})

    def _averaged(self, rows: NewRows, weight: Array, times: Array) -> Array:
        complete = ~np.isnan(rows.offset) & (weight > 0)
        if not complete.any():
            raise DataError("No row of the data is complete.")
        rows, share = rows.take(complete), weight[complete] / weight[complete].sum()
        strata, place = np.unique(rows.stratum, return_inverse=True)
        risk, out = self._risk(rows), np.empty((2, len(times)))
        for part in blocks(len(times), len(rows), 1 << 19):
            hazard, variance, slope = self._baseline.totals(
                strata[:, None], self._end(strata[:, None], times[part])
            )
            survival = share[:, None] * np.exp(-risk[:, None] * hazard[place])
            pull = survival * risk[:, None]
            by_stratum = sum_by(place, pull, len(strata))
            gradient = (pull * hazard[place]).T @ rows.z - np.einsum(
                "st,stp->tp", by_stratum, slope
            )
            total = (by_stratum**2 * variance).sum(axis=0) + quadratic(gradient, self._fitted.cov)
            out[:, part] = survival.sum(axis=0), root(total)
        out[:, times * (1 - self._tolerance) > self._baseline.last[strata].min()] = np.nan
        return out

    def plot_survival(
        self,
        newdata: Any,
        *,
        by: str | None = None,
        labels: Any = None,
        ax: "Axes | None" = None,
        ci: bool = True,
        colors: Any = None,
    ) -> "Axes":
        """Draw each new row's predicted curve, or with `by` the adjusted curves."""
        options = {"ax": ax, "ci": ci, "colors": colors}
        if by is None:
            frame_of = partial(
                self.predict_survival,
                robust=self.cov_type == "robust" and self.model._design is not None,
            )
            return self._plot(frame_of, "survival", newdata, labels, **options)
        frame = self.adjusted_survival(newdata, by, self._plot_times(self._new_rows(newdata)))
        named = [f"{by}={level}" for level in frame.iloc[:, 0].unique()]
        return self._draw(frame, "survival", named if labels is None else labels, True, **options)
