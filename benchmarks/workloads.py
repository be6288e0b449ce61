"""The data of the benchmarks, and survform's side of each job."""

import numpy as np
import pandas as pd

import survform as sf

COVARIATES = [f"x{j}" for j in range(10)]
RIGHT = " + ".join(COVARIATES)
INTERVAL = "Surv(left, right, type='interval')"
TIMES = np.linspace(50, 950, 10)


def cohort(n, days=False, visits=False, odds=False):
    """Weibull times, uniform censoring, 10 normal covariates, 2 groups, 4 strata and 2 causes.

    With `odds` the times are log-logistic, so that the odds are proportional.
    """
    rng = np.random.default_rng(0)
    columns, eta = {}, np.zeros(n)
    for name, beta in zip(COVARIATES, np.linspace(-0.3, 0.3, 10), strict=True):
        columns[name] = rng.standard_normal(n)
        eta += beta * columns[name]
    unit = np.exp(rng.logistic(size=n)) if odds else rng.exponential(size=n)
    true = 1000 * (unit * np.exp(-eta)) ** (1 / 1.5)
    limit = rng.uniform(0, 3000, n)
    time, event = np.minimum(true, limit), (true <= limit).astype(np.int64)
    columns |= {"time": np.ceil(time) if days else time, "event": event}
    columns |= {"group": rng.integers(2, size=n), "stratum": rng.integers(4, size=n)}
    columns["cause"] = event * rng.integers(1, 3, size=n)
    frame = pd.DataFrame(columns, copy=False)
    if visits:
        frame = frame.join(sf.simulate.visits(true, 6, 300, jitter=1, rng=rng))
    return frame


def estimates(fit):
    return np.concatenate((fit.params, fit.bse))


def cox(data):
    return estimates(sf.coxph(f"Surv(time, event) ~ {RIGHT}", data).fit())


def curves(data):
    table = sf.kaplan_meier("Surv(time, event) ~ group", data).fit().predict(TIMES)
    return np.concatenate((table["survival"], table["se"]))


def logrank(data):
    fit = sf.kaplan_meier("Surv(time, event) ~ group + strata(stratum)", data).fit()
    return [fit.logrank().statistic]


def incidence(data):
    fit = sf.cumulative_incidence("Surv(time, cause) ~ group", data).fit()
    table = fit.predict(TIMES).sort_values(["cause", "group"], kind="stable")
    return [*table["incidence"], fit.gray_test(1).statistic, fit.gray_test(2).statistic]


def npmle(data):
    fit = sf.npmle(f"{INTERVAL} ~ 1", data).fit()
    assert fit.table["se"].notna().all()
    return [fit.llf]


def weibull(data):
    return estimates(sf.aft(f"Surv(time, event) ~ {RIGHT}", data).fit())


def fine_gray(data):
    return estimates(sf.fine_gray(f"Surv(time, cause) ~ {RIGHT}", data, cause=1).fit())


def odds(data):
    return estimates(sf.transformation(f"Surv(time, event) ~ {RIGHT}", data, dist="po").fit())


def cheng(data):
    return estimates(sf.transformation(f"Surv(time, event) ~ {RIGHT}", data).fit(method="cheng"))


def interval_cox(data):
    return estimates(sf.transformation(f"{INTERVAL} ~ {RIGHT}", data).fit())


def small(data):
    for _ in range(200):
        fit = sf.kaplan_meier("Surv(time, event) ~ group", data).fit()
        answer = [fit.table["survival"].iloc[0], fit.logrank().statistic]
    return answer


def matched(data):
    return estimates(sf.coxph(f"Surv(time, event) ~ {RIGHT} + strata(pair)", data).fit())
