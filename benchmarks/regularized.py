"""The lasso's path beside glmnet, and Aalen's model beside timereg.

    python -m benchmarks.regularized [lasso aalen] [--write]

Times are processor seconds; set OPENBLAS_NUM_THREADS=1. Ours include reading the formula. R needs
glmnet and timereg.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import survform as sf
from benchmarks.isolated import best
from benchmarks.report import publish


def cohort(n, p, correlation=0.0):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, p)) * np.sqrt(1 - correlation)
    x += rng.standard_normal((n, 1)) * np.sqrt(correlation)
    beta = np.linspace(-0.3, 0.3, min(p, 20))
    true, limit = rng.exponential(size=n) / np.exp(x[:, :20] @ beta), rng.exponential(3, n)
    outcome = {"time": np.minimum(true, limit), "event": 1.0 * (true <= limit)}
    return pd.DataFrame(x).add_prefix("x").assign(**outcome)


def in_r(data, package, call, value):
    """The seconds of a call on `d` or its covariates `X`, and some numbers from its result `f`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data").as_posix()
        data.to_numpy().tofile(path)
        code = f"""suppressMessages({{library(survival); library({package})}})
        m <- matrix(readBin("{path}", "double", {data.size}), {len(data)}, byrow = TRUE)
        colnames(m) <- c(paste0("x", 1:(ncol(m) - 2) - 1), "time", "event")
        d <- as.data.frame(m); X <- m[, 1:(ncol(m) - 2)]
        cat(sum(system.time(f <- {call})[1:2]), format({value}, digits = 12))"""
        done = subprocess.run(["Rscript", "-"], input=code, check=True, stdout=-1, text=True)
    seconds, *values = map(float, done.stdout.split())
    return seconds, np.array(values)


def lasso():
    rows, formula = [], "Surv(time, event) ~ ."
    sf.coxph(formula, cohort(50, 2)).fit_regularized(0.01)  # Import scikit-learn.
    for correlation in (0.0, 0.5):
        data = cohort(10_000, 500, correlation)
        top = sf.coxph(formula, data).fit_regularized(0.01).path.index[0]
        ours, fit = best(
            lambda d=data, a=top / 1e4: sf.coxph(formula, d).fit_regularized(a), repeats=1
        )
        assert len(fit.path) == 100
        # Given the penalties, glmnet fits them all. Its own path ends once the deviance is flat.
        call = 'glmnet(X, Surv(d$time, d$event), family = "cox"{})'
        grid = f", lambda = {top} * 1e-4^(0:99 / 99)"
        theirs, last = in_r(data, "glmnet", call.format(grid), "f$beta[, 100]")
        short, count = in_r(data, "glmnet", call.format(""), "length(f$lambda)")
        assert (gap := np.abs(last - fit.params).max()) < 5e-3
        rows.append([f"{correlation}", f"{ours:.1f}", f"{theirs:.1f}", f"{gap:.0e}"])
        rows[-1].append(f"{short:.1f}, for {count[0]:.0f} penalties")
    header = ["Correlation", "survform", "glmnet", "Largest difference", "glmnet, stopping early"]
    return header, rows


def aalen():
    data, rows = cohort(100_000, 5), []
    for name, term in ("Varying", "{}"), ("Constant", "const({})"):
        formula = "Surv(time, event) ~ " + " + ".join(term.format(f"x{j}") for j in range(5))

        def work(cov_type=None, times=None, formula=formula):
            return sf.aalen(formula, data).fit(cov_type, max_time=5).cumulative_effects(times)

        ours, effects = best(work, repeats=3)
        call = f"aalen({formula}, d, max.time = 5, robust = 0, n.sim = 0)"
        theirs, middle = min(
            (in_r(data, "timereg", call, "f$cum[50001, 2]") for _ in range(3)),
            key=lambda one: one[0],
        )
        assert abs(effects["estimate"][49_999] / middle[0] - 1) < 1e-3
        robust = best(work, "robust", np.linspace(0.02, 2, 100), repeats=1)[0]
        rows.append([name, f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}", f"{robust:.1f}"])
    return ["Effects", "survform", "timereg", "Ratio", "survform, robust at 100 times"], rows


if __name__ == "__main__":
    parts = {part.__name__: part for part in (lasso, aalen)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    for name in options.parts:
        publish("performance.md", f"{name}_speed", *parts[name](), options.write)
