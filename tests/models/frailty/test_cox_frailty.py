"""Cox's model with frailties, against R and against its likelihoods written out."""

import io
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import survform as sf
from survform.errors import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    FormulaError,
    InferenceWarning,
)
from survform.numerics.cox import laplace
from survform.numerics.frailty_mixtures import gamma_mixture, gaussian_mixture

REFERENCE = Path(__file__).parents[2] / "reference"
R = {k: v["values"] for k, v in json.loads((REFERENCE / "cox_frailty.json").read_text()).items()}
DATA = pd.read_csv(REFERENCE / "frailty.csv")
SMALL = DATA[DATA["g"] <= 7].assign(day=lambda d: np.ceil(d["day"] / 4))


@cache
def fitted(term, time="time", ties="efron"):
    return sf.coxph(f"Surv({time}, status) ~ x1 + x2 + x3 + {term}", DATA, ties=ties).fit()


def values(found):
    return list(found.values()) if isinstance(found, dict) else found


@pytest.mark.parametrize(
    ("name", "term", "time", "ties"),
    [
        ("gamma_exact", "frailty(g)", "time", "breslow"),
        ("gamma_exact_tied_breslow", "frailty(g)", "day", "breslow"),
        ("gamma_exact_tied_efron", "frailty.gamma(g)", "day", "efron"),
        ("gamma_fixed_full", "frailty(g, theta=0.5)", "time", "breslow"),
        ("gaussian_fixed", "frailty(g, dist='gaussian', theta=0.5)", "time", "efron"),
        ("gaussian_laplace", "frailty(g, dist='gaussian')", "time", "efron"),
        ("gaussian_laplace_top", "(1 | top)", "time", "efron"),
    ],
)
def test_one_frailty_matches_r(name, term, time, ties):
    fit, r = fitted(term, time, ties), R[name]
    assert fit.converged
    assert_allclose([fit.params, fit.bse], [values(r["coef"]), r["se"]], 1e-6)
    assert_allclose(fit.variance_components["variance"], r["theta"], 1e-5)
    assert_allclose(fit.random_effects["effect"], r["log_frailty"], atol=1e-5)
    if llf := r.get("marginal_loglik") or r.get("laplace_loglik"):
        assert_allclose(fit.llf, llf, 1e-10)
    if "se_theta" in r:
        assert_allclose(fit.variance_components["se"], r["se_theta"], 1e-4)


def test_the_test_and_limits_of_a_gamma_variance():
    fit, (null, best) = fitted("frailty(g)"), R["gamma_frailtyEM"]["loglik"]
    test = fit.frailty_test()
    assert_allclose(test.statistic, 2 * (best - null), 1e-7)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)
    row = fit.variance_components.loc["g"]
    for limit in row[["lower", "upper"]]:
        loss = fit.llf - fitted(f"frailty(g, theta={limit})").llf
        assert_allclose(2 * loss, stats.chi2.ppf(0.95, 1), 1e-5)
    assert_allclose(row["kendall_tau"], row["variance"] / (row["variance"] + 2))
    assert_allclose(fit.aic, -2 * fit.llf + 8)
    assert "conditional on the frailty" in str(fit.summary())


def test_nested_terms_match_coxme():
    fit, r = fitted("(1 | top/g)"), R["coxme_nested"]
    assert_allclose([fit.params, fit.bse], [values(r["coef"]), values(r["se"])], 1e-5)
    assert_allclose(fit.llf, r["loglik"]["Integrated"], 1e-10)
    variances = {name: cov.iat[0, 0] for name, cov in fit.frailty_covariances.items()}
    expected = {"top": r["variance"]["top"]["Intercept"], "top/g": r["variance"]["g"]["Intercept"]}
    assert variances == pytest.approx(expected, rel=1e-4)
    assert_allclose(fit.random_effects["effect"][:15], r["ranef"]["top"], atol=1e-5)
    crossed = fitted("(1 | g) + (1 | top)")
    assert_allclose(crossed.params, fit.params, 1e-6)
    table = fit.frailty_test().table
    assert_allclose(table.loc["top/g", "statistic"], 2 * (fit.llf - fitted("(1 | top)").llf), 1e-6)


def literal_laplace(data, random, cov):
    """Breslow's penalised likelihood by dense algebra: the value, and all effects with errors."""
    x = np.column_stack((data[["x1", "x2", "x3"]], random))
    time, event = data["time"].to_numpy(), data["status"].to_numpy() == 1
    at_risk, penalty = time >= time[event, None], np.pad(np.linalg.inv(cov), (3, 0))
    params = np.zeros(x.shape[1])
    for _ in range(12):
        risk = at_risk * np.exp(x @ params)
        share = risk / risk.sum(axis=1, keepdims=True)
        means = share @ x
        own = x.T * share.sum(axis=0) @ x - means.T @ means
        params += np.linalg.solve(own + penalty, (event - share.sum(axis=0)) @ x - penalty @ params)
    value = (x[event] @ params - np.log(risk.sum(axis=1))).sum() - params @ penalty @ params / 2
    value -= np.linalg.slogdet(np.eye(len(cov)) + cov @ own[3:, 3:])[1] / 2
    return value, params, np.sqrt(np.diag(np.linalg.inv(own + penalty)))


def test_a_correlated_slope():
    fit, dummies = fitted("(1 + x1 | top)"), pd.get_dummies(DATA["top"]).to_numpy(float)
    random = np.hstack((dummies, dummies * DATA[["x1"]].to_numpy()))

    def literal(entries):
        return literal_laplace(DATA, random, np.kron(entries[[[0, 1], [1, 2]]], np.eye(15)))

    # The written-out form is itself coxme's.
    assert_allclose(literal(np.array([0.2, 0, 0.05]))[0], R["coxme_slope"]["loglik"]["Integrated"])
    best = fit.frailty_covariances["top"].to_numpy()[[0, 0, 1], [0, 1, 1]]
    value, params, se = literal(best)
    assert_allclose(fit.llf, value, 1e-10)
    assert_allclose([*fit.params, *fit.random_effects["effect"]], params, atol=1e-7)
    assert_allclose([*fit.bse, *fit.random_effects["se"]], se, 1e-6)
    slope = approx_fprime(best, lambda entries: literal(entries)[0], 1e-5, centered=True)
    assert np.abs(slope).max() < 2e-3


def sloped(sd, seed=3):
    """Twelve clusters of ten, whose slopes have this standard deviation."""
    rng = np.random.default_rng(seed)
    g, x = np.arange(12).repeat(10), rng.normal(size=(120, 3))
    level, slope = rng.normal(size=(2, 12))[:, g]
    time = rng.exponential(size=120) / np.exp(0.8 * level + sd * slope * x[:, 0])
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(g=g, time=time, status=1)


SLOPED = "Surv(time, status) ~ x1 + x2 + x3 + (1 + x1 | g)"


def test_the_origin_of_a_slope_cannot_matter():
    data = sloped(0.7)
    years = data.assign(x1=2000 + 5 * data["x1"])
    near, far = sf.coxph(SLOPED, data).fit(), sf.coxph(SLOPED, years).fit()
    assert_allclose([far.llf, *far.bse * [5, 1, 1]], [near.llf, *near.bse], 1e-6)
    change = np.array([[1, -400], [0, 0.2]])
    expected = change @ near.frailty_covariances["g"].to_numpy() @ change.T
    assert_allclose(far.frailty_covariances["g"], expected, 1e-5)
    for frailty in None, "cluster":
        curves = (
            one.predict_survival(d[:2], [1], frailty=frailty)
            for one, d in [(near, data), (far, years)]
        )
        pd.testing.assert_frame_equal(*curves, rtol=1e-5)


def test_the_limits_of_a_level_at_0_when_the_correlation_is_on_its_boundary():
    data = sloped(0.0).eval("x1 = x1 + 2")
    fit = sf.coxph(SLOPED, data).fit()
    found = fit.variance_components
    assert abs(found.loc["g:x1", "correlation"]) == pytest.approx(1)
    dummies = pd.get_dummies(data["g"]).to_numpy(float)
    random = np.hstack((dummies, dummies * data[["x1"]].to_numpy()))

    def profile(variance):
        def loss(row):
            factor = np.array([[np.sqrt(variance), 0], row])
            cov = np.kron(factor @ factor.T + 1e-9 * np.eye(2), np.eye(12))
            return -literal_laplace(data, random, cov)[0]

        return -optimize.minimize(loss, [0.0, 0.2], tol=1e-3).fun

    assert 2 * (fit.llf - profile(found.loc["g", "upper"])) == pytest.approx(
        stats.chi2.ppf(0.95, 1), abs=1e-4
    )


def full_likelihood(fit, integrated):
    """In the coefficient, the log jumps, and theta or the effects: the maximum and covariance."""
    time, event, x = SMALL["day"].to_numpy(), SMALL["status"].to_numpy(), SMALL["x1"].to_numpy()
    cluster, steps = SMALL["g"].to_numpy() - 1, np.unique(time[event == 1])
    theta, d, k = (
        fit.variance_components["variance"].item(),
        np.bincount(cluster, event),
        len(steps),
    )

    def llf(params):
        jumps, rest = params[1 : 1 + k], params[1 + k :]
        total = np.bincount(
            cluster, np.exp(params[0] * x) * ((time[:, None] >= steps) @ np.exp(jumps))
        )
        value = event @ (params[0] * x + (time[:, None] == steps) @ jumps)
        if not integrated:
            return value + (d * rest - np.exp(rest) * total + (rest - np.exp(rest)) / theta).sum()
        shape = 1 / rest[0]
        terms = special.gammaln(shape + d) - special.gammaln(shape) - d * np.log(shape)
        return value + (terms - (shape + d) * np.log1p(total / shape)).sum()

    jumps = np.log(np.diff(fit.baseline_cumulative_hazard()["cumulative_hazard"], prepend=0))
    best = np.array(
        [*fit.params, *jumps, *([theta] if integrated else fit.random_effects["effect"])]
    )
    assert np.abs(approx_fprime(best, llf, centered=True)).max() < 1e-4
    return steps, best, np.linalg.inv(-approx_hess3(best, llf))


def assert_delta_method(found, function, best, cov):
    gradient = approx_fprime(best, function, centered=True).reshape(-1, len(best))
    assert_allclose(found.iloc[:, 2], function(best), 1e-6)
    assert_allclose(found["se"], np.sqrt(np.diag(gradient @ cov @ gradient.T)), 2e-4)


def test_predictions_for_the_population_and_at_a_value():
    fit = sf.coxph("Surv(day, status) ~ x1 + frailty(g)", SMALL, ties="breslow").fit()
    steps, best, cov = full_likelihood(fit, integrated=True)
    new, times = {"x1": [0.7]}, np.array([2, 4, 6.0])

    def hazard(params, times, x=0.7):
        return np.exp(x * params[0]) * ((times[:, None] >= steps) @ np.exp(params[1:-1]))

    def survival(params, times=times, x=0.7):
        return (1 + params[-1] * hazard(params, times, x)) ** (-1 / params[-1])

    population = pd.DataFrame({"x1": [0.7, 0.7]})
    for found, function in (
        (fit.predict_survival(new, times), survival),
        (fit.predict_survival(new, times, frailty=2), lambda p: np.exp(-2 * hazard(p, times))),
        (fit.predict_survival(new, times[1:], given=2), lambda p: survival(p)[1:] / survival(p)[0]),
        (fit.predict_rmst(new, 6), lambda p: survival(p, np.arange(6.0)).sum(keepdims=True)),
        (fit.adjusted_survival(population, "x1", times), survival),
    ):
        assert_delta_method(found, function, best, cov)
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    loaded = sf.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(fit.summary())
    assert_delta_method(loaded.predict_survival(new, times), survival, best, cov)
    with pytest.raises(DataError, match="remove_data"):
        loaded.predict_survival(SMALL, frailty="cluster")


def test_predictions_for_a_known_cluster():
    fit = sf.coxph("Surv(day, status) ~ x1 + frailty(g, theta=0.6)", SMALL, ties="breslow").fit()
    steps, best, cov = full_likelihood(fit, integrated=False)
    assert_allclose(fit.random_effects["se"], np.sqrt(np.diag(cov))[-7:], 1e-4)
    times = np.array([2, 4, 6.0])

    def survival(params):
        baseline = (times[:, None] >= steps) @ np.exp(params[1:-7])
        return np.exp(-np.exp(0.7 * params[0] + params[-5]) * baseline)

    for frailty in "cluster", "g", {"g": 3}:
        found = fit.predict_survival({"x1": [0.7], "g": [3]}, times, frailty=frailty)
        assert_delta_method(found, survival, best, cov)
    linear = fit.predict({"x1": [0.7], "g": [3]}, frailty="cluster")
    assert_allclose(linear, 0.7 * best[0] + best[-5])
    with pytest.raises(DataError, match="did not see.*population"):
        fit.predict_survival({"x1": [0.7], "g": [99]}, frailty="cluster")


@pytest.mark.parametrize("variance", [1e-8, 0.01, 0.7, 4, 30])
@pytest.mark.parametrize("u", [-12, -2, 0, 3, 8])
def test_the_mixtures(u, variance):
    def integrand(x):
        return np.exp(-np.exp(u + x * variance**0.5)) * stats.norm.pdf(x)

    if (survival := integrate.quad(integrand, -30, 12, points=[-8, -4, 0], epsabs=0)[0]) > 1e-100:
        found = gaussian_mixture(np.array([u]), np.array([variance]))[0]
        assert_allclose(found, -np.log(survival), 1e-6, 1e-11)
    for mixture in (gamma_mixture, gaussian_mixture) * (variance > 1e-3):
        point = np.array([u, variance], dtype=float)
        slopes = approx_fprime(point, lambda p, f=mixture: f(p[:1], p[1:])[0], 1e-5, centered=True)
        assert_allclose(np.ravel(mixture(point[:1], point[1:])[1:]), np.ravel(slopes), 1e-4, 1e-8)


def test_a_gaussian_population_averages_its_members():
    fit, new = fitted("(1 | g)"), DATA[:1]
    sd = fit.variance_components["variance"].item() ** 0.5
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    each = [fit.predict(new, "survival", time=1, frailty=np.exp(sd * x)).item() for x in nodes]
    assert_allclose(fit.predict(new, "survival", time=1), weights @ each / weights.sum(), 1e-7)
    pairs = np.exp(sd * np.random.default_rng(0).normal(size=(2, 400_000)))
    tau = np.mean((np.subtract(*pairs) / pairs.sum(axis=0)) ** 2)
    assert_allclose(fit.variance_components["kendall_tau"], tau, atol=2e-3)


@pytest.mark.parametrize("term", ["(1 | g)", "(1 | top/g)"])
def test_the_approximation_for_many_effects(term, monkeypatch):
    episodes = sf.split_episodes(DATA, "day", "status", cuts=[10])
    model = sf.coxph(f"Surv(start, day, status) ~ x1 + strata(x2) + {term}", episodes)
    exact = model.fit()
    se = exact.random_effects["se"]
    monkeypatch.setattr(laplace, "is_exact", lambda rows, effects: False)
    near = model.fit()
    assert 0 < abs(near.llf - exact.llf) < 0.05
    for name, cov in exact.frailty_covariances.items():
        assert_allclose(near.frailty_covariances[name], cov, 2e-3)
    assert_allclose(near.random_effects["se"], se, 2e-3)


@pytest.mark.parametrize("term", ["frailty(g)", "(1 | g)"])
def test_changes_that_cannot_matter(term):
    def numbers(data, outcome="day", **options):
        formula = f"Surv({outcome}, status) ~ x1 + offset(x3 / 10) + strata(x2) + {term}"
        fit = sf.coxph(formula, data, **options).fit()
        curve = fit.predict_survival(SMALL.query("x2 == 0")[:1], [4])[["survival", "se"]]
        return [
            *fit.params,
            *fit.bse,
            fit.llf,
            *fit.frailty_covariances["g"].iloc[0],
            *curve.iloc[0],
        ]

    expected = numbers(SMALL)
    idle = SMALL[:1].assign(day=0.5, status=0, x1=1e9)
    for found in (
        numbers(sf.split_episodes(SMALL, "day", "status", cuts=[2, 5]), "start, day"),
        numbers(SMALL.assign(x1=SMALL["x1"] + 1e5 * SMALL["x2"])),
        numbers(pd.concat([SMALL, idle]).sample(frac=1, random_state=0)),
    ):
        assert_allclose(found, expected, 1e-4)
    for unit in 1e-9, 1e9:
        fit = sf.coxph(f"Surv(day * {unit}, status) ~ I(x1 * {unit}) + {term}", SMALL).fit()
        usual = sf.coxph(f"Surv(day, status) ~ x1 + {term}", SMALL).fit()
        assert_allclose([*fit.tvalues, fit.llf], [*usual.tvalues, usual.llf], 1e-6)
    empty = SMALL.assign(g=pd.Categorical(SMALL["g"], range(9)))
    assert_allclose(numbers(empty), expected, 1e-6)
    counted = SMALL.assign(n=1 + SMALL.index % 3)
    repeated = counted.loc[counted.index.repeat(counted["n"])]
    assert_allclose(numbers(counted, freq_weights="n"), numbers(repeated), 1e-6)


@pytest.mark.parametrize("term", ["frailty(inst)", "(1 | inst)"])
def test_a_variance_of_0_is_the_ordinary_fit(term):
    lung, outcome = sf.datasets.load("lung").dropna(subset="inst"), "Surv(time, status == 2)"
    fit, plain = (sf.coxph(f"{outcome} ~ sex + {more}", lung).fit() for more in (term, "1"))
    row = fit.variance_components.iloc[0]
    assert row["variance"] == row["lower"] == 0 < row["upper"] and fit.converged
    assert_allclose([*fit.params, *fit.bse, fit.llf], [*plain.params, *plain.bse, plain.llf], 1e-7)
    assert fit.frailty_test().pvalue == 1 and "ordinary Cox fit" in str(fit.summary())
    curves = (one.predict_survival({"sex": [1]}, [200]) for one in (fit, plain))
    pd.testing.assert_frame_equal(*curves, rtol=1e-6)


@pytest.mark.parametrize(
    ("right", "error", "message"),
    [
        ("frailty(one)", DataError, "single cluster"),
        ("frailty(top) + strata(top)", DataError, "also the strata"),
        ("C(top) + (1 | top)", DataError, "effect of its own"),
        ("frailty(row)", DataError, "one row"),
        ("(1 | top/g) + (1 | g)", DataError, "same clusters"),
        ("(1 + one | top)", DataError, "does not vary"),
        ("(1 + odd | top)", DataError, "does not vary"),
        ("frailty()", FormulaError, "parametric or aft"),
        ("frailty(g) + (1 | top)", FormulaError, "stands alone"),
        ("frailty(g, dist='discrete')", FormulaError, "gamma and Gaussian"),
        ("frailty(g, df=3)", FormulaError, "takes a column"),
        ("frailty(g, sparse=FALSE)", FormulaError, "takes a column"),
        ("x1:frailty(g)", FormulaError, "term of its own"),
        ("(1 + x1 || g)", FormulaError, "independent"),
        ("frailty(g) + cluster(top)", ArgumentError, "dependence itself"),
    ],
)
def test_what_cannot_be_fitted(right, error, message):
    data = DATA.assign(one=1, row=DATA.index, odd=DATA["top"] % 2)
    with pytest.raises(error, match=message):
        sf.coxph(f"Surv(time, status) ~ {right}", data).fit()


def test_doubtful_fits_say_so():
    data = SMALL.assign(row=SMALL.index, twice=2 * SMALL["x1"], late=SMALL["status"] == 0)
    with pytest.warns(InferenceWarning, match="has one row"):
        sf.coxph("Surv(time, status) ~ x1 + frailty(row)", data).fit()
    with pytest.warns(ConvergenceWarning, match="'late.*infinite.*without a frailty"):
        fit = sf.coxph("Surv(time, status) ~ x1 + late + frailty(g)", data).fit()
    rest = sf.coxph("Surv(time, status) ~ x1 + frailty(g)", data, subset="~late").fit()
    assert_allclose([fit.params["x1"], fit.bse["x1"]], [*rest.params, *rest.bse], 1e-4)
    with pytest.warns(ConvergenceWarning, match="aliased"):
        fit = sf.coxph("Surv(time, status) ~ x1 + twice + frailty(g)", data).fit()
    clean = sf.coxph("Surv(time, status) ~ x1 + frailty(g)", data).fit()
    curves = (one.predict_survival(data[:2], [1], frailty="cluster") for one in (fit, clean))
    pd.testing.assert_frame_equal(*curves, rtol=1e-6)
    with pytest.raises(FormulaError, match="cannot use a frailty"):
        sf.fine_gray("Surv(time, status) ~ x1 + frailty(g)", data)


def test_the_other_tools():
    fit = fitted("frailty(g)")
    smaller = sf.coxph("Surv(time, status) ~ x1 + x2 + frailty(g)", DATA).fit()
    assert_allclose(fit.lr_test(smaller).statistic, 2 * (fit.llf - smaller.llf))
    assert_allclose(fit.lr_test_terms().table.loc["x3", "statistic"], 2 * (fit.llf - smaller.llf))
    known = DATA.assign(w=fit.random_effects["effect"].to_numpy()[DATA["g"] - 1])
    offset = sf.coxph("Surv(time, status) ~ x1 + x2 + x3 + offset(w)", known).fit()
    assert_allclose(fit.residuals(), offset.residuals(), atol=1e-6)
    assert_allclose(fit.ph_test().statistic, offset.ph_test().statistic, 1e-5)
    drawn = fit.plot_random_effects().lines[-1].get_xdata()
    assert_allclose(drawn, np.sort(fit.random_effects["effect"]))
