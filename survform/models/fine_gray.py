"""Fine and Gray's model of the subdistribution hazard."""

from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd

from survform import limits
from survform._typing import Array, Rng
from survform.errors import InferenceWarning, warn
from survform.formula.build import Needs, censoring_groups
from survform.formula.design import Design
from survform.inference.incidence_curves import cause_code
from survform.inference.relative_risk import RelativeRiskModel, RelativeRiskResults
from survform.models._options import Shared, builder, documented
from survform.numerics.arrays import rowwise
from survform.numerics.confidence import normal_quantile, probability_limits
from survform.numerics.cox import CoxPoint
from survform.numerics.fine_gray import SubdistributionSets
from survform.numerics.risk_sets import RiskSets

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEEDS = Needs("fine_gray", ("strata", "cluster", "offset"), matrix=True, entry=False, causes=True)


class FineGray(RelativeRiskModel):
    """Fine and Gray's model. Make one with :func:`survform.fine_gray`.

    Examples
    --------
    >>> data = {"t": [1, 2, 3, 4], "g": [1, 2, 2, 1]}
    >>> sf.FineGray.from_formula("Surv(t, g) ~ 1", data).fit().nobs
    4
    """

    _always_robust = True

    def __init__(self, design: Design, cause: Any = 1) -> None:
        super().__init__(design)
        self.cause, self._code = cause, cause_code(cause, design.response.causes)
        limits.check(
            len(design.extra), 50, "censoring groups", "Group by a column with few values."
        )
        cells = len(design.strata) * len(design.extra)
        if cells > 1 and self.nobs < 10 * cells:
            message = (
                "Censoring is estimated within strata and censoring groups, and these are very "
                "small."
            )
            warn(message, InferenceWarning)

    @classmethod
    @documented
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        cause: Any = 1,
        censoring: str | None = None,
        **options: Unpack[Shared],
    ) -> Self:
        """Regression on the cumulative incidence of one cause, with Breslow's ties.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, cause) ~ age + arm"``, with ``strata()``, ``cluster()`` and
            ``offset()`` if needed.
        {data}
        cause
            The cause of interest. The others compete with it.
        censoring : str, optional
            Estimate the censoring distribution within these groups, such as ``"arm"``. It is
            always estimated within strata.
        {options}

        Examples
        --------
        >>> marubini = sf.datasets.load("marubini")
        >>> fit = sf.fine_gray("Surv(time, cause) ~ group", marubini, cause=2).fit()
        >>> list(fit.summary_frame())[-3:]
        ['subhazard_ratio', 'ratio_lower', 'ratio_upper']
        """
        made = builder(formula, data, _NEEDS, options)
        return cls(made.build(censoring_groups(made.table, censoring)), cause)

    def _risk_sets(self, design: Design) -> tuple[RiskSets, Array]:
        status = design.response.status
        event = status == self._code
        kind = np.where(event, 1, 2 * (status > 0))
        return SubdistributionSets(
            design.risk_index(design.strata), kind, design.extra.codes, design.weight
        ), event

    def _score_residuals(self, point: CoxPoint) -> Array:
        sets: Any = point.sets
        risk = point.data.weighted(point.risk)
        psi = sets.censoring_influence(rowwise(risk, point.data.z), point.hazard)
        return point.score_residuals() + psi - sets.censoring_influence(risk, point.hazard_slope)

    def _hazard_influence(self, point: CoxPoint, by_time: Array) -> Array:
        sets: Any = point.sets
        psi = sets.censoring_influence(
            point.data.weighted(point.risk), by_time * point.hazard_variance
        )
        return point.hazard_influence(by_time) + psi[:, 0]

    def fit(
        self,
        cov_type: str | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        *,
        n_resamples: int | None = None,
        rng: Rng = None,
        n_jobs: int | None = None,
    ) -> "FineGrayResults":
        """Solve the weighted score equation. See :meth:`CoxPH.fit`.

        The covariance is ``"robust"``, which allows for the estimated weights, or ``"bootstrap"``.
        """
        return FineGrayResults(
            self, *self._fit(cov_type, start_params, maxiter, n_resamples, rng, n_jobs)
        )


class FineGrayResults(RelativeRiskResults):
    """A fitted Fine-Gray model.

    `n_events` counts the cause of interest, and `llf` is a pseudo-likelihood.

    Examples
    --------
    >>> marubini = sf.datasets.load("marubini")
    >>> fit = sf.fine_gray("Surv(time, cause) ~ group", marubini, cause=2).fit()
    >>> fit.n_events, fit.n_competing
    (40, 20)
    """

    _title = "Fine-Gray model of the subdistribution hazard"
    _ratio = "subhazard_ratio"
    _robust_curves = True

    def __init__(self, model: FineGray, fit: Any, cov_type: str) -> None:
        super().__init__(model, fit, cov_type)
        design = self._design
        own = int(
            np.sum(
                (design.response.status == model._code)
                * (1 if design.freq is None else design.freq)
            )
        )
        self.n_events, self.n_competing = own, self.n_events - own
        self._censoring = ", ".join(design.strata.names + design.extra.names)

    def _own_facts(self) -> dict[str, Any]:
        facts = {"Cause": str(self.model.cause), "Competing events": self.n_competing}
        return facts | {
            "Censoring": f"estimated by {self._censoring}" if self._censoring else "pooled"
        }

    def predict_incidence(
        self, newdata: Any, times: Any = None, *, alpha: float = 0.05, conf_type: str = "log-log"
    ) -> pd.DataFrame:
        """The cumulative incidence for each new row, with errors from the influence function.

        Returns
        -------
        pandas.DataFrame
            `row`, `time`, `incidence`, `se`, `lower` and `upper`. `conf_type` applies to the
            incidence itself.
        """
        frame = self.predict_survival(newdata, times, alpha=alpha, conf_type=conf_type)
        incidence = 1 - frame["survival"].to_numpy()
        lower, upper = probability_limits(
            incidence, normal_quantile(alpha) * frame["se"].to_numpy(), conf_type
        )
        return frame.assign(survival=incidence, lower=lower, upper=upper).rename(
            columns={"survival": "incidence"}
        )

    def predict_survival(
        self, newdata: Any, times: Any = None, *, alpha: float = 0.05, conf_type: str = "log-log"
    ) -> pd.DataFrame:
        """One minus the incidence: the chance of not having this cause, whatever else happens."""
        return self._curves(self._new_rows(newdata), times, alpha, conf_type, None)

    def plot_incidence(
        self,
        newdata: Any,
        *,
        labels: Any = None,
        ax: "Axes | None" = None,
        ci: bool = True,
        colors: Any = None,
    ) -> "Axes":
        """Draw the predicted incidence of each new row."""
        return self._plot(
            self.predict_incidence, "incidence", newdata, labels, ax=ax, ci=ci, colors=colors
        )
