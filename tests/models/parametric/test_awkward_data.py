"""Far values, aliasing, runaway parameters, units and episodes, in every kind of law."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survform as sf
from benchmarks import parametric_convergence
from survform.errors import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    FormulaError,
    InferenceWarning,
)


def cohort(n=300, cured=0.0, end=12.0):
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=n), np.array(list("abc"))[np.arange(n) % 3]
    t = 2 * (rng.exponential(size=n) * np.exp(-0.5 * x)) ** (1 / 1.4)
    t[rng.random(n) < cured] = np.inf
    limit = rng.uniform(end / 4, end, n)
    t, e = np.minimum(t, limit), t < limit
    times = {"t": t, "e": e, "left": t * 0.8**e, "right": np.where(e, t * 1.1, np.inf)}
    return pd.DataFrame(times | {"x": x, "g": g, "z": rng.normal(size=n)})


DATA, PLATEAU = cohort(), cohort(cured=0.3, end=30)
NEW = pd.DataFrame({"x": [0.5, -1.0], "g": ["a", "c"], "z": [0.0, 1.0]})
INTERVAL = "Surv(left, right, type='interval')"
LAWS = {
    "gompertz": (sf.parametric, {"dist": "gompertz"}),
    "piecewise": (sf.parametric, {"dist": "piecewise", "breaks": [1, 2]}),
    "spline": (sf.parametric, {"dist": "spline", "knots": [1.5]}),
    "cure": (sf.parametric, {"cure": "z"}),
    "gengamma": (sf.aft, {"dist": "gengamma"}),
    "gaussian": (sf.aft, {"dist": "gaussian", "ancillary": "z"}),
}
laws = pytest.mark.parametrize("name", LAWS)


def data_for(name):
    return PLATEAU if name == "cure" else DATA


def fitted(name, data, formula="Surv(t, e) ~ x", **options):
    return LAWS[name][0](formula, data, **LAWS[name][1], **options).fit()


def assert_same(fit, other, new=NEW):
    kept = other.params.index
    assert_allclose([fit.params[kept], fit.bse[kept]], [other.params, other.bse], 1e-6, 1e-8)
    curves = (one.predict_survival(new, [1, 3]) for one in (fit, other))
    pd.testing.assert_frame_equal(*curves, rtol=1e-6)


@laws
def test_episodes_change_nothing(name):
    data = data_for(name)
    split = sf.split_episodes(data, "t", "e", cuts=[0.7, 2, 3])
    assert_same(fitted(name, split, "Surv(start, t, e) ~ x"), fitted(name, data))


@laws
def test_a_far_value_that_the_fit_explains(name):
    """One row is sure to outlive its censoring, and one to fail before its first visit."""
    data = data_for(name)
    far = data[:2].assign(x=[-1e6, 1e6], left=[1.0, np.nan], right=[np.inf, 1.0])
    both = pd.concat([data, far[:1] if name in ("cure", "spline") else far])
    assert_same(*(fitted(name, rows, f"{INTERVAL} ~ x") for rows in (both, data)))


@laws
def test_an_aliased_column(name):
    data = data_for(name).assign(u=lambda d: 2 * d.x + 1)
    with pytest.warns(ConvergenceWarning, match="'u': aliased"):
        fit = fitted(name, data, "Surv(t, e) ~ x + u")
    assert_same(fit, fitted(name, data), NEW.assign(u=2 * NEW.x + 1))
    for predict in (fit.predict, lambda new: fit.predict_survival(new, [1])["survival"]):
        with pytest.warns(InferenceWarning, match="not estimable"):
            assert predict(NEW.assign(u=[2, 0])).isna().tolist() == [False, True]


@laws
@pytest.mark.filterwarnings("ignore:The follow-up is too short")
def test_a_level_with_no_event_runs_away_alone(name):
    data = data_for(name).assign(e=lambda d: d.e & (d.g != "c"), c=lambda d: 1.0 * (d.g == "c"))
    with pytest.warns(ConvergenceWarning, match="^'c': the estimate is infinite"):
        fit = fitted(name, data, "Surv(t, e) ~ x + c")
    rest = fitted(name, data[data.c == 0])
    assert not fit.converged
    assert_allclose([fit.params["x"], fit.bse["x"]], [rest.params["x"], rest.bse["x"]], 1e-5)


@laws
def test_a_saved_fit_predicts_without_its_rows(name):
    fit, file = fitted(name, data_for(name), "Surv(t, e) ~ x + strata(g)"), io.BytesIO()
    fit.save(file, remove_data=True)
    opened = sf.load(io.BytesIO(file.getvalue()))
    assert_same(opened, fit)
    assert str(opened.summary()) == str(fit.summary())
    assert fit.predict_quantile(NEW.assign(x=[np.nan, 0]), 0.2).time.isna().tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize("name", ["gompertz", "piecewise"])
def test_strata_have_baselines_of_their_own(name):
    fit = fitted(name, DATA, "Surv(t, e) ~ strata(g)")
    apart = {g: fitted(name, rows, "Surv(t, e) ~ 1") for g, rows in DATA.groupby("g")}
    assert_allclose(fit.llf, sum(one.llf for one in apart.values()))
    assert_allclose(fit.predict_hazard(NEW[1:], 2).se, apart["c"].predict_hazard(NEW[1:], 2).se)
    total = sum(one.duration_test().statistic for one in apart.values())
    assert_allclose(fit.duration_test().statistic, total, 1e-6)


def test_a_further_formula_is_aliased_on_its_own():
    data = PLATEAU.assign(u=3 - PLATEAU.z)
    with pytest.warns(ConvergenceWarning, match="'cure:u': aliased"):
        fit = sf.parametric("Surv(t, e) ~ x", data, cure="z + u").fit()
    assert_same(fit, fitted("cure", data), NEW.assign(u=3 - NEW.z))
    with pytest.warns(InferenceWarning, match="not estimable"):
        assert fit.predict_cure({"z": [1, 1], "u": [2, 0]}).cured.isna().tolist() == [False, True]
    assert fit.ratios().params.index.tolist() == ["x"]


def test_pieces_with_no_exposure_or_no_event():
    late = DATA[DATA.t > 0.5].assign(start=0.5)
    model = sf.parametric("Surv(start, t, e) ~ x", late, dist="piecewise", breaks=[0.5, 1, 2, 99])
    with pytest.warns(ConvergenceWarning, match=r"'log_rate\[0-0.5\]', 'log_rate\[99-inf\]'"):
        fit = model.fit()
    plain = fitted("piecewise", late, "Surv(start, t, e) ~ x")
    assert_allclose(fit.params.dropna(), plain.params)
    assert_allclose(fit.duration_test().statistic, plain.duration_test().statistic)
    with pytest.warns(InferenceWarning, match="not estimable"):
        found = fit.predict_survival(NEW, [3, 100], given=[0.5, 0.4]).survival
    assert found.isna().tolist() == [False, True, True, True]
    with pytest.warns(ConvergenceWarning, match=r"^'log_rate\[1-2\]': the estimate is infinite"):
        fitted("piecewise", DATA.assign(e=DATA.e & ~DATA.t.between(1, 2)))


def test_an_event_at_a_break_belongs_to_the_piece_that_ends_there():
    data = {"t": [0.1 + 0.2, 0.2, 1.3]}
    fit = sf.parametric("Surv(t) ~ 1", data, dist="piecewise", breaks=[0.3]).fit()
    assert_allclose(fit.natural_parameters()["estimate"], [2 / 0.8, 1 / 1.0])


def test_a_gompertz_hazard_in_calendar_time():
    data = cohort(cured=0.5)
    fit = fitted("gompertz", data.assign(a=2000, b=2000 + data.t), "Surv(a, b, e) ~ x")
    plain = fitted("gompertz", data)
    assert plain.shape < 0
    assert_allclose([fit.params[1:], fit.bse[1:]], [plain.params[1:], plain.bse[1:]], 1e-6)
    late = fit.predict_survival(NEW, [2003], given=2000)[["survival", "se"]]
    assert_allclose(late, plain.predict_survival(NEW, [3])[["survival", "se"]], 1e-6)


@pytest.mark.parametrize("dist", ["weibull", "gengamma", "gaussian"])
def test_very_narrow_intervals_are_exact_times(dist):
    data = DATA.assign(left=DATA.t * (1 - 2e-9 * DATA.e), right=DATA.t.where(DATA.e))
    assert_same(*(sf.aft(f"{y} ~ x", data, dist=dist).fit() for y in (INTERVAL, "Surv(t, e)")))


def test_knots_count_frequency_weights():
    counts = np.arange(len(DATA)) % 4 + 1
    weighted = sf.parametric("Surv(t, e) ~ x", DATA, dist="spline", freq_weights=counts).fit()
    repeated = sf.parametric("Surv(t, e) ~ x", DATA.loc[DATA.index.repeat(counts)], dist="spline")
    assert_same(weighted, repeated.fit())


@pytest.mark.parametrize("name", parametric_convergence.LAWS)
def test_hard_cases_need_no_starting_values(name):
    seed = list(parametric_convergence.LAWS).index(name)
    assert parametric_convergence.verdict(name, seed) == "right"


@pytest.mark.parametrize(("function", "dist"), [(sf.parametric, "weibull"), (sf.aft, "gamma")])
def test_a_shape_that_runs_away_says_so(function, dist):
    with pytest.warns(ConvergenceWarning, match="log_shape"):
        assert not function("Surv(t) ~ 1", {"t": [5.0] * 6}, dist=dist).fit().converged


@pytest.mark.parametrize("seed", [1, 24])
def test_a_generalised_gamma_with_no_finite_q_says_so(seed):
    formula, data, _ = parametric_convergence.case(seed)
    with pytest.warns(ConvergenceWarning, match="'Q': the (estimate is infinite|data give no)"):
        assert not sf.aft(formula, data, dist="gengamma").fit().converged


def test_a_negative_spline_hazard_says_so():
    t = np.concatenate((np.linspace(1, 1.2, 40), np.linspace(30, 36, 40)))
    with pytest.warns(InferenceWarning, match="hazard is negative"):
        fit = sf.parametric("Surv(t) ~ 1", {"t": t}, dist="spline", df=4).fit()
    times = np.geomspace(1, 36, 200)
    now, later = (fit.predict_survival({"any": [0]}, times * k).survival for k in (1, 1 + 1e-7))
    rising, missing = later > now, fit.predict_hazard({"any": [0]}, times).hazard.isna()
    assert rising.any() and (rising == missing)[now.between(1e-6, 1 - 1e-6)].all()
    assert "hazard is negative" in str(fit.summary())


def test_a_follow_up_too_short_for_a_cure_says_so():
    with pytest.warns(InferenceWarning, match="follow-up is too short"):
        sf.parametric("Surv(t, e) ~ x", cohort(2000, cured=0.3, end=2.5), cure="1").fit()


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (sf.parametric, {"dist": "lognormal"}, ArgumentError, "Use aft"),
        (sf.parametric, {"df": 3}, ArgumentError, "only with dist='spline'"),
        (sf.parametric, {"dist": "piecewise"}, ArgumentError, "needs breaks"),
        (sf.parametric, {"dist": "piecewise", "breaks": [0, 1]}, ArgumentError, "inner times"),
        (sf.parametric, {"dist": "piecewise", "breaks": [2, 1]}, ArgumentError, "rising order"),
        (sf.parametric, {"dist": "spline", "knots": [99]}, ArgumentError, "not their logs"),
        (sf.parametric, {"dist": "spline", "knots": [1], "df": 2}, ArgumentError, "not both"),
        (sf.parametric, {"cure": True}, FormulaError, "right-side formula"),
        (sf.parametric, {"background": "x"}, DataError, "rate is negative"),
        (sf.aft, {"dist": "gamma", "scale": 1}, ArgumentError, "no scale"),
        (sf.aft, {"dist": "exponential", "ancillary": "z"}, ArgumentError, "no scale"),
        (sf.aft, {"scale": 1, "ancillary": "z"}, ArgumentError, "cannot also vary"),
        (sf.aft, {"scale": 0}, ArgumentError, "scale must be"),
    ],
)
def test_refusals(function, options, error, message):
    with pytest.raises(error, match=message):
        function("Surv(t, e) ~ x", DATA, **options)


def test_piecewise_quantiles_do_not_depend_on_a_large_offset():
    data = sf.datasets.load("lung")
    formula = "Surv(time, status == 2) ~ sex + offset(shift)"
    found = []
    for shift in (0.0, 800.0, -800.0):
        fit = sf.parametric(formula, data.assign(shift=shift), dist="piecewise", breaks=[200]).fit()
        found.append(fit.predict_quantile({"sex": [1, 2], "shift": shift}, [0.2, 0.6]))
    assert np.isfinite(found[0].to_numpy(float)).all()
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-6)


@pytest.mark.parametrize("rows, noted", [(80, True), (228, False)])
def test_a_small_generalised_gamma_says_that_its_maximum_is_local(rows, noted):
    lung = sf.datasets.load("lung")[:rows]
    fit = sf.aft("Surv(time, status == 2) ~ sex", lung, dist="gengamma").fit()
    assert ("only a local" in " ".join(str(fit.summary()).split())) == noted
