"""The designs of Mezaouer's thesis: missing outcomes, and missing strata."""

from functools import partial
from itertools import product
from types import SimpleNamespace

import numpy as np
from scipy import stats

import survform as sf
from benchmarks.study_coverage import holds
from benchmarks.study_data import percent

BETA, OUTCOME = np.log(1.5), "Surv(time, event) ~ z"
PATTERNS = (0.05, 0.2), (0.2, 0.5), (0.3, 0.2), (0.4, 0.1)
AUXILIARY = "w1 + I(w2**2)"


def outcomes(rng, n=400, **options):
    return sf.simulate.missing_outcomes(n, rng=rng, **options)


def transformation(run):
    def analyze(data, fits, dist):
        found = {}
        for name, (selection, options) in fits.items():
            found[name] = fit = sf.transformation(
                OUTCOME, data, dist=dist, selection=selection
            ).fit(**options)
            truth = np.exp(-0.5) if dist == "ph" else 1 / 1.5
            found[f"{name} curve"] = holds(fit.predict_survival({"z": [0]}, 0.5), truth)
        return found

    def both(selection=None, suffix=""):
        return {f"MLE{suffix}": (selection, {}), f"Cheng{suffix}": (selection, {"method": "cheng"})}

    truncated = {"Cheng, truncated": (None, {"method": "cheng", "truncate": True})}
    designs = {
        "Complete": ({"missing": 0}, both()),
        "Complete, proportional odds": ({"missing": 0, "dist": "po"}, both()),
        "Follow-up cut at 0.7": ({"missing": 0, "follow_up": 0.7}, both() | truncated),
        "30% missing, by z": ({}, both("z", ", weighted")),
        "30% missing, by z and w": (
            {"auxiliary": True},
            both("z + w", ", weighted") | both(None, ", complete cases"),
        ),
    }
    rows = []
    for title, (design, fits) in designs.items():
        table = run(
            partial(outcomes, **design),
            partial(analyze, fits=fits, dist=design.get("dist", "ph")),
            truth=BETA,
        )
        for name in fits:
            mean, sd, se, covered = table.loc[name, ["mean", "sd", "mean_se", "coverage"]]
            shares = percent(covered, 0.95), percent(table.loc[f"{name} curve", "mean"], 0.95)
            rows.append([title, name, f"{mean:.3f}", f"{sd:.3f}", f"{se:.3f}", *shares])
    return ["Design", "Fit", "Mean", "SD", "Mean se", "Coverage", "Coverage of S(0.5)"], rows


def table_2_1(run):
    def analyze(data):
        fits = (
            {"weighted": "z", "complete": None} if data["time"].isna().any() else {"weighted": None}
        )
        return {
            name: sf.transformation(OUTCOME, data, selection=s).fit(method="cheng")
            for name, s in fits.items()
        }

    rows = []
    for beta, n, censored in product((BETA, 0), (75, 150), (0.15, 0.3)):
        rows.append([f"{beta:.3f}", n, f"{censored:.0%}"])
        for missing in (0, 0.15, 0.3):
            design = partial(outcomes, n=n, beta=beta, censored=censored, missing=missing)
            table = run(design, analyze, 500 if beta else 2000)
            rows[-1] += [
                f"{r['mean']:.3f}, {r['sd'] ** 2:.3f}, {percent(r['rejection'])}"
                for _, r in table.iterrows()
            ]
    fits = [
        f"{share} missing, {fit}" for share in ("15%", "30%") for fit in ("(2.4)", "complete cases")
    ]
    return ["β", "n", "Censored", "None missing", *fits], rows


def strata(rng, n=300, **options):
    return sf.simulate.missing_strata(n, rng=rng, **options)


def curves(data):
    return sf.kaplan_meier("Surv(time, event) ~ group + strata(stratum)", data).fit()


def table_3_2(run):
    def analyze(data):
        test = curves(data).calibrated_logrank(AUXILIARY)
        return {"calibrated": test, "complete": test.complete_case}

    rows = []
    for n, ratios in product((100, 200, 300), ((1, 1), (1.5, 1.5), (1.25, 2))):
        rows.append([n, "{:g}, {:g}".format(*ratios)])
        for censored in PATTERNS:
            table = run(
                partial(strata, n=n, hazard_ratios=ratios, censored=censored),
                analyze,
                2000 if ratios == (1, 1) else 500,
            )
            rows[-1].append(" / ".join(map(percent, table["rejection"])))
    return ["n", "Hazard ratios", *(f"Censored {a:.0%}, {b:.0%}" for a, b in PATTERNS)], rows


def as_printed(data):
    """Statistic (3.2) with the variance (3.3), for untied times and the true probabilities."""
    data = data.sort_values("time")
    group, event, n = data["group"].to_numpy(), data["event"].to_numpy(), len(data)
    first = stats.logistic.cdf(-0.9 + 2 * data["w1"] + 2 * data["w2"] ** 2)
    first = np.where(data["stratum"].isna(), first, data["stratum"] == 1)
    mu = np.ones((2, n))
    for g in (0, 1):
        at_risk = np.maximum(np.cumsum((group == g)[::-1])[::-1], 2)
        mu[g, 1:] = 1 / np.cumprod(1 - (group == g) * (1 - event) / at_risk)[:-1]
    jump, terms, compensator = event * mu[group, np.arange(n)], 0, 0
    for member in (first, 1 - first):
        totals = mu * [np.cumsum((member * (group == g))[::-1])[::-1] for g in (0, 1)]
        total = np.maximum(totals.sum(axis=0), 1e-300)
        share, hazard = totals[1] / total, member * jump / total
        terms = terms + jump * member * (group - share)
        compensator = compensator + member * (group * np.cumsum(hazard) - np.cumsum(hazard * share))
    return SimpleNamespace(
        pvalue=stats.chi2.sf(terms.sum() ** 2 / ((terms - compensator) ** 2).sum(), 1)
    )


def strata_variants(run):
    def analyze(data):
        test = partial(curves(data).calibrated_logrank, AUXILIARY)
        return {
            "(3.3) as printed": as_printed(data),
            "Lemma 3.1, `tau=np.inf`": test(tau=np.inf),
            "Lemma 3.1, default `tau`": (default := test()),
            "`ipcw=False`": test(ipcw=False),
            "Complete cases": default.complete_case,
        }

    columns = [
        run(partial(strata, censored=censored), analyze, 10_000)["rejection"]
        for censored in PATTERNS
    ]
    power = run(partial(strata, hazard_ratios=(1.5, 1.5), censored=PATTERNS[1]), analyze, 1000)[
        "rejection"
    ]
    rows = [
        [name, *(percent(c[name], 0.05, 10_000) for c in columns), percent(power[name])]
        for name in power.index
    ]
    return ["Variant", *(f"Level, {a:.0%}, {b:.0%}" for a, b in PATTERNS), "Power, 20%, 50%"], rows
