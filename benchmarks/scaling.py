"""What ten times the rows cost: python -m benchmarks.scaling [WORD ...].

Words choose the jobs whose titles hold them. Times are processor seconds; set
OPENBLAS_NUM_THREADS=1.
"""

import sys
import time
import warnings
from functools import cache

import numpy as np

import survform as sf
from benchmarks import multistate, workloads
from benchmarks.report import publish
from benchmarks.workloads import INTERVAL, TIMES

PLAIN, FOUR = "Surv(time, event) ~ group", "Surv(time, event) ~ stratum"
WIDE, LATE = "Surv(time, event) + Surv(other, event)", "Surv(entry, time, event)"
FIVE = "x0 + x1 + x2 + x3 + x4"
MODEL = f"Surv(time, event) ~ {FIVE}"
SECONDS = 4  # A job runs two to four times, until it has run for this long.


def cohort(n):
    data, rng = workloads.cohort(n, visits=True), np.random.default_rng(1)
    data["other"] = data["time"] * np.exp(data["x1"] / 2)
    data["partly"] = data["stratum"].where(data["x2"] < 0.3)
    data["pair"], data["year"] = np.arange(n) // 2, np.ceil(data["time"] / 365)
    data["kind"] = np.isfinite(data["right"]) * (1 + data["group"])
    data["id"], data["centre"], data["w"] = np.arange(n), np.arange(n) // 20, rng.uniform(1, 3, n)
    data["frail"] = data["time"] * rng.gamma(2, 0.5, n // 20)[data["centre"]] ** (-1 / 1.5)
    cured = rng.random(n) < 0.3
    data["seen"] = np.where(cured, rng.uniform(0, 6000, n), data["time"])
    data["relapse"] = data["event"] * ~cured
    return data


def late_entry(n):
    """Proportional odds, among those who outlast an entry time that is 0 for nobody."""
    data = workloads.cohort(2 * n, odds=True)
    data["entry"] = np.random.default_rng(1).uniform(0, 600, 2 * n)
    return data[data["entry"] < data["time"]].iloc[:n]


def states(n):
    """An illness-death model, with about three rows for two subjects."""
    return multistate.illness_death(np.random.default_rng(0), 2 * n // 3)


def recurrences(n):
    """Five episodes for each subject, of which the last is censored."""
    data, subject = workloads.cohort(n), np.arange(n) // 5
    stop = data["time"].groupby(subject).cumsum()
    start, event = stop.groupby(subject).shift(fill_value=0), np.arange(n) % 5 < 4
    return data.assign(id=subject, start=start, stop=stop, event=event, group=subject % 2)


def merged(d):
    """Each row is a measurement on one of a tenth as many subjects."""
    people, who = d[["id", "time", "event"]].iloc[: len(d) // 10], d["id"] % (len(d) // 10)
    day = people["time"].to_numpy()[who] * (d["w"] - 1) / 2
    records = {"id": who, "day": day, "x": d["x0"]}
    return sf.merge_episodes(people, "time", "event", records, id="id", at="day", values="x")


def validated(d):
    risk = -np.expm1(-np.outer(np.exp(-0.3 * d["x0"]), (TIMES[1::2] / 1000) ** 1.5))
    return sf.validate("Surv(time, event) ~ 1", d, risk=risk, times=TIMES[1::2]).table


def surveyed(d):
    design = sf.Survey(psu="centre", weights="w")
    return sf.coxph(MODEL, d, survey=design).fit()


FAST = {
    "Cox": workloads.cox,
    "Cox, ph_test and concordance": lambda d: [
        (f := sf.coxph(PLAIN + " + x0", d).fit()).ph_test(),
        f.concordance(),
    ],
    "Cox, exact ties in pairs": lambda d: sf.coxph(
        "Surv(year, event) ~ group + x0 + strata(pair)", d, ties="exact"
    ).fit(),
    "Kaplan-Meier": workloads.curves,
    "Log-rank": workloads.logrank,
    "Pairwise log-rank": lambda d: sf.kaplan_meier(FOUR, d).fit().pairwise_logrank(),
    "Trend": lambda d: sf.kaplan_meier(FOUR, d).fit().logrank(trend=True),
    "Robust log-rank": lambda d: sf.kaplan_meier(PLAIN, d).fit().logrank(robust=True),
    "MaxCombo": lambda d: sf.kaplan_meier(PLAIN, d).fit().maxcombo(),
    "Calibrated log-rank": lambda d: (
        sf.kaplan_meier(PLAIN + " + strata(partly)", d[["time", "event", "group", "partly", "x0"]])
        .fit()
        .calibrated_logrank("x0")
    ),
    "Life table": lambda d: sf.life_table(PLAIN, d, width=30).fit().summary(),
    "Incidence, Gray's tests": workloads.incidence,
    "NPMLE": workloads.npmle,
    "Interval log-rank": lambda d: sf.npmle(f"{INTERVAL} ~ group", d).fit().logrank(),
    "Interval incidence": lambda d: sf.cumulative_incidence(
        "Surv(left, right, kind, type='interval') ~ 1", d
    ).fit(),
    "Multivariate log-rank, separate": lambda d: (
        sf.multivariate(f"{WIDE} ~ group", d).fit().logrank(cov="separate")
    ),
    "Multivariate log-rank, robust": lambda d: (
        sf.multivariate(f"{WIDE} ~ group", d).fit().logrank(cov="robust")
    ),
    "Marginal Cox": lambda d: sf.marginal_cox(f"{WIDE} ~ group + x0", d).fit(),
    "Marginal Cox, score test": lambda d: (
        sf.marginal_cox(f"{WIDE} ~ group + x0", d).fit().score_test()
    ),
    "Weibull AFT": workloads.weibull,
    "Fine-Gray": workloads.fine_gray,
    "Proportional odds": workloads.odds,
    "Cheng's estimator": workloads.cheng,
    "Interval-censored PH": workloads.interval_cox,
    "Parametric, Weibull": lambda d: sf.parametric(MODEL, d).fit(),
    "Discrete hazard": lambda d: sf.discrete_hazard(f"Surv(year, event) ~ {FIVE}", d).fit(),
    "Cox, survey design": surveyed,
    "Person-years": lambda d: sf.person_years("Surv(time, event) ~ group + stratum", d),
    "merge_episodes": merged,
    "Uno's C": lambda d: sf.concordance("Surv(time, event) ~ x0", d, method="uno", tau=1500),
    "Pseudo-values": lambda d: (
        sf.kaplan_meier("Surv(time, event) ~ 1", d).fit().pseudo_values(TIMES[1::2])
    ),
}
SLOW = {
    "Parametric, spline": lambda d: sf.parametric(MODEL, d, dist="spline", df=4).fit(),
    "Parametric, cure": lambda d: sf.parametric(
        f"Surv(seen, relapse) ~ {FIVE}", d, cure="x0"
    ).fit(),
    "Generalised gamma": lambda d: sf.aft(MODEL, d, dist="gengamma").fit(),
    "Cox, gamma frailty": lambda d: sf.coxph(
        f"Surv(frail, event) ~ {FIVE} + frailty(centre)", d
    ).fit(),
    "Parametric, gamma frailty": lambda d: sf.parametric(
        f"Surv(frail, event) ~ {FIVE} + frailty(centre)", d
    ).fit(),
    "Cox, tt": lambda d: sf.coxph(f"{MODEL} + tt(x0, np.log)", d).fit(),
    "Cox, pspline": lambda d: sf.coxph(f"{MODEL} + pspline(x5, df=4)", d).fit(),
    "Cox, Firth": lambda d: sf.coxph(MODEL, d).fit(firth=True),
    "Cox, lasso path": lambda d: sf.coxph(MODEL, d).fit_regularized(1e-4),
    "Aalen": lambda d: sf.aalen(MODEL, d).fit(max_time=2000).cumulative_effects(TIMES),
    "Cox, margins": lambda d: sf.coxph(f"{MODEL} + group", d).fit().margins("group", TIMES[1::2]),
    "validate": validated,
    "Pseudo-value regression": lambda d: sf.pseudo_regression(MODEL, d, times=500).fit(),
}
# Each job's data, and the smaller number of rows.
JOBS = {title: (job, cohort, 100_000) for title, job in FAST.items()}
JOBS |= {title: (job, cohort, 20_000) for title, job in SLOW.items()}
JOBS |= {
    "Proportional odds, delayed entry": (
        lambda d: sf.transformation(f"{LATE} ~ {workloads.RIGHT}", d, dist="po").fit(),
        late_entry,
        20_000,
    ),
    "Multi-state probabilities": (lambda d: multistate.probabilities(sf, d), states, 20_000),
    "Multi-state Cox": (lambda d: multistate.cox(sf, d), states, 20_000),
    "Mean function": (
        lambda d: (
            sf.mean_function("Surv(start, stop, event) ~ group", d, id="id").fit().predict(TIMES)
        ),
        recurrences,
        20_000,
    ),
}


def seconds(job, data):
    start = time.process_time()
    job(data)
    return time.process_time() - start


def scaling(words=("",)):
    rows, made = [], cache(lambda make, n: make(n))
    for title, (job, make, n) in JOBS.items():
        if not any(word in title for word in words):
            continue
        small, large, turns = made(make, n), made(make, 10 * n), []
        while len(turns) < 2 or (len(turns) < 4 and np.sum(turns) < SECONDS):
            turns.append([min(seconds(job, small) for _ in range(2)), seconds(job, large)])
        few, many = np.min(turns, axis=0)
        rows.append([title, f"{n:,}", f"{few:.3f}", f"{many:.2f}", f"{many / few:.1f}"])
        print(rows[-1], flush=True)
    return ["Job", "Rows", "Seconds", "With ten times the rows", "Ratio"], rows


if __name__ == "__main__":
    warnings.simplefilter("ignore", sf.errors.InferenceWarning)
    publish("performance.md", "scaling", *scaling(sys.argv[1:] or [""]), write=False)
