"""The peers' side of each job. Each returns the same numbers as survform's."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.workloads import COVARIATES, RIGHT, TIMES


def in_r(job, data, repeats):
    """The best time and the answer."""
    columns = [*COVARIATES, "time", "event", "group", "stratum", "cause"]
    with tempfile.NamedTemporaryFile() as file:
        data[columns].to_numpy(dtype=float).T.tofile(file.name)
        script = Path(__file__).with_name("peers.R")
        command = ["Rscript", script, job, file.name, str(len(data)), str(repeats)]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    seconds, *answer = map(float, output.splitlines()[-1].split())
    return seconds, answer


def survival_cox(data):
    import survival

    fit = survival.coxph(f"Surv(time, event) ~ {RIGHT}", data=data, timefix=False)
    return np.concatenate((fit.coefficients, np.sqrt(np.diag(fit.var))))


def statsmodels_curves(data):
    from statsmodels.duration.survfunc import SurvfuncRight

    found = []
    for _, part in data[["time", "event", "group"]].groupby("group"):
        fit = SurvfuncRight(part["time"], part["event"])
        place = np.searchsorted(fit.surv_times, TIMES, "right") - 1
        found.append((fit.surv_prob[place], fit.surv_prob_se[place]))
    return np.concatenate(found, axis=1).ravel()


def statsmodels_logrank(data):
    from statsmodels.duration.survfunc import survdiff

    columns = (data[name].to_numpy() for name in ("time", "event", "group"))
    return [survdiff(*columns, strata=data["stratum"].to_numpy())[0]]


def surpyval_npmle(data):
    import surpyval

    left, right = data["left"].to_numpy(), data["right"].to_numpy()
    fit = surpyval.Turnbull.fit(xl=left, xr=right, turnbull_estimator="Kaplan-Meier")

    def likelihood():
        bounded = np.isfinite(right)
        before = np.where(left > 0, fit.sf(left), 1.0)
        return [np.log(before - bounded * fit.sf(np.where(bounded, right, 1.0))).sum()]

    return likelihood


def surpyval_interval_cox(data):
    import surpyval

    left, right = data["left"].to_numpy(), data["right"].to_numpy()
    kind = np.select([np.isinf(right), left == 0], [1, -1], 2)
    ends = np.column_stack((np.where(kind == -1, right, left), np.where(kind == 1, left, right)))
    fit = surpyval.IntervalCoxPH.fit(ends, data[COVARIATES].to_numpy(), c=kind)
    return np.concatenate((fit.beta, fit.standard_errors()))
