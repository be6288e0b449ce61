"""What to write instead, for the names that users of other packages guess first."""

import difflib
from collections.abc import Iterable, Mapping
from functools import lru_cache

_EXAMPLE = "'Surv(time, event) ~ group'"
_CURVE = f"Use kaplan_meier({_EXAMPLE}, data).fit()"

FUNCTIONS = {
    "Surv": f"Surv belongs inside the formula, which is a string: coxph({_EXAMPLE}, data).",
    "survfit": f"{_CURVE}; or cumulative_incidence, multistate, or a fit's predict_survival().",
    "survreg": "Use aft() for time ratios, or parametric() for hazard ratios.",
    "survdiff": f"{_CURVE}.logrank().",
    "logrank": f"{_CURVE}.logrank().",
    "logrank_test": f"{_CURVE}.logrank().",
    "KaplanMeierFitter": f"{_CURVE}.",
    "NelsonAalenFitter": f"{_CURVE}, whose table has the cumulative hazard.",
    "CoxPHFitter": f"Use coxph({_EXAMPLE}, data).fit().",
    "phreg": "Use coxph().",
    "stcox": "Use coxph().",
    "streg": "Use parametric() for hazard ratios, or aft() for time ratios.",
    "flexsurvreg": "Use parametric() or aft().",
    "coxme": "Use coxph(), with a term such as (1 | centre).",
    "cox_zph": "Use the fit's ph_test().",
    "cuminc": "Use cumulative_incidence().",
    "crr": "Use fine_gray().",
    "finegray": "Use fine_gray().",
    "aareg": "Use aalen().",
    "tmerge": "Use merge_episodes().",
    "survSplit": "Use split_episodes().",
    "survcheck": "Use check_episodes().",
    "pyears": "Use person_years().",
    "ggsurvplot": "Use the fit's plot(risk_table=True, pvalue=True).",
    "esttab": "Use tabulate().",
    "tbl_regression": "Use tabulate().",
    "sklearn": "Write: from survform.sklearn import SurvivalRegressor.",
}

# For each guess, calls to offer. The first that the results have is named.
METHODS = {
    "median": ("quantile(0.5)", "predict_quantile(newdata, 0.5)"),
    "median_survival_time_": ("quantile(0.5)",),
    "predict_median": ("predict_quantile(newdata, 0.5)",),
    "mean": ("rmst(tau)", "predict_rmst(newdata, tau)"),
    "survival_function_": ("table",),
    "surv_prob": ("table",),
    "predict_survival_function": ("predict_survival(newdata, times)", "predict(times)"),
    "survfit": ("predict_survival(newdata, times)",),
    "coef": ("params",),
    "coef_": ("params",),
    "params_": ("params",),
    "vcov": ("cov_params()",),
    "confint": ("conf_int()",),
    "hazard_ratios": ("ratios()",),
    "hazard_ratios_": ("ratios()",),
    "concordance_index_": ("concordance()",),
    "check_assumptions": ("ph_test()",),
    "zph": ("ph_test()",),
    "anova": ("lr_test_terms()", "wald_test_terms()"),
    "print_summary": ("summary()",),
    "survdiff": ("logrank()",),
    "logrank_test": ("logrank()",),
    "basehaz": ("baseline_cumulative_hazard()",),
    "baseline_hazard_": ("baseline_cumulative_hazard()",),
}

ARGUMENTS = {
    **dict.fromkeys(
        ("duration_col", "event_col", "time", "status", "event"),
        f"The outcome goes in the formula, as in {_EXAMPLE}.",
    ),
    **dict.fromkeys(("entry", "entry_col"), "Write Surv(entry, time, event) in the formula."),
    **dict.fromkeys(("cluster", "cluster_col", "groups"), "Add cluster(id) to the formula."),
    "strata": "Add strata(name) to the formula.",
    "offset": "Add offset(name) to the formula.",
    "robust": "Use fit(cov_type='robust').",
    "penalizer": "Use fit_regularized(), or add ridge() to the formula.",
    "weights_col": "Use weights= for sampling weights, or freq_weights= for counts.",
    "na_action": "Use missing='drop' or missing='raise'.",
}


def nearest(name: str, known: Iterable[str]) -> str:
    """A question that names the closest public name, if any is close."""
    close = difflib.get_close_matches(name, [one for one in known if one[:1] != "_"], 1, 0.75)
    return f"Did you mean {close[0]!r}?" if close and name[:1] != "_" else ""


def missing(owner: str, name: str, advice: str) -> AttributeError:
    return AttributeError(f"{owner} has no attribute {name!r}. {advice}".strip())


@lru_cache(maxsize=256)  # hasattr() comes here too.
def for_results(kind: type, name: str) -> str:
    if name == "fit":
        return "These are the results of fit() already."
    calls = [call for call in METHODS.get(name, ()) if hasattr(kind, call.partition("(")[0])]
    return f"Use {calls[0]}." if calls else nearest(name, dir(kind))


def for_argument(name: str, elsewhere: Mapping[str, Iterable[str]], own: Iterable[str]) -> str:
    """`elsewhere` has the arguments of the other steps, by how each is called."""
    for step, names in elsewhere.items():
        if name in names:
            return f"It is an option of {step}."
    return ARGUMENTS.get(name) or nearest(name, own)
