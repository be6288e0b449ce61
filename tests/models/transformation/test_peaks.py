"""With late entry the likelihood can have several maxima, and the fit is the highest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import survform as sf
from survform.numerics.transformation import peaks

FORMULA = "Surv(entry, time, event) ~ a + b + c"
TWO_PEAKS = {
    "entry": [13, 1, 8, 7, 9, 11, 2, 3, 5, 16],
    "time": [14, 4, 12, 19, 18, 20, 15, 6, 10, 17],
    "event": [1, 1, 1, 0, 0, 1, 1, 1, 1, 1],
    "a": [0.9, 0.5, -0.2, -0.4, 1.5, -0.1, 0.1, 1.5, -0.9, 1.9],
    "b": [0, 1, 1, 0, 0, 1, 0, 0, 1, 1],
    "c": [1.6, 0.2, 0.6, 0.1, 0.8, 1.3, 0.3, 1.2, 2.0, 0.5],
}
HIGHER_AT_INFINITY = {
    "entry": [27, 8, 10, 1, 3, 16, 13, 20, 4, 25, 9, 15, 18, 6, 7],
    "time": [28, 21, 22, 2, 5, 26, 29, 24, 12, 30, 14, 19, 23, 11, 17],
    "event": [1, 1, 1, 1, 1, 1, 0, 1, 0, 1, 0, 1, 1, 1, 1],
    "a": [-0.3, 0.1, -1.2, -0.4, 2.3, -0.1, -2, -0.3, -0.1, -0.5, -1.7, -0.6, 0.5, -0.2, 0.5],
    "b": [1] * 5 + [0] * 10,
    "c": [0.4, 1.0, 0.3, 1.2, 0.9, 1.1, 0.6, 0.9, 0.6, 0.4, 3.7, 0.8, 0.9, 1.4, 0.2],
}


def maxima(columns, far):
    """What a general optimiser reaches under proportional odds, from 0 and from `far`."""
    data = pd.DataFrame(columns)
    z, died = data[["a", "b", "c"]].to_numpy(), data["event"].to_numpy() == 1
    grid = data["time"].to_numpy()[died]
    ended, entered = (data[[name]].to_numpy() >= grid for name in ("time", "entry"))

    def loss(theta):
        eta, log_jumps = z @ theta[:3], theta[3:]
        end, start = (
            np.logaddexp(0, np.logaddexp.reduce(np.where(steps, log_jumps, -np.inf), axis=1) + eta)
            for steps in (ended, entered)
        )
        return (end - start).sum() - (log_jumps + eta[died] - end[died]).sum()

    return [optimize.minimize(loss, np.r_[beta, 0.0 * grid]) for beta in ([0, 0, 0], far)]


def test_the_higher_of_two_maxima():
    low, high = maxima(TWO_PEAKS, [-5, 10, 10])
    assert low.success and low.fun > high.fun + 0.5
    for copies, start in (1, None), (1, low.x[:3]), (1000, None):
        model = sf.transformation(FORMULA, TWO_PEAKS, dist="po", freq_weights=np.full(10, copies))
        fit = model.fit(start_params=start)
        assert_allclose(fit.llf / copies, -high.fun, atol=1e-6)
        assert_allclose(fit.params, high.x[:3], atol=1e-2)


def test_a_higher_value_at_infinity_brings_a_warning():
    low, high = maxima(HIGHER_AT_INFINITY, [40, -20, -40])
    assert low.success and low.fun > high.fun + 0.2
    with pytest.warns(sf.errors.ConvergenceWarning, match="infinite"):
        fit = sf.transformation(FORMULA, HIGHER_AT_INFINITY, dist="po").fit()
    assert_allclose(fit.llf, -high.fun, atol=1e-4)


def test_a_well_determined_fit_tries_no_other_start(monkeypatch):
    monkeypatch.delattr(peaks, "higher_peak")
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1000, 3)), columns=list("abc"))
    data["time"] = np.exp(rng.logistic(size=1000) - data["a"])
    data = data.assign(entry=rng.uniform(0, 2, 1000), event=1).query("entry < time")
    assert sf.transformation(FORMULA, data, dist="po").fit().converged
