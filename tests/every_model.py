"""One table of the models, one data set that fits them all, and one way to compare two fits."""

import warnings
import zlib
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import pytest

import survform as sf

RIGHT = "Surv({t}, {e})"
PERIODS = "Surv(np.ceil({t}), {e})"
STEPS = "C(np.digitize(period, [2, 3, 5, 8, 15]))"
CAUSES = "Surv({t}, {cause})"
INTERVAL = "Surv({left}, {right}, type='interval')"
CAUSE_INTERVAL = "Surv({left}, {right}, {cause}, type='interval')"
TWO = "Surv({t}, {e}) + Surv({t2}, {e2})"
TIMES = ["t", "t2", "left", "right"]
OUTCOMES = [*TIMES, "e", "e2", "cause"]
TIME_COLUMNS = ["time", "start", "stop", "left", "right"]
GRID = np.array([2.0, 4.0, 6.0])
NEW = pd.DataFrame({"x": [0.3, -1.0, 0.0], "g": ["b", "a", "c"], "s": ["u", "v", "u"]})


@dataclass(frozen=True)
class Model:
    name: str
    function: str
    outcome: str
    regression: bool = False
    entry: bool = False
    options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)
    frailty: str = ""

    def __hash__(self):
        return hash(self.name)

    @property
    def rhs(self):
        return "x + g" if self.regression else "g"

    @property
    def intervals(self):
        return "interval" in self.outcome

    @property
    def continuous(self):
        """False where times are whole periods, which have no unit and no rounding error."""
        return self.outcome != PERIODS

    @property
    def parametric(self):
        return self.function in ("aft", "parametric")

    @property
    def time(self):
        """The first time column of the outcome."""
        return "left" if self.intervals else "t"

    @property
    def strata(self):
        return "" if self.name == "cheng" else " + strata(s)"

    def formula(self, rhs=None, **names):
        right = " + ".join(filter(None, [rhs or self.rhs, self.frailty]))
        return f"{self.outcome.format(**{c: c for c in OUTCOMES} | names)} ~ {right}"

    def build(self, data, rhs=None, names=None, **options):
        formula = self.formula(rhs, **(names or {}))
        return getattr(sf, self.function)(formula, data, **self.options | options)

    def fit(self, data, rhs=None, names=None, **options):
        return self.build(data, rhs, names, **options).fit(**self.fit_options)


MODELS = [
    Model("kaplan_meier", "kaplan_meier", RIGHT, entry=True),
    Model("life_table", "life_table", RIGHT, entry=True, options={"width": 2}),
    Model("incidence", "cumulative_incidence", CAUSES, entry=True),
    Model("incidence_intervals", "cumulative_incidence", CAUSE_INTERVAL),
    Model("npmle", "npmle", INTERVAL),
    Model("multivariate", "multivariate", TWO, entry=True),
    Model("coxph", "coxph", RIGHT, True, True),
    Model("marginal_cox", "marginal_cox", TWO, True, True),
    Model("fine_gray", "fine_gray", CAUSES, True, True),
    Model("aft", "aft", RIGHT, True, True),
    Model("aft_intervals", "aft", INTERVAL, True, options={"dist": "lognormal"}),
    Model("weibull", "parametric", RIGHT, True, True),
    Model("gamma", "aft", INTERVAL, True, options={"dist": "gamma"}),
    Model("discrete", "discrete_hazard", PERIODS, True, options={"baseline": STEPS}),
    Model("mle", "transformation", RIGHT, True, True, {"dist": "po"}),
    Model("cheng", "transformation", RIGHT, True, fit_options={"method": "cheng"}),
    Model("mle_intervals", "transformation", INTERVAL, True),
]
# Apart, since they need a column of families, are slow, and refuse resampling.
FRAILTIES = [
    Model("cox_frailty", "coxph", RIGHT, True, True, frailty="(1 | family)"),
    Model("weibull_frailty", "parametric", RIGHT, True, True, frailty="frailty(family)"),
    Model(
        "aft_frailty", "aft", RIGHT, True, True, frailty="frailty(family, dist='inverse-gaussian')"
    ),
    Model(
        "discrete_frailty",
        "discrete_hazard",
        PERIODS,
        True,
        options={"baseline": "log(period)"},
        frailty="frailty(family)",
    ),
]
BY_NAME = {model.name: model for model in MODELS}


def each(condition=lambda model: True):
    """The gamma law integrates its tails, which is slow. It has awkward data of its own too."""
    marks = {"gamma": pytest.mark.slow}
    chosen = [pytest.param(m, marks=marks.get(m.name, ())) for m in MODELS if condition(m)]
    return pytest.mark.parametrize("model", chosen, ids=lambda model: model.name)


every = each()
continuous = each(lambda model: model.continuous)
regressions = each(lambda model: model.regression)
curves = each(lambda model: not model.regression)


def with_outcomes(frame):
    """Add the other forms of the outcome to `t` and `cause`: visits are two days apart."""
    event, right = frame["cause"].to_numpy() > 0, np.ceil(frame["t"].to_numpy() / 2) * 2
    return frame.assign(
        e=event.astype(int),
        left=np.where(event, np.maximum(right - 2, 0), right),
        right=np.where(event, right, np.inf),
    )


def sample(seed=0, n=90):
    """Tied times, with censoring, competing causes and every group followed to the end."""
    return _sample(seed, n).copy()


@cache
def _sample(seed, n):
    rng = np.random.default_rng(seed)
    x, row = rng.normal(size=n).round(2), np.arange(n)
    t, t2 = np.ceil(2 * rng.exponential(5 * np.exp(-0.4 * x), (2, n)).clip(0.1, 12)) / 2
    cause = rng.choice(3, n, p=[0.15, 0.55, 0.3])
    t[:6], t2[:6], cause[:6] = 13, 13, 1
    columns = {"t": t, "cause": cause, "t2": t2, "e2": rng.binomial(1, 0.8, n), "x": x}
    labels = {"g": np.array(list("abc"))[row % 3], "s": np.array(list("uv"))[row % 2]}
    return with_outcomes(pd.DataFrame(columns | labels | {"id": row}))


def varied(model, seed):
    """Another sample for each model and seed: of 60 to 200 rows, with coarser or finer ties."""
    rng = np.random.default_rng([seed, zlib.crc32(model.name.encode())])
    data = sample(rng.integers(2**32), int(rng.integers(60, 200)))
    step = rng.choice([0.5, 1.0, 0.0625])
    for name in "t", "t2":
        times = data[name].to_numpy()
        earlier = times - rng.uniform(0, 0.5, len(data)) * (times < 13)
        data[name] = np.ceil(earlier / step) * step
    return with_outcomes(data)


def predicted(fit, new=NEW, times=GRID):
    if hasattr(fit, "predict_survival"):
        return fit.predict_survival(new, times)
    return fit.predict(times)


def numbers(fit, new=NEW, unit=1.0, only=None, **test_options):
    """Estimates, errors, tests and predictions, none of which depends on the unit of time."""
    frame = predicted(fit, new, GRID * unit)
    quantities = ["survival", "incidence", "se", "lower", "upper"]
    found = {
        "predictions": np.array([frame[c].to_numpy(float) for c in quantities if c in frame]).T
    }
    if hasattr(fit, "params"):
        params, cov = fit.params, fit.cov_params()
        effects = np.array(["Intercept" not in name for name in params.index.tolist()], bool)
        found["params"] = params.to_numpy()[effects]
        found["cov"] = cov.to_numpy()[np.ix_(effects, effects)]
    else:
        found["quantile"] = fit.quantile(0.25)["time"].to_numpy() / unit
        area = (fit.rmtl if hasattr(fit, "rmtl") else fit.rmst)(6 * unit)
        found["area"] = np.array([area.params, area.bse]) / unit
    for name in ("logrank", "score_test", "lr_test", "ph_test"):
        if only is not None and name not in only:
            continue
        if hasattr(fit, name) and not (name == "lr_test" and fit.cov_type == "robust"):
            with warnings.catch_warnings():  # That warning is of the p-value, which is not used.
                warnings.filterwarnings("ignore", "This is a small sample")
                found[name] = getattr(fit, name)(**test_options.get(name, {})).statistic
    if hasattr(fit, "gray_test") and not (fit._robust or "interval" in fit.model.formula):
        found["gray_test"] = fit.gray_test(1).statistic
    return found


@cache
def usual(model, rhs=None, **options):
    """The `numbers` of a fit to `sample()`, with which many tests compare theirs."""
    return numbers(model.fit(sample(), rhs, **options))


def assert_same(actual, expected):
    """Compare two fits, or what `numbers` made of them."""
    actual, expected = (v if isinstance(v, dict) else numbers(v) for v in (actual, expected))
    assert actual.keys() == expected.keys()
    for name in expected:
        np.testing.assert_allclose(actual[name], expected[name], rtol=1e-6, atol=1e-8, err_msg=name)
