"""tt() in Cox's model: speed, memory, and agreement with the direct sum."""

import tempfile
import time

import numpy as np
import pandas as pd

from benchmarks.isolated import apart, numbers, peak_gb

NAMES = [f"x{j}" for j in range(5)]
FORMULA = f"Surv(time, event) ~ {' + '.join(NAMES)}"
LOG = " + tt(x0, np.log)"
TERMS = (LOG, " + tt(x0, df=3)", " + tt(x0, breaks=[0.3, 1])")
IN_R = """suppressMessages(library(survival)); d <- read.csv("{}")
by_log <- function(x, t, ...) x * log(t)
took <- system.time(f <- coxph({} + tt(x0), d, tt = by_log, timefix = FALSE))
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
cat(took[1] + took[2], peak * 1024 / 1e9, format(coef(f)[6], digits = 12))"""


def cohort(n):
    """Distinct times, and a continuous x0 whose effect grows with log time."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, 5))
    shape = 1 + 0.3 * np.tanh(x[:, 0])
    true = (rng.exponential(size=n) * shape / np.exp(x @ np.linspace(0.3, -0.3, 5))) ** (1 / shape)
    limit = rng.exponential(2, n)
    return pd.DataFrame(x, columns=NAMES).assign(time=np.minimum(true, limit), event=true <= limit)


def work(job, n):
    """In a process of its own: the seconds, the peak gigabytes, and the last coefficient."""
    data, library = cohort(n), __import__("surpyval" if job == "surpyval" else "survform")
    options, seconds = {"tt": lambda x, t: x * np.log(t)} if job == " + tt(x0)" else {}, []
    if job != "surpyval":
        library.coxph(FORMULA + job, data[:200], **options).fit()  # Load the model's modules.
    while sum(seconds) < 1:
        start = time.process_time()
        last = (
            _surpyval(library, data)
            if job == "surpyval"
            else library.coxph(FORMULA + job, data, **options).fit().params.iloc[-1]
        )
        seconds.append(time.process_time() - start)
    return np.median(seconds), peak_gb(), last


def _surpyval(library, data):
    time_, censored = data["time"].values, 1 - data["event"].values
    fit = library.CoxPH.fit(time_, data[NAMES].values, censored, time_interaction={0: "log"})
    return np.asarray(fit.params)[-1]


def time_varying_peers(n=5000):
    found = {
        "`tt(x0, np.log)`": apart(work, LOG, n),
        "`tt(x0)` with `tt=`": apart(work, " + tt(x0)", n),
    }
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        cohort(n).astype({"event": int}).to_csv(file.name)
        found["R's `coxph`"] = numbers("Rscript", "-e", IN_R.format(file.name, FORMULA))
    found["surpyval"] = apart(work, "surpyval", n, peer=True)
    (ours, _, last), rows = next(iter(found.values())), []
    for name, (seconds, peak, coefficient) in found.items():
        assert abs(coefficient - last) < 1e-4, (name, coefficient, last)
        rows.append([name, f"{seconds:.3g}", f"{seconds / ours:,.0f}", f"{peak:.2f}"])
    return ["Fit", "Seconds", "Ratio", "Peak GB"], rows


def time_varying_scaling():
    rows = []
    for n, terms in (100_000, TERMS), (300_000, TERMS[:1]), (1_000_000, TERMS[:1]):
        plain = apart(work, "", n)[0]
        for term in terms:
            seconds, peak, _ = apart(work, term, n)
            row = f"{n:,}", f"`{term[3:]}`", f"{seconds:.2g}", f"{seconds / plain:.0f}"
            rows.append([*row, f"{peak:.2f}"])
    return ["Rows", "Term", "Seconds", "Plain Cox fits", "Peak GB"], rows


def direct_sum(data, beta):
    """The log-likelihood, score and information, one risk set at a time."""
    data = data.sort_values("time")
    x, times = data[[*NAMES, "x0"]].to_numpy().T.copy(), data["time"].to_numpy()
    value, score, information = 0.0, 0.0, 0.0
    for i in np.flatnonzero(data["event"]):
        rows = x[:, i:] * np.append(np.ones(5), np.log(times[i]))[:, None]
        share = np.exp(beta @ rows)
        share /= share.sum()
        rows -= (rows @ share)[:, None]
        value, score = value + np.log(share[0]), score + rows[:, 0]
        information = information + (rows * share) @ rows.T
    return value, score, information


def accuracy(_):
    import survform as sf

    rows = []
    for n in 5000, 20_000:
        fit = sf.coxph(FORMULA + LOG, data := cohort(n), time_tol=0).fit()
        value, score, information = direct_sum(data, fit.params.to_numpy())
        cov = np.linalg.inv(information)
        errors = fit.llf / value - 1, cov @ score, fit.bse / np.sqrt(cov.diagonal()) - 1
        rows.append([f"{n:,}", *(f"{np.max(np.abs(error)):.0e}" for error in errors)])
    return (
        ["Rows", "Log-likelihood, relative", "Coefficients", "Errors, relative"],
        rows,
    )
