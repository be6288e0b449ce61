"""Speed beside the peers, scaling, memory and lazy frames: python -m benchmarks.run [PART ...].

The peers are listed in docs/performance.md. The command fails if an answer disagrees with a peer's.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import survform as sf
from benchmarks import (
    discrete,
    episodes,
    frailty,
    multistate,
    other_peers,
    parametric_speed,
    peers,
    penalties,
    pseudo_values,
    regularized,
    time_varying,
    validation_speed,
    workloads,
)
from benchmarks.report import publish
from benchmarks.scaling import scaling
from benchmarks.workloads import cohort

# Job, rows, peers in Python, the peer in R, and the agreement required.
# mets breaks ties at random. Its logitSurv solves another equation, so it can agree only where the
# odds are proportional, and then within three of its standard errors.
JOBS = {
    "Cox, Efron": (workloads.cox, 10**6, {"PyPI survival": peers.survival_cox}, "coxph", 1e-6),
    "Kaplan-Meier, predict": (
        workloads.curves,
        10**6,
        {"statsmodels": peers.statsmodels_curves},
        "survfit",
        1e-6,
    ),
    "Stratified log-rank": (
        workloads.logrank,
        10**6,
        {"statsmodels": peers.statsmodels_logrank},
        "survdiff",
        1e-4,
    ),
    "Incidence, Gray's tests": (workloads.incidence, 10**6, {}, "cuminc", 1e-5),
    "NPMLE": (workloads.npmle, 10**5, {"surpyval": peers.surpyval_npmle}, None, 1e-6),
    "Weibull AFT": (workloads.weibull, 10**6, {}, "survreg", 1e-6),
    "Fine-Gray": (workloads.fine_gray, 10**5, {}, "mets cifreg", 2e-3),
    "Proportional odds": (workloads.odds, 10**5, {}, "mets logitSurv", 0.03),
    "Interval-censored PH": (
        workloads.interval_cox,
        2000,
        {"surpyval": peers.surpyval_interval_cox},
        None,
        1e-6,
    ),
    "Kaplan-Meier, log-rank, 200 times": (workloads.small, 200, {}, "survfit, survdiff", 1e-6),
}


def timed(job, *inputs, repeats=5):
    """The best time, and the answer. A job may return a function that gives it off the clock."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        answer = job(*inputs)
        best = min(best, time.perf_counter() - start)
    return best, answer() if callable(answer) else answer


def in_turns(jobs, data):
    """As `timed`, for several jobs that take turns, so that a slow spell hits them alike."""
    turns = [[timed(job, data, repeats=3) for job in jobs]]
    while len(turns) < 5 and sum(seconds for seconds, _ in turns[0]) < 1:
        turns.append([timed(job, data, repeats=3) for job in jobs])
    return [min(found, key=lambda one: one[0]) for found in zip(*turns, strict=True)]


def speed():
    rows = []
    for title, (job, n, in_python, in_r, tolerance) in JOBS.items():
        visits = job in (workloads.npmle, workloads.interval_cox)
        for days in (False,) if visits or job is workloads.small else (False, True):
            data = cohort(n, days, visits)
            (seconds, answer), *theirs = in_turns([job, *in_python.values()], data)
            others = dict(zip(in_python, theirs, strict=True))
            if in_r:
                others[f"R {in_r}"] = peers.in_r(job.__name__, data, 1 if in_python else 2)
            gap = max(np.abs(np.subtract(theirs, answer)).max() for _, theirs in others.values())
            if job is workloads.npmle:
                gap = max(others["surpyval"][1][0] - answer[0], 0)  # A higher likelihood is better.
            if job is workloads.odds:
                data = cohort(n, days, odds=True)
                gap = np.abs(job(data) - peers.in_r("odds", data, 1)[1]).max()
            if not gap <= tolerance:
                raise SystemExit(f"{title}: the answers differ by {gap:.2g}.")
            ratio = min(other for other, _ in others.values()) / seconds
            listed = "; ".join(f"{name} {other:.2f}" for name, (other, _) in others.items())
            size = f"{n:,}" + ", days" * days
            rows.append([title, size, f"{seconds:.3f}", listed, f"{ratio:.1f}", f"{gap:.0e}"])
            print(rows[-1], flush=True)
    return ["Job", "Rows", "survform, s", "Peers, s", "Ratio", "Largest difference"], rows


def against_cox():
    data = cohort(10**5, visits=True)
    data["pair"] = np.arange(len(data)) // 2
    jobs = {
        "Cox": workloads.cox,
        "Fine-Gray": workloads.fine_gray,
        "Cheng's estimator": workloads.cheng,
        "Interval-censored PH": workloads.interval_cox,
        "Cox, 50,000 strata": workloads.matched,
    }
    times = dict(zip(jobs, (t for t, _ in in_turns(jobs.values(), data)), strict=True))
    rows = [[title, f"{t:.3f}", f"{t / times['Cox']:.1f}"] for title, t in times.items()]
    return ["Job, 100,000 rows", "Seconds", "Times Cox"], rows


def fresh(code):
    """The numbers that some code prints last, in a new interpreter."""
    cached = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # As in an installed package.
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, check=True, capture_output=True, text=True, env=cached)
    return [float(word) for word in done.stdout.rstrip().rpartition("\n")[2].split()]


IMPORT = """
import time
start = time.perf_counter()
import statsmodels.base.model
middle = time.perf_counter()
import survform
print(middle - start, time.perf_counter() - middle)
"""
COX_MEMORY = """
import time, tracemalloc
from benchmarks.workloads import cohort, cox
data = cohort(10**7)
tracemalloc.start()
start = time.perf_counter()
cox(data)
print(time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / (8e7 * 10))
"""
WRITE_PARQUET = """
import duckdb
duckdb.sql('''copy (select (1 + hash(i) % 3650)::int as time,
    (hash(i, 1) % 3 > 0)::tinyint as event, (hash(i, 2) % 2)::tinyint as arm,
    (hash(i, 3) % 4)::tinyint as stage from range(100000000) t(i)) to '{path}' ''')
print("\\n0")
"""
READ_PARQUET = """
import time, survform as sf, {library}
start = time.perf_counter()
fit = sf.kaplan_meier("Surv(time, event) ~ arm + strata(stage)", {library}.{reader}('{path}')).fit()
answer = fit.nobs, fit.table["se"].sum(), fit.logrank().statistic
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print()
print(time.perf_counter() - start, int(peak) / 1e6, *answer)
"""


def resources():
    base, own = np.min([fresh(IMPORT) for _ in range(7)], axis=0)
    rows = [
        [
            "`import survform`, after statsmodels' base model",
            f"{own:.3f} s, adds {own / base:.0%}",
        ]
    ]
    seconds, peak = fresh(COX_MEMORY)
    rows.append(
        [
            "Cox, 10,000,000 rows by 10",
            f"{seconds:.0f} s, peak {peak:.2f} times the design matrix",
        ]
    )
    with tempfile.TemporaryDirectory() as folder:
        path, answers = f"{folder}/cohort.parquet", []
        fresh(WRITE_PARQUET.format(path=path))
        for library, reader in (("duckdb", "read_parquet"), ("polars", "scan_parquet")):
            seconds, peak, *answer = fresh(
                READ_PARQUET.format(library=library, reader=reader, path=path)
            )
            title = f"Kaplan-Meier and log-rank, 100,000,000 rows of Parquet, {library}"
            rows.append([title, f"{seconds:.1f} s, peak {peak:.2f} GB"])
            answers.append(answer)
    np.testing.assert_allclose(*answers, rtol=1e-9)
    return ["Job", "Measured"], rows


PARTS = {
    part.__name__: part
    for part in (
        speed,
        other_peers.other_peers,
        against_cox,
        parametric_speed.parametric_speed,
        time_varying.time_varying_peers,
        time_varying.time_varying_scaling,
        frailty.frailty_speed,
        frailty.frailty_memory,
        penalties.pspline_speed,
        multistate.multistate,
        episodes.episodes,
        validation_speed.validation_speed,
        pseudo_values.pseudo_speed,
        scaling,
        resources,
        discrete.discrete_memory,
    )
}
PARTS |= {"lasso_speed": regularized.lasso, "aalen_speed": regularized.aalen}
ELAPSED = speed, against_cox, resources  # The others give processor time on one thread.

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sf.errors.InferenceWarning)
    for name in options.parts or PARTS:
        with threadpool_limits(None if PARTS[name] in ELAPSED else 1):
            publish("performance.md", name, *PARTS[name](), options.write)
