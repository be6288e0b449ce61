"""Aalen's model against timereg and survival, and against its formulas written out."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survform as sf
from survform.errors import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    FormulaError,
    InferenceWarning,
)
from survform.numerics import additive

REFERENCE = Path(__file__).parents[2] / "reference"
R = json.loads((REFERENCE / "aalen.json").read_text())
DATA = pd.read_csv(REFERENCE / "aalen.csv")
SMALL = DATA[:120].assign(start=lambda d: np.floor(d.entry * 19), g=np.arange(120) % 50, f=2)
TIMES = [3, 7.5, 16]
both = pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])


def fitted(rhs="x1 + x2 + const(x3)", data=SMALL, cov_type=None, **options):
    return sf.aalen(f"Surv(start, day, status) ~ {rhs}", data, **options).fit(cov_type, max_time=20)


def effects(fit, times=TIMES):
    frame = fit.cumulative_effects(times)
    return np.array([frame[c].to_numpy().reshape(-1, len(times)).T for c in ("estimate", "se")])


@both
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("plain", "Surv(time, status) ~ x1 + x2 + x3"),
        ("clusters", "Surv(time, status) ~ x1 + x2 + x3 + cluster(psu)"),
        ("entry", "Surv(entry, time, status) ~ x1 + x2 + x3"),
        ("constant", "Surv(time, status) ~ const(x1) + const(x2) + const(x3)"),
        ("mixed", "Surv(time, status) ~ x1 + const(x2) + const(x3)"),
    ],
)
def test_timereg(name, formula, cov_type):
    fit = sf.aalen(formula, DATA).fit(cov_type, max_time=None if name == "constant" else 1.6)
    if "gamma" in R[name]:
        assert_allclose(fit.params, R[name]["gamma"], rtol=1e-8)
        assert_allclose(fit.bse, R[name][f"gamma_{cov_type}"], rtol=1e-8)
    assert_allclose(effects(fit, R["times"]), [R[name]["cum"], R[name][cov_type]], rtol=1e-8)


def test_aareg_with_ties():
    tied = R["tied"]
    fit = sf.aalen("Surv(day, status) ~ x1 + x2 + x3", DATA).fit(max_time=tied["last"])
    assert_allclose(effects(fit, tied["days"])[0], tied["cum"], rtol=1e-8)
    assert_allclose(fit.effect_test().score, tied["test"][1:], rtol=1e-8)
    assert_allclose(fit.effect_test().cov, np.array(tied["test_cov"])[1:, 1:], rtol=1e-8)


def literal(w, d=SMALL):
    """At each half day to 20, (B, g t); then g; then the sums of Aalen's test."""
    x, z = np.column_stack((np.ones(len(d)), d.x1, d.x2)), d[["x3"]].to_numpy()
    t = np.arange(1, 41)[:, None] / 2
    at_risk = w * ((d.start.values < t) & (t <= d.day.values))
    events = (d.day.values == t) * d.status.values
    inverse = np.linalg.inv(np.einsum("ti,ia,ib->tab", at_risk, x, x))
    solve = inverse @ x.T * at_risk[:, None]
    rest = (z - x @ (solve @ z))[..., 0] * at_risk
    gamma = (rest * events).sum() / (rest @ z / 2).sum()
    steps = np.einsum("tai,ti->ta", solve, events - z[:, 0] * gamma / 2)
    test = (steps / inverse.diagonal(axis1=1, axis2=2)).sum(axis=0)
    return np.hstack((steps.cumsum(axis=0), gamma * t)), gamma, test, inverse


@pytest.fixture(scope="module")
def jackknife():
    """Each cluster's derivative of the estimates in its weights, by a complex step."""
    moved = [literal(SMALL.w.values * (1 + 1e-20j * (SMALL.g.values == g))) for g in range(50)]
    return [np.array([one[j] for one in moved]).imag * 1e20 for j in (0, 1)]


def test_robust_errors_are_the_infinitesimal_jackknife(jackknife, monkeypatch):
    monkeypatch.setattr(additive, "_CELLS", 200)  # Many blocks.
    fit = fitted("x1 + x2 + const(x3) + cluster(g)", weights="w")
    (theta, gamma, test, _), at = literal(SMALL.w.values), [5, 14, 31]
    assert fit.params["x3"] == pytest.approx(gamma)
    assert fit.bse["x3"] == pytest.approx(np.linalg.norm(jackknife[1]))
    se = np.linalg.norm(jackknife[0], axis=0)
    assert_allclose(effects(fit), [theta[at, :3], se[at, :3]])
    assert_allclose(fit.effect_test().score, test[1:])

    u, new = np.array([1, 0.5, 1, -1]), {"x1": [0.5] * 2, "x2": 1, "x3": -1}
    found = fit.predict_survival(new, [16], given=[0, 7.5])
    survival = np.exp(-np.array([theta[31], theta[31] - theta[14]]) @ u)
    influence = np.array([jackknife[0][:, 31], jackknife[0][:, 31] - jackknife[0][:, 14]]) @ u
    assert_allclose(found["survival"], survival)
    assert_allclose(found["se"], survival * np.linalg.norm(influence, axis=1))
    assert_allclose(fit.predict(new, time=16), survival[0])


def test_supremum_tests_against_multipliers(jackknife):
    fit = fitted("x1 + x2 + const(x3) + cluster(g)", weights="w")
    days = np.sort(SMALL.day[(SMALL.status == 1) & (SMALL.day <= 12)])[9:]
    grid, table = np.unique(days), fit.supremum_tests(until=12, rng=0)
    normal = np.random.default_rng(1).standard_normal((10_000, 50))
    for j, name in (1, "x1"), (2, "x2"):
        influence = jackknife[0][:, 2 * grid - 1, j]
        paths = np.vstack((literal(SMALL.w.values)[0][2 * grid - 1, j], normal @ influence))
        zero = paths / np.linalg.norm(influence, axis=0)
        for key, values in ("zero", zero), ("constant", paths - paths[:, -1:] * grid / grid[-1]):
            observed, *drawn = np.abs(values).max(axis=1)
            assert table.loc[name, key] == pytest.approx(observed)
            share = np.mean(drawn >= observed)
            assert table.loc[name, f"pvalue_{key}"] == pytest.approx(share, abs=0.025)


def test_model_based_errors_are_the_squares_of_the_events_parts():
    fit, events = fitted(), SMALL.index[(SMALL.status == 1) & (SMALL.day <= 20)]
    # The estimates are linear in the events.
    alone = [literal(1.0, SMALL.assign(status=1 * (SMALL.index == i))) for i in events]
    theta, gamma, test = (np.array([one[j] for one in alone]) for j in range(3))
    assert_allclose(effects(fit)[1], np.linalg.norm(theta, axis=0)[[5, 14, 31], :3])
    assert fit.bse["x3"] == pytest.approx(np.linalg.norm(gamma))
    assert_allclose(fit.effect_test().cov, (test.T @ test)[1:, 1:])
    found = fit.predict_cumulative_hazard({"x1": [2], "x2": 1, "x3": 3}, [16], given=7.5)
    assert_allclose(found["se"], np.linalg.norm((theta[:, 31] - theta[:, 14]) @ [1, 2, 1, 3]))
    assert_allclose(fit.residuals() @ SMALL[["f", "x1", "x2", "x3"]], 0, atol=1e-9)


@both
def test_counts_units_and_episodes(cov_type):
    twice = fitted(data=pd.concat([SMALL] * 2), cov_type=cov_type)
    assert_allclose(effects(fitted(freq_weights="f", cov_type=cov_type)), effects(twice))
    plain = fitted(cov_type=cov_type)
    odd = SMALL.assign(x1=SMALL.x1 * 1e12, x2=SMALL.x2 + 1e7, x3=SMALL.x3 * 1e-12)
    other = fitted(data=odd, cov_type=cov_type)
    assert_allclose(effects(other)[..., 1:] * [1e12, 1], effects(plain)[..., 1:])
    assert_allclose(
        other.predict_survival(odd[:2], TIMES), plain.predict_survival(SMALL[:2], TIMES)
    )
    d = SMALL.assign(id=SMALL.index)
    cut = (d.start + d.day) / 2
    split = pd.concat([d.assign(day=cut, status=0), d.assign(start=cut)])
    assert_allclose(effects(fitted(data=split, id="id", cov_type=cov_type)), effects(plain))


def test_far_values():
    idle = SMALL[:1].assign(start=0, day=0.5, status=0, x1=1e8)
    found = fitted("x1 + x2", pd.concat([SMALL, idle]), "robust")
    assert_allclose(effects(found), effects(fitted("x1 + x2", cov_type="robust")))
    late = pd.concat([SMALL, idle.assign(start=17, day=19)])
    assert_allclose(effects(fitted("x1 + x2", late)), effects(fitted("x1 + x2")))
    with pytest.raises(DataError, match="far value"):
        fitted("x1 + x2", late, "robust")


def test_groups_are_nelson_aalen_until_one_is_exhausted():
    g = pd.Categorical(list("aaabbbacca"), list("abcd"))
    d = {"t": [1, 2, 6, 2, 3, 4, 7, 5, 5, 8], "e": [1, 1, 1, 1, 0, 1, 1, 0, 0, 0], "g": g}
    fit = sf.aalen("Surv(t, e) ~ g", d).fit()
    found = fit.predict_cumulative_hazard({"g": list("abc")}, [4, 4.5])["cumulative_hazard"]
    assert_allclose(found, [1 / 5 + 1 / 4, np.nan, 1 / 3 + 1, np.nan, 0, np.nan], atol=1e-12)
    assert fit.last_time == 4 and "2 later events" in " ".join(str(fit.summary()).split())


def test_singular_risk_sets_are_reported():
    lung = sf.datasets.load("lung")
    with pytest.warns(ConvergenceWarning, match=r"ends at time 118.*C\(ph.ecog\)\[T.3"):
        sf.aalen("Surv(time, status == 2) ~ C(ph.ecog)", lung).fit()
    fit = sf.aalen("Surv(start, stop, event) ~ transplant", sf.datasets.load("heart")).fit()
    with pytest.warns(InferenceWarning, match="Pass given=1"):
        fit.predict_survival({"transplant": [0]}, [100])
    assert 0 < fit.predict_survival({"transplant": [0]}, [100], given=1)["survival"][0] < 1


@pytest.mark.parametrize(
    ("rhs", "error", "message"),
    [
        ("x1 + I(2 * x1)", DataError, "At no event time"),
        ("x1 + f", DataError, "effect of 'f'"),
        ("x1 + const(I(2 * x1))", DataError, "aliased"),
        ("const(x1) + const(I(2 * x1))", DataError, "aliased"),
        ("const(f)", DataError, "aliased"),
        ("x1 + const(x1)", FormulaError, "both inside and outside"),
        ("const(x1 + x2)", FormulaError, "takes one column"),
        ("np.exp(const(x1))", FormulaError, "cannot stand inside"),
        ("x1 + tt(x2, np.log)", FormulaError, "cannot use tt"),
        ("x1 + const(pspline(x3))", FormulaError, "cannot use pspline"),
        ("x1 - 1", FormulaError, "always has an intercept"),
        ("x1 + strata(x2)", FormulaError, "cannot use strata"),
        ("x1 + frailty(g)", FormulaError, "cannot use a frailty"),
    ],
)
def test_refusals(rhs, error, message):
    with pytest.raises(error, match=message):
        fitted(rhs)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_constant_factors_and_interactions(engine):
    fit = fitted("const(C(x2)) + x1 + const(x3):x1", engine=engine)
    expected = fitted("const(x2) + x1 + const(I(x3 * x1))")
    assert_allclose(fit.params, expected.params)
    assert_allclose(effects(fit), effects(expected))


@both
def test_nonlinearity_is_the_test_of_the_square(cov_type):
    square = fitted("x2 + const(x3) + const(I(x3**2))", cov_type=cov_type)
    test = fitted("x2 + const(poly(x3, 2))", cov_type=cov_type).nonlinearity_test("x3")
    expected = square.tvalues.iloc[-1] ** 2, 1, square.pvalues.iloc[-1]
    assert_allclose([test.statistic, test.df, test.pvalue], expected)
    with pytest.raises(ArgumentError, match="Put it in const"):
        fitted("ns(x3, df=2)").nonlinearity_test("x3")


def test_const_in_another_model_points_here():
    with pytest.raises(FormulaError, match="belongs to aalen"):
        sf.coxph("Surv(time, status) ~ const(x1)", SMALL)


def test_plots_bootstrap_and_saving():
    fit = fitted()
    assert [ax.get_title() for ax in fit.plot()] == ["Intercept", "x1", "x2"]
    assert fit.plot("x2", until=16).lines[0].get_ydata()[-1] == pytest.approx(effects(fit)[0, 2, 2])
    assert len(fit.plot_survival(SMALL[:2]).lines) == 2
    assert fit.bootstrap(lambda f: f.params, 5, rng=0).bse["x3"] > 0
    for remove in (False, True):
        fit.save(file := io.BytesIO(), remove_data=remove)
        again = sf.load(io.BytesIO(file.getvalue()))
        assert str(again.summary()) == str(fit.summary())
        assert again.predict_survival(SMALL[:2]).equals(fit.predict_survival(SMALL[:2]))
    robust = fitted(cov_type="robust")
    robust.remove_data()
    with pytest.warns(InferenceWarning, match="need the rows"):
        assert np.isnan(effects(robust)[1]).all()


@pytest.mark.parametrize("method", ["wald_test_terms", "t_test_pairwise"])
def test_tests_by_term_point_elsewhere(method):
    fit = sf.aalen("Surv(day, status) ~ x1 + const(x2)", DATA).fit(max_time=5)
    with pytest.raises(sf.errors.ArgumentError, match="effect_test"):
        getattr(fit, method)()
