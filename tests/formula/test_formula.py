"""The formula language, its two engines, the kinds of frame and the size limits."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula
from every_model import (
    BY_NAME,
    NEW,
    assert_same,
    curves,
    each,
    every,
    numbers,
    predicted,
    regressions,
    sample,
    usual,
)
from numpy.testing import assert_allclose

import survform as sf
from survform import limits
from survform.errors import ArgumentError, DataError, FormulaError, LimitError, SurvformError

DATA = sample()
engines = pytest.mark.parametrize("engine", ["formulaic", "patsy"])


def halved(values):
    return values / 2


@each(lambda model: model.outcome == "Surv({t}, {e})")
@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(t, cause > 0)",
        "Surv(t, (cause == 1) | (cause == 2))",
        "Surv(t, ~(e == 0))",
        "Surv(time=t, event=e)",
        "Surv(t, word == 'a ~ b')",
        "Surv(t, word, censored='alive')",
        "Surv(t, e + 1, censored=1)",
        "Surv(halved(2 * t), e, type='right')",
    ],
)
def test_ways_to_write_right_censoring(model, outcome):
    data = DATA.assign(word=np.where(DATA["e"], "a ~ b", "alive"))
    fit = replace(model, outcome=outcome).fit(data, eval_env={"halved": halved})
    assert_same(fit, usual(model))


@each(lambda model: model.outcome == "Surv({t}, {e})")
def test_time_alone_means_no_censoring(model):
    assert_same(replace(model, outcome="Surv(t)").fit(DATA), model.fit(DATA.assign(e=1)))


@each(lambda model: model.intervals)
def test_ways_to_write_intervals(model):
    blank = DATA.replace({"left": {0: np.nan}, "right": {np.inf: np.nan}})
    synonym = replace(model, outcome=model.outcome.replace("interval", "interval2"))
    assert_same(synonym.fit(blank), usual(model))


@each(lambda model: model.intervals and "cause" not in model.outcome)
def test_left_censoring_is_an_interval_from_zero(model):
    fit = replace(model, outcome="Surv(t, e, type='left')").fit(DATA)
    assert_same(fit, model.fit(DATA.assign(left=DATA["t"] * DATA["e"], right=DATA["t"])))


def test_named_causes():
    data = DATA.assign(why=np.array(["alive", "cancer", "heart"])[DATA["cause"]])
    outcome = "Surv(t, why, censored='alive')"
    named = sf.cumulative_incidence(f"{outcome} ~ g", data).fit()
    assert_allclose(named.table["incidence"], BY_NAME["incidence"].fit(DATA).table["incidence"])
    named = sf.fine_gray(f"{outcome} ~ x + g", data, cause="heart").fit()
    assert_same(named, BY_NAME["fine_gray"].fit(DATA, cause=2))
    with pytest.raises(DataError, match="censored="):
        sf.cumulative_incidence("Surv(t, why) ~ g", data)


@each(lambda model: "t2" in model.outcome)
def test_long_endpoints_equal_wide_ones(model):
    second = DATA.assign(t=DATA["t2"], e=DATA["e2"], kind="t2")
    data = pd.concat([DATA.assign(kind="t"), second]).sample(frac=1, random_state=0)
    rhs = f"{model.rhs} + endpoint(kind) + cluster(id)"
    assert_same(replace(model, outcome="Surv(t, e)").fit(data, rhs), usual(model))


@each(lambda model: model.regression and model.name != "marginal_cox")
def test_an_offset_moves_its_coefficient(model):
    moved, usual = model.fit(DATA, "x + g + offset(0.5 * x)"), model.fit(DATA)
    assert_allclose(moved.params["x"], usual.params["x"] - 0.5, 1e-6)
    pd.testing.assert_frame_equal(predicted(moved), predicted(usual), rtol=1e-5)


@every
def test_copies_within_a_cluster_add_no_information(model):
    rhs, options = f"{model.rhs} + cluster(id)", {}
    if model.function in ("coxph", "marginal_cox"):
        options = {"ties": "breslow"}
    once, twice = (model.fit(data, rhs, **options) for data in (DATA, pd.concat([DATA, DATA])))
    if model.regression:
        assert_allclose(twice.bse, once.bse, 1e-6)
    else:
        assert_allclose(predicted(twice)["se"], predicted(once)["se"], 1e-6)


@every
def test_what_a_model_cannot_use_is_an_error(model):
    sides = ["g + endpoint(s)", "x:cluster(s)", "g + cluster(id) + cluster(s)", "g + strata()"]
    sides += ["g + offset(x)"] * (not model.regression or model.name == "marginal_cox")
    for rhs in sides:
        with pytest.raises(FormulaError, match="endpoint|strata|cluster|offset"):
            model.fit(DATA, rhs)
    outcomes = ["t", "Surv(t, e, kind=1)", "Surv(t, e, type='mid')", "Surv()"]
    outcomes += ["Surv(t, e)" if "t2" in model.outcome else "Surv(t, e) + Surv(t2, e2)"]
    if model.function in ("kaplan_meier", "life_table", "coxph", "fine_gray"):
        outcomes += ["Surv(left, right, type='interval')", "Surv(t, e, type='left')"]
    if model.function == "npmle":
        outcomes += ["Surv(t / 2, t, e)"]
    for outcome in outcomes:
        with pytest.raises(FormulaError):
            replace(model, outcome=outcome).fit(DATA)


def test_dotted_names_with_keywords():
    data = DATA.rename(columns={"t": "time.in.study", "s": "risk.class"})
    fit = sf.coxph("Surv(time.in.study, e) ~ x + strata(risk.class)", data).fit()
    assert_allclose(fit.params, sf.coxph("Surv(t, e) ~ x + strata(s)", DATA).fit().params)
    data = DATA.rename(columns={"t": "t.1", "s": "class", "x": "yield"})
    other = sf.coxph("Surv(t.1, e) ~ I(yield) + strata(class)", data, subset="t.1 > 0").fit()
    assert_allclose(other.params, fit.params)


@pytest.mark.parametrize(
    "text",
    [
        "x > 0 or id < 50",
        "not x > 0 and e == 1",
        "-1 < x < 1",
        "g in ['a', 'b'] and s not in ['u']",
    ],
)
def test_conditions_read_as_in_pandas(text):
    assert sf.kaplan_meier("Surv(t, e) ~ 1", DATA, subset=text).nobs == len(DATA.query(text))
    assert sf.kaplan_meier(f"Surv(t, {text}) ~ 1", DATA).fit().n_events == len(DATA.query(text))


def test_a_subset_holds_where_one_alternative_does():
    data = {"t": [1, 2, 3, 4], "a": [1, None, 0, None], "b": [None, 1, None, None]}
    for text, times in ("(a == 1) | (b == 1)", [1, 2]), ("a != 1", [3]), ("not a or b", [2, 3]):
        assert sf.kaplan_meier("Surv(t) ~ 1", data, subset=text).fit().table.time.tolist() == times


@regressions
@pytest.mark.parametrize(
    "rhs",
    [
        "x * s",
        "factor(g) + np.exp(x / 3) + I(x > 0)",
        "bs(x, df=3) + s",
        "C(g, Treatment('b')) + halved(x)",
        "C(g, Sum) + center(x)",
        "C(g, Poly) + x:s",
    ],
)
def test_engines_agree(model, rhs):
    one, other = (
        model.fit(DATA, rhs, engine=engine, eval_env={"halved": halved, "np": np})
        for engine in ("formulaic", "patsy")
    )
    assert_allclose(np.sort(one.params), np.sort(other.params), rtol=1e-6, atol=1e-8)
    pd.testing.assert_frame_equal(predicted(one), predicted(other), rtol=1e-6)
    terms = [fit.wald_test_terms().table.sort_index() for fit in (one, other)]
    pd.testing.assert_frame_equal(*terms, rtol=1e-6)


@engines
@pytest.mark.parametrize("option", ["formulaic", "patsy"])
def test_constraints_whatever_the_global_engine(engine, option, monkeypatch):
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", option)
    data = DATA.assign(**{"ph.ecog": DATA["id"] % 4, "z": DATA["t2"]})
    fit = sf.coxph("Surv(t, e) ~ C(g) + x * z + ph.ecog", data, engine=engine).fit()
    for name in ("C(g)[T.b]", "x:z", "ph.ecog", "x"):
        assert_allclose(fit.t_test(f"{name} = 0").pvalue, fit.pvalues[name])
    joint = fit.wald_test_terms().table.loc["C(g)", "statistic"]
    for text in ("C(g)[T.b] = C(g)[T.c] = 0", "C(g)[T.b] = 0, C(g)[T.c] = 0"):
        assert_allclose(fit.wald_test(text).statistic, joint)
    assert_allclose(fit.t_test("2 * x - x:z").effect, 2 * fit.params["x"] - fit.params["x:z"])
    for text in ("age = 0", "x * z = 0", "x = = 0", ""):
        with pytest.raises(SurvformError):
            fit.wald_test(text)


@regressions
@engines
def test_pairwise_contrasts_do_not_depend_on_the_coding(model, engine):
    usual = model.fit(DATA, "g")
    prefix = "t:" * (model.name == "marginal_cox")
    b, c = usual.params[[f"{prefix}g[T.b]", f"{prefix}g[T.c]"]]
    for term in ("g", "C(g, Sum)", "C(g, Helmert)", "C(g, Treatment('c'))"):
        pairs = model.fit(DATA, term, engine=engine).t_test_pairwise(prefix + term).result_frame
        assert_allclose(pairs["coef"], [b, c, c - b], rtol=1e-6, atol=1e-8)


@engines
def test_the_callers_functions_and_variables(engine):
    def shifted(values):
        return values + 3

    power, x = 2, "hidden by the column"  # noqa: F841
    fit = sf.coxph("Surv(t, e) ~ I(shifted(x) ** power)", DATA, engine=engine).fit()
    by_hand = sf.coxph("Surv(t, e) ~ z", DATA.assign(z=(DATA["x"] + 3) ** 2)).fit()
    assert_allclose(fit.params, by_hand.params)


@every
def test_subset(model):
    data = DATA.rename(index="p{}".format)
    mask = data["id"] < 70
    expected = numbers(model.fit(data[mask]))
    data.loc["p80", [model.time, "g"]] = -1, "outside"
    for subset in (mask, mask.to_numpy(), mask.tolist(), "id < 70", data.index[mask]):
        assert_same(model.fit(data, subset=subset), expected)
    for subset in (mask.to_numpy()[1:], "x", ["nobody"], "id < 0"):
        with pytest.raises(SurvformError):
            model.fit(data, subset=subset)


@every
def test_shared_arguments_are_checked(model):
    with pytest.raises(DataError, match="'g' is missing.*17"):
        model.fit(DATA.assign(g=DATA["g"].drop(17)), missing="raise")
    for options in ({"missing": "none"}, {"engine": "R"}, {"time_tol": -1}):
        with pytest.raises(ArgumentError, match=next(iter(options))):
            model.fit(DATA, **options)
    for options in ({"weights": "x"}, {"freq_weights": "t"}, {"weights": [1, 2]}):
        with pytest.raises(SurvformError):
            model.fit(DATA, **options)
    with pytest.raises((TypeError, ArgumentError), match="wieghts"):
        model.fit(DATA, wieghts="id")


@every
def test_every_kind_of_frame(model):
    data = DATA.assign(g=DATA["g"].drop(20))
    expected = numbers(model.fit(data))
    polars = pl.from_pandas(data)
    frames = [polars, polars.lazy(), pa.Table.from_pandas(data), data.to_dict("list")]
    frames += [
        polars.with_columns(pl.col("g").cast(kind))
        for kind in (pl.Categorical, pl.Enum(["a", "b", "c"]))
    ]
    for frame in frames:
        fit = model.fit(frame)
        assert (fit.nobs, fit.n_dropped) == (89, 1)
        assert_same(numbers(fit, pl.from_pandas(NEW)), expected)


WORDS = r"""
    Surv( strata( cluster( offset( endpoint( C( I( bs( np.log( factor( center( poly( ( ) ) )
    t e x g s id cause left right nothing ph.ecog risk.class ~ + + - * : / ** ^ | , , . = == >
    0 1 2 1.5 ` ' " [ ] { } % %in% \ é type= 'interval' censored= df=3 None True and not in
""".split()  # noqa: SIM905
VALID = [
    "Surv( t , e ) ~ x * g + strata( s ) + cluster( id )",
    "Surv( t / 2 , t , cause == 1 ) ~ C( g ) + bs( x , df=3 ) + offset( x )",
    "Surv( left , right , type= 'interval' ) ~ ( g + s ) ** 2 - 1",
    "Surv( t , cause , censored= 0 ) ~ g + I( x > 0 )",
    "Surv( t , e ) + Surv( t2 , e2 ) ~ g + np.log( t2 )",
]


def generated(rng):
    words = VALID[rng.integers(len(VALID))].split()
    if rng.random() < 0.3:
        words = words[: words.index("~") + 1] * rng.integers(2)
        return " ".join([*words, *rng.choice(WORDS, rng.integers(1, 7))])
    for _ in range(rng.integers(1, 3)):
        place = rng.integers(len(words))
        words[place : place + rng.integers(2)] = rng.choice(WORDS, rng.integers(2))
    return " ".join(words)


@engines
@pytest.mark.parametrize("function", ["coxph", "aft", "cumulative_incidence", "marginal_cox"])
def test_generated_text_gives_a_model_or_our_error(function, engine):
    rng, built = np.random.default_rng(0), 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", sf.errors.SurvformWarning)
        for _ in range(400):
            try:
                built += getattr(sf, function)(generated(rng), DATA, engine=engine).nobs > 0
            except SurvformError as error:
                assert str(error)
    assert built


@every
def test_size_limits_of_formulas(model):
    many = sample(n=3000).assign(name=lambda d: "p" + d["id"].astype(str))
    wide = DATA.assign(**{f"v{i}": DATA["id"] for i in range(30)})
    for data, rhs in [
        (many, "name"),
        (many, "C(id)"),
        (wide, " * ".join(f"v{i}" for i in range(30))),
        (wide, f"({' + '.join(f'v{i}' for i in range(30))}) ** 20"),
        (DATA, "(" * 500 + "g" + ")" * 500),
        (DATA, "I(" * 150 + "g" + ")" * 150),
        (DATA, "g + " * limits.FORMULA_LENGTH + "g"),
    ]:
        with pytest.raises(LimitError):
            model.build(data, rhs)


@engines
@pytest.mark.parametrize("rhs", ["C(a):C(b):C(c)", "C(a) * C(b) * x"])
def test_size_limit_of_the_matrix(engine, rhs):
    data = sample(n=1800).assign(**{name: np.arange(1800) // 2 for name in "abc"})
    with pytest.raises(LimitError):
        sf.coxph(f"Surv(t, e) ~ {rhs}", data, engine=engine)


@pytest.mark.parametrize("options", [{"width": 1e-12}, {"breaks": np.arange(limits.BINS + 5)}])
def test_size_limit_of_bins(options):
    with pytest.raises(LimitError):
        sf.life_table("Surv(t, e) ~ g", DATA, **options).fit()


@regressions
def test_size_limit_of_predictions(model):
    with pytest.raises(LimitError):
        predicted(model.fit(DATA), NEW.loc[[0] * 10_000], np.linspace(0, 10, 100_000))


@curves
def test_size_limit_of_estimates(model):
    with pytest.raises(LimitError):
        model.fit(DATA).at(np.linspace(0, 10, 100_000))


@pytest.mark.parametrize("side", ["x + g", "x * g"])
def test_terms_are_added_in_the_formulas_order_under_either_engine(side):
    first, second = (
        sf.coxph(f"Surv(t, e) ~ {side}", DATA, engine=engine).fit().lr_test_terms(sequential=True)
        for engine in ("formulaic", "patsy")
    )
    assert list(first.table.index[:2]) == ["x", "g"]
    pd.testing.assert_frame_equal(first.table, second.table)
