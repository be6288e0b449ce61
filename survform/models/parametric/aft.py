"""Parametric accelerated failure time models."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from survform import arguments, limits
from survform._typing import Array, Rng
from survform.errors import DataError, FormulaError
from survform.formula.build import Builder, Needs
from survform.formula.design import Design
from survform.formula.newdata import Encoding, NewRows
from survform.inference import likelihood_ratio
from survform.inference.by_subject import summed_by_subject
from survform.inference.estimates import Estimates
from survform.inference.fitting import FitOptions, RegressionModel, estimate
from survform.inference.layout import Block, Layout
from survform.inference.wald import combined
from survform.models._options import documented, shared
from survform.models.frailty.method import estimate_with_frailty
from survform.models.frailty.results import LawFrailtyResults
from survform.models.parametric import aft_laws, aft_residuals
from survform.models.parametric.aft_method import LAWS, AftMethod, AftPredictor
from survform.models.parametric.method import LawMethod
from survform.models.parametric.nesting import Form
from survform.models.parametric.parameters import further_inputs, refuse_events_at_zero
from survform.models.parametric.results import LawResults
from survform.models.penalized.method import penalized_estimate
from survform.models.penalized.results import WithPenalties
from survform.models.streamed.laws import StreamedLaw

_FEW_FOR_Q = 100
_NEEDS = Needs(
    "aft",
    ("strata", "cluster", "offset", "frailty"),
    matrix=True,
    penalties=True,
    intervals=True,
    own_intercept=True,
    strata_scale=True,
    survey=True,
)


class AFT(RegressionModel):
    """log T = x'b + scale * error. Make one with :func:`survform.aft`.

    Examples
    --------
    >>> data = {"t": [1, 2, 3, 4], "g": [1, 2, 2, 1]}
    >>> sf.AFT.from_formula("Surv(t) ~ g", data).fit().nobs
    4
    """

    _general: LawMethod | None = None
    """Set unless the model is one of the plain four, which have their own faster likelihood."""

    def __init__(self, design: Design, dist: str = "weibull", scale: float | None = None) -> None:
        arguments.one_of("dist", dist, aft_laws.FAMILIES)
        self.dist, strata = dist, design.strata
        if dist == "exponential" and strata.names:
            raise FormulaError(
                "strata() gives a scale each, and the exponential has none. Remove it."
            )
        limits.check(
            len(strata), 200, "scales", "In aft each stratum has its own scale: use fewer."
        )
        if dist not in aft_laws.ON_THE_LINE:
            refuse_events_at_zero(design)
        further = design.inputs.matrices or design.inputs.columns or design.inputs.frailties
        if dist not in LAWS or scale is not None or further:
            layout, self._general = aft_laws.specified(design, dist, scale)
            super().__init__(design, layout)
            return
        encoding = Encoding.of(design)
        location = Block.linear("location", encoding, encoding.encoder.intercept)
        if not location.names:
            raise FormulaError("The model needs an intercept or a covariate.")
        scales = Block.plain("scale", [] if dist == "exponential" else ["log_scale"])
        if strata.names:
            names = [f"log_scale[{label}]" for label in strata.labels(named=False)]
            meanings = [f"the log scale of the stratum {label}" for label in strata.labels()]
            scales = Block.plain("scale", names, meanings)
        super().__init__(design, Layout(encoding, (location, scales)))

    @classmethod
    @documented
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        dist: str = "weibull",
        ancillary: str | None = None,
        scale: float | None = None,
        cure: str | None = None,
        background: Any = None,
        collect: bool = True,
        id: Any = None,
        subset: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        survey: Any = None,
        missing: str = "drop",
        engine: str = "formulaic",
        eval_env: Any = None,
        time_tol: float = 1e-10,
    ) -> Self:
        """An accelerated failure time model. A positive coefficient means a longer life.

        Parameters
        ----------
        formula : str
            With any kind of censoring, and delayed entry: ``Surv(start, stop, event)``, or
            ``Surv(left, right, type="interval", entry=start)``. ``strata()`` gives a scale each.
        {data}
        dist : str
            ``"weibull"``, ``"exponential"``, ``"lognormal"``, ``"loglogistic"``, ``"gamma"``, or
            ``"gengamma"`` in Prentice's form. ``"gaussian"`` and ``"logistic"`` are laws of the
            time itself, which may then be negative.
        ancillary : str, optional
            A right side for the log scale, or for the log shape of the gamma.
        scale : float, optional
            Hold the scale at this value.
        cure, background : optional
            As in :func:`survform.parametric`.
        {collect}
        {options}

        Returns
        -------
        AFT
            The model. Call its ``fit()``.

        Examples
        --------
        >>> fit = sf.aft("Surv(time, status == 2) ~ sex", sf.datasets.load("lung")).fit()
        >>> fit.params.round(3).to_dict()
        {'Intercept': 5.489, 'sex': 0.396, 'log_scale': -0.281}
        """
        needs = replace(_NEEDS, signed=dist in aft_laws.ON_THE_LINE)
        made = Builder(formula, data, needs, shared(locals()))
        if not collect:
            rows = StreamedLaw(made, dist, background, ancillary=ancillary, cure=cure)
            return rows.given_to(cls(rows.design, dist, scale))
        extra = further_inputs(made, background, ancillary=ancillary, cure=cure)
        return cls(made.build(extra), dist, scale)

    @documented
    def fit(
        self,
        cov_type: str | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        *,
        n_resamples: int | None = None,
        rng: Rng = None,
        n_jobs: int | None = None,
    ) -> "AFTResults":
        """Maximise the likelihood.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust", "jackknife", "bootstrap"}, optional
            By default robust with clusters or sampling weights, and otherwise nonrobust.
            ``"jackknife"`` leaves out each cluster in turn, and suits few clusters.
        {fit_options}

        Returns
        -------
        AFTResults
            With a ``frailty()`` term, `AFTFrailtyResults`.
        """
        options = FitOptions(cov_type, start_params, maxiter, n_resamples, rng, n_jobs)
        if self._streamed is not None:
            method = self._general or self._plain_method()
            return self._streamed.fit(self, method, options, AFTResults)._warned()
        if self._general is not None and self._rows.inputs.frailties:
            found = estimate_with_frailty(self._general, self._layout, self._rows, options)
            return AFTFrailtyResults(self, found)._warned()
        layout = self._layout
        results, solve = AFTResults, estimate
        if self._rows.penalized:
            results, solve = PenalizedAFTResults, penalized_estimate  # type: ignore[assignment]
        if self._general is not None:
            return results(self, solve(self._general, layout, self._rows, options))._warned()
        return results(self, solve(self._plain_method(), layout, self._rows, options))

    def _plain_method(self) -> AftMethod:
        encoding, scales = self._layout.encoding, len(self._layout.blocks[1].names)
        return AftMethod(self.dist, encoding.encoder.intercept, scales, encoding.offset_center)


class AFTResults(LawResults):
    """A fitted accelerated failure time model. The law's own parameters follow the covariates.

    Examples
    --------
    >>> fit = sf.aft("Surv(time, status == 2) ~ sex", sf.datasets.load("lung")).fit()
    >>> fit.predict_quantile({"sex": [1, 2]})["time"].round().tolist()
    [272.0, 405.0]
    """

    _title = "Accelerated failure time model"

    @property
    def _plain(self) -> bool:
        return isinstance(self._method, AftMethod)

    @property
    def _ratio(self) -> str | None:
        return None if self._method.dist in aft_laws.ON_THE_LINE else "time_ratio"

    @property
    def _intercept(self) -> bool:
        return self._layout.encoding.encoder.intercept

    @property
    def _scale_places(self) -> Array:
        if self._plain:
            return np.arange(len(self._names))[self._layout.places["scale"]]
        return self._method.levels("ancillary")

    @property
    def _fixed_scale(self) -> float | None:
        if len(self._scale_places):
            return None
        return 1.0 if self._plain else float(np.exp(self._method.linear("ancillary").constant))

    @property
    def _form(self) -> Form:
        return Form(self._method.dist, True, scale=self._fixed_scale)

    @property
    def scale(self) -> float | pd.Series:  # type: ignore[override]
        """The scale of the error: 1 for the exponential, and with strata a Series by stratum.

        With `ancillary`, it is that at covariates of 0. The gamma's is 1 / sqrt(shape).
        """
        if self._fixed_scale is not None:
            return self._fixed_scale
        power, strata = -0.5 if self._method.dist == "gamma" else 1, self._layout.encoding.strata
        scales = np.exp(power * self._params[self._scale_places])
        return pd.Series(scales, strata.index(), name="scale") if strata.names else float(scales[0])

    @cached_property
    def _null(self) -> tuple[float, int]:
        if not self._intercept:
            return np.nan, 0
        return likelihood_ratio.null_model(self._estimation, self._design)

    def _own_facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"Distribution": self._method.dist}
        if self._fixed_scale is not None and self._method.dist != "exponential":
            facts["Scale"] = f"fixed at {self._fixed_scale:g}"
        return facts

    def _own_notes(self) -> list[str]:
        meaning = "A time ratio above 1" if self._ratio else "A positive coefficient"
        notes = [*super()._own_notes(), f"{meaning} means a longer life."]
        if self._method.dist == "gengamma" and self.converged and self.n_events < _FEW_FOR_Q:
            notes.append(
                "With so few events this may be only a local maximum: the likelihood is often "
                "higher at an infinite Q, which the limits for Q do not show."
            )
        return notes

    @cached_property
    def _predictor(self) -> Any:
        if not self._plain:
            return self._law_predictor()
        last, cov = self._design.ends(self._design.strata), self._estimation.covariance.matrix
        return AftPredictor(self._method, self._fit.params, cov, last)

    def _linear(self, rows: NewRows) -> Array:
        return self._predictor.linear(rows)

    def _linear_at_origin(self) -> Array:
        return np.zeros(1)

    def _risk_score(self, rows: NewRows) -> Array:
        return -self._linear(rows)

    def _seen(self, rows: NewRows) -> Array:
        return self._predictor.location(rows)[0] if self._plain else super()._seen(rows)

    @property
    def _signed(self) -> bool:  # type: ignore[override]
        return not self._ratio

    def _comparable(self, design: Design, risk: Array) -> tuple[Design, Array]:
        if self._ratio:
            return design, risk
        return replace(design, response=aft_laws.made_positive(design.response)), risk

    def _constant_hazard(self) -> tuple[Array, Array] | None:
        if self._method.dist not in ("weibull", "gamma", "gengamma") or self._fixed_scale:
            return None
        places, own = self._layout.places, np.arange(len(self._names))
        own = own[places["location"].stop : places["cure"].start if self._cured else None]
        own = own[self._fit.kept[own]]
        return np.eye(len(self._names))[own], (np.array(self._names)[own] == "Q") * 1.0

    def hazard_metric(self, *, ratios: bool = False) -> Estimates:
        """A Weibull or exponential fit in the terms of :func:`survform.parametric`.

        Each coefficient becomes -coefficient / scale, and the shape is 1 / scale. The covariance
        is this fit's, by the delta method. An offset then has the coefficient -shape.

        Parameters
        ----------
        ratios : bool
            Give the covariates' hazard ratios instead, with limits on the log scale.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> fit = sf.aft("Surv(time, status == 2) ~ sex", sf.datasets.load("lung")).fit()
        >>> fit.hazard_metric().params.round(3).to_dict()
        {'Intercept': -7.269, 'sex': -0.524, 'log_shape': 0.281}
        """
        places, size = self._layout.places, len(self._names)
        location, scales = places["location"], self._scale_places
        if self._method.dist not in ("weibull", "exponential"):
            raise DataError("Only the Weibull and exponential laws have proportional hazards.")
        if len(scales) > 1 or (
            "ancillary" in places and self._layout.effects[places["ancillary"]].any()
        ):
            raise DataError("The hazards are not proportional when the scale differs between rows.")
        shape, names = 1 / float(np.ravel(self.scale)[0]), list(self._names)
        params, jacobian = self._params.copy(), np.eye(size)
        params[location] *= -shape
        jacobian[location] *= -shape
        for j in scales:
            params[j], names[j] = -params[j], names[j].replace("log_scale", "log_shape")
            jacobian[j, j], jacobian[location, j] = -1, -np.nan_to_num(params[location])
        unknown = np.where(self._fit.kept, 1.0, np.nan)
        cov = combined(jacobian, self._params, self._cov)[1] * unknown * unknown[:, None]
        shown, title = np.ones(size, dtype=bool), "Coefficients in the hazard metric"
        if ratios:
            self._tested()
            shown, title, params = (
                self._with_ratios,
                "Hazard ratios",
                np.exp(params * self._with_ratios),
            )
            cov = cov * np.outer(params, params)
        found = Estimates(
            title,
            pd.DataFrame(index=range(shown.sum())),
            params[shown],
            cov[np.ix_(shown, shown)],
            self.nobs,
            names=np.array(names)[shown].tolist(),
            interval="ratio" if ratios else "wald",
        )
        return found._on_df_of(self)

    @summed_by_subject(deviance=False)
    def residuals(self, kind: str = "martingale") -> Any:
        """Residuals, labelled as the rows of the data. With `id`, those that add up are by subject.

        Parameters
        ----------
        kind : str
            ``"martingale"``: the event less the cumulative hazard, and for an interval its
            expectation. ``"cox_snell"``: that cumulative hazard. ``"standardized"``:
            (log time - predictor) / scale, at the middle of an interval's log ends, or at its one
            known end. ``"score"``.

            The others are those of R's ``survreg``. ``"response"``: the time less exp(predictor).
            ``"deviance"``: positive for a life longer than predicted. ``"working"``: the Newton
            step in the row's own predictor. ``"dfbeta"`` and ``"dfbetas"``. ``"ldcase"``,
            ``"ldresp"`` and ``"ldshape"``: the likelihood displacement from changing the row's
            weight, time or scale. ``"matrix"``: the row's log-likelihood `g` of the log time, and
            its derivatives `dg`, `ddg`, `ds`, `dds` and `dsg` in the predictor and the log scale.

            The gamma laws measure from the mode of log time, and lack ``"ldresp"`` and
            ``"ldshape"``. Cure and excess models lack those that need a row's own location.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            ``"score"``, ``"dfbeta"``, ``"dfbetas"`` and ``"matrix"`` give frames.

        Examples
        --------
        >>> fit = sf.aft("Surv(time, status == 2) ~ sex", sf.datasets.load("lung")).fit()
        >>> fit.residuals("response").round(1).head(2).tolist()
        [-53.3, 95.7]
        """
        arguments.one_of(
            "kind", kind, (*aft_residuals.KINDS, "score", "dfbeta", "dfbetas", "matrix")
        )
        design, evaluation = self._design, self._evaluation
        with np.errstate(all="ignore"):
            if kind == "score":
                return self._scores(evaluation.scores())
            if kind.startswith("dfbeta"):
                return self._dfbeta(kind == "dfbetas")
            if self._plain:
                values = aft_residuals.by_row(evaluation, kind, design.offset)
            else:
                values = aft_residuals.of_any_law(evaluation, kind, self._fit.naive)
        if kind == "matrix":
            columns = ["g", "dg", "ddg", "ds", "dds", "dsg"]
            return pd.DataFrame(values[[0, 1, 3, 2, 5, 4]].T, design.index, columns)
        return pd.Series(values, design.index, name=kind)


class AFTFrailtyResults(LawFrailtyResults, AFTResults):
    """A fitted accelerated failure time model in which a frailty multiplies the hazard.

    `llf` is the marginal log-likelihood, and the errors allow for the estimated variance.

    Examples
    --------
    >>> eyes = sf.datasets.load("diabetic")
    >>> fit = sf.aft("Surv(time, status) ~ trt + frailty(id)", eyes).fit()
    >>> fit.variance_components["variance"].round(2).to_dict()
    {'id': 1.04}
    """


class PenalizedAFTResults(WithPenalties, AFTResults):
    """A fit of `aft` with ``pspline`` or ``ridge`` terms. See its `penalties`."""
