"""Saved results beyond the table of every model, and the questions that are put to them."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
from every_model import BY_NAME, FRAILTIES, GRID, NEW, sample

import survform as sf

FORMULA = "Surv(t, e) ~ x + g"
STATES = "Surv(start, stop, to, censored='none')"
BETWEEN = {"id": "id", "from_state": "state"}
ROWS = NEW.assign(family=[0, 1, 2])


def families(n=72):
    """Four to a family, whose times are alike."""
    data = sample(n=n).assign(family=np.arange(n) // 4, w=1.0 + np.arange(n) % 5)
    shared = np.exp(np.random.default_rng(1).normal(0, 0.8, n // 4))[data["family"]]
    return data.assign(t=np.ceil(2 * data["t"] * shared).clip(1, 26) / 2)


def stays(data):
    """Illness at the first time, and death at the sum of both."""
    to = np.array(["none", "ill", "dead"])[data["cause"]]
    well = data.assign(start=0.0, stop=data["t"], state="well", to=to)
    ill = well[to == "ill"].assign(state="ill", start=lambda d: d["t"], stop=lambda d: d.t + d.t2)
    ill["to"] = np.where(ill["e2"], "dead", "none")
    return pd.concat([well, ill], ignore_index=True)


def fits():
    """Each of these is saved with its rows and without."""
    data = families()
    episodes, cox = stays(data), sf.coxph(FORMULA, data)
    for model in FRAILTIES:
        yield model.name, model.fit(data, "x", None if model.continuous else {"t": "t / 4"})
    yield "cox gamma frailty", sf.coxph("Surv(t, e) ~ x + frailty(family)", data).fit()
    yield "penalized cox", sf.coxph("Surv(t, e) ~ pspline(x, df=2) + g", data).fit()
    yield "penalized aft", sf.aft("Surv(t, e) ~ ridge(x, theta=2) + g", data).fit()
    yield "penalized law", sf.parametric("Surv(t, e) ~ ridge(x, theta=2) + g", data).fit()
    yield "firth", cox.fit(firth=True)
    yield "lasso", cox.fit_regularized([0.1, 0.03, 0.01], folds=3, rng=0)
    yield "fine_gray net", BY_NAME["fine_gray"].build(data).fit_regularized(0.02, 0.5)
    yield "tt", sf.coxph("Surv(t, e) ~ g + tt(x, np.log)", data).fit()
    yield "tt steps", sf.coxph("Surv(t, e) ~ g + tt(x, breaks=[3])", data).fit()
    yield "tt law", sf.parametric("Surv(t, e) ~ tt(x, df=1)", data, dist="spline", df=2).fit()
    yield "aalen", sf.aalen("Surv(t, e) ~ x + const(s)", data).fit()
    yield "multistate", sf.multistate(f"{STATES} ~ s", episodes, **BETWEEN).fit()
    yield "multistate_cox", sf.multistate_cox(f"{STATES} ~ x", episodes, **BETWEEN).fit()
    yield "pseudo", sf.pseudo_regression(FORMULA, data, times=[2, 4]).fit()
    recurrent = "Surv(start, stop, to != 'none') ~ s"
    yield "mean_function", sf.mean_function(recurrent, episodes, id="id").fit()
    yield "episodes", sf.coxph("Surv(start, stop, to == 'dead') ~ x", episodes, id="id").fit()
    yield (
        "late life table",
        sf.life_table("Surv(t / 3 * (id % 3 == 0), t, e) ~ s", data, width=2).fit(),
    )
    yield "jackknife", sf.coxph(f"{FORMULA} + cluster(family)", data).fit("jackknife")
    yield (
        "discrete causes",
        sf.discrete_hazard("Surv(np.ceil(t), cause) ~ x", data, baseline="log(period)").fit(),
    )
    survey = sf.Survey(psu="id", strata="s", weights="w")
    yield "survey", sf.coxph(FORMULA, data, survey=survey).fit()
    yield "survey curves", sf.kaplan_meier("Surv(t, e) ~ g", data, survey=survey).fit()
    copies = {f"r{k}": data["w"] * (data["id"] % 7 != k) * 7 / 6 for k in range(7)}
    survey = sf.Survey(weights="w", replicates=list(copies), method="jk1")
    yield "replicates", sf.aft(FORMULA, data.assign(**copies), survey=survey).fit()
    yield "validation", cox.fit().validate(times=[2, 4])


def results():
    for name, fit in fits():
        yield name, fit
        fit.remove_data()
        yield f"{name} without data", fit
    data = families()
    episodes, lazy = stays(data), pl.DataFrame(data.to_dict("list")).lazy()
    yield "episode check", sf.check_episodes(f"{STATES} ~ 1", episodes, **BETWEEN)
    yield "person-years", sf.person_years("Surv(t, e) ~ g", data)
    yield "test by term", sf.coxph(FORMULA, data).fit().ph_test()
    yield "directional test", BY_NAME["multivariate"].fit(sample(n=150), "s").logrank()
    survey = sf.Survey(psu="id", weights="w")
    yield "survey estimates", sf.kaplan_meier("Surv(t, e) ~ g", data, survey=survey).fit().at(3)
    for name in "coxph", "aft", "weibull":
        yield f"{name} not collected", BY_NAME[name].fit(lazy, collect=False)
    discrete = BY_NAME["discrete"].fit(lazy, baseline="log(period)", collect=False)
    yield "discrete not collected", discrete


QUESTIONS = {
    "params": lambda r: r.params,
    "cov": lambda r: r.cov_params(),
    "limits": lambda r: r.conf_int(),
    "llf": lambda r: r.llf,
    "pvalue": lambda r: r.pvalue,
    "table": lambda r: r.table,
    "survival": lambda r: r.predict_survival(ROWS, GRID),
    "incidence": lambda r: r.predict_incidence(ROWS, GRID),
    "states": lambda r: r.predict_states(ROWS, GRID),
    "prediction": lambda r: r.predict(ROWS if hasattr(r, "params") else GRID),
    "area": lambda r: r.rmst(6),
    "residuals": lambda r: r.residuals()[:8],
    "lr_test": lambda r: r.lr_test(),
    "components": lambda r: r.variance_components,
    "random_effects": lambda r: r.random_effects[:4],
    "frailty_test": lambda r: r.frailty_test(),
    "penalties": lambda r: r.penalties,
    "path": lambda r: r.path,
    "cv": lambda r: r.cv,
    "cumulative_effects": lambda r: r.cumulative_effects(GRID),
    "effect_test": lambda r: r.effect_test(),
    "transitions": lambda r: r.transitions,
    "test": lambda r: r.test(),
    "calibration": lambda r: r.calibration(),
}


def _numbers(answer):
    if isinstance(answer, sf.TestResult):
        return np.array([answer.statistic, answer.pvalue])
    answer = answer.summary_frame() if isinstance(answer, sf.Estimates) else answer
    if isinstance(answer, pd.DataFrame):
        answer = answer.select_dtypes("number")
    return np.asarray(answer, dtype=float)


def ask(result, questions):
    """The answers to these questions, none of which may be refused."""
    return {name: _numbers(QUESTIONS[name](result)) for name in questions}


def answers(result):
    """The answers to all the questions that this result takes without an error or a warning."""
    found = {}
    for name in QUESTIONS:
        try:
            with warnings.catch_warnings(action="error", category=sf.errors.SurvformWarning):
                found |= ask(result, [name])
        except (AttributeError, sf.errors.SurvformError, sf.errors.SurvformWarning):
            continue
    return found
