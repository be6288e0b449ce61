"""The routes that only large or hard problems take give the plain answers, in few steps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import survform as sf
from survform.models.transformation import estimators
from survform.numerics import concordance
from survform.numerics.arrays import stable_order, take_rows, weighted_gram
from survform.numerics.cox import chords
from survform.numerics.cox import data as cox_data
from survform.numerics.cox.risk_sets import RiskSets
from survform.numerics.elastic_net import BlockSolver
from survform.numerics.intervals import npmle
from survform.numerics.segments import Segments
from survform.numerics.transformation import cheng, likelihood


def cohort(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    true, limit = np.exp(rng.logistic(size=n) - data["a"] + data["b"]), rng.uniform(0, 9, n)
    data = data.assign(time=np.minimum(true, limit), event=true <= limit, w=rng.integers(1, 4, n))
    return data.assign(day=np.ceil(5 * data["time"]), entry=data["time"] * rng.uniform(0, 0.5, n))


@pytest.mark.filterwarnings("ignore::survform.errors.SurvformWarning")
@pytest.mark.parametrize(
    "formula, options",
    [
        ("Surv(time, event) ~ a + b", {}),
        ("Surv(day, event) ~ a + b + offset(c)", {"weights": "w"}),
        ("Surv(day, event) ~ a + I(2 * a) + b + strata(w)", {"freq_weights": "w"}),
        ("Surv(time, event) ~ a + offset(300 * (c > 2))", {}),
    ],
)
def test_a_sorted_copy_changes_nothing(monkeypatch, formula, options):
    data, found = cohort(300), []
    for sizes in range(0), range(10**9):
        monkeypatch.setattr(cox_data, "WORTH_SORTING", sizes)
        fit = sf.coxph(formula, data, **options).fit("robust")
        survival = fit.predict_survival(data[:2], [1, 3])[["survival", "se"]]
        found.append([fit.params, fit.bse, fit.llf, fit.residuals("martingale"), survival])
    for plain, by_exit in zip(*found, strict=True):
        assert_allclose(by_exit, plain, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("Surv(time, cause) ~ a + b", {}),
        ("Surv(day, cause) ~ a + b + strata(w)", {"weights": "w"}),
        ("Surv(day, cause) ~ a + b", {"censoring": "w"}),
    ],
)
def test_a_sorted_copy_changes_nothing_in_fine_gray(monkeypatch, formula, options):
    data, found = cohort(300), []
    data["cause"] = data["event"] * (1 + (data["c"] > 0.5))
    for sizes in range(0), range(10**9):
        monkeypatch.setattr(cox_data, "WORTH_SORTING", sizes)
        fit = sf.fine_gray(formula, data, cause=1, **options).fit()
        curve = fit.predict_incidence(data[:2], [1, 3])[["incidence", "se"]]
        found.append([fit.params, fit.cov_params(), fit.llf, curve])
    for plain, by_exit in zip(*found, strict=True):
        assert_allclose(by_exit, plain, rtol=1e-9, atol=1e-12)


def test_pairs_counted_in_parts_are_those_of_a_double_sum(monkeypatch):
    monkeypatch.setattr(concordance, "CACHE_CELLS", 16)
    rng = np.random.default_rng(0)
    (place, low, high), (rank, asked) = (
        rng.integers(50, size=(3, 400)),
        rng.integers(90, size=(2, 400)),
    )
    weight = rng.random(400)
    inside, sign = (low[:, None] <= place) & (place < high[:, None]), np.sign(rank - asked[:, None])
    expected = [(inside & (sign == side)) @ weight for side in (-1, 0, 1)]
    found = concordance._counts(place, rank, weight, 50, low, high, asked)
    assert_allclose(found, expected, atol=1e-12)


def test_npmle_with_its_rows_in_order(monkeypatch):
    data, found = cohort(300), []
    data["right"] = np.where(data["event"], data["time"], np.inf)
    for cells in 1 << 30, 0:
        monkeypatch.setattr(npmle, "CACHE_CELLS", cells)
        fit = sf.npmle("Surv(entry, right, type='interval') ~ 1", data, freq_weights="w").fit()
        found.append(fit.table[["survival", "se"]])
    assert_allclose(*found, atol=1e-8)


@pytest.mark.filterwarnings("ignore::survform.errors.SurvformWarning")
@pytest.mark.parametrize(
    "formula, options",
    [
        ("Surv(time, event) ~ a + b", {}),
        ("Surv(day, event) ~ a + b + offset(c)", {"weights": "w"}),
        ("Surv(day, event) ~ a + b", {"ties": "breslow"}),
        ("Surv(day, event) ~ a + I(2 * a) + b + strata(w)", {"freq_weights": "w"}),
        ("Surv(day, event) ~ a + offset(300 * (c > 2))", {}),
        ("Surv(day, event) ~ a + I(np.where(c > 2.5, 1e6, c))", {}),
    ],
)
def test_sums_in_any_order_and_longer_steps_change_nothing(monkeypatch, formula, options):
    data, found = cohort(300), []
    for large in False, True:
        monkeypatch.setattr(RiskSets, "are_few", lambda *_, large=large: large)
        monkeypatch.setattr(chords, "LARGE", 0 if large else np.inf)
        fit = sf.coxph(formula, data, **options).fit("robust")
        survival = fit.predict_survival(data[:2], [1, 3])[["survival", "se"]]
        found.append([fit.params, fit.bse, fit.llf, fit.residuals("score"), survival])
    for plain, fast in zip(*found, strict=True):
        assert_allclose(fast, plain, rtol=1e-7, atol=1e-9)


def test_longer_steps_save_an_information_matrix(monkeypatch):
    data, iterations = cohort(3000), []
    for cells in np.inf, 0:
        monkeypatch.setattr(chords, "LARGE", cells)
        iterations.append(sf.coxph("Surv(time, event) ~ a + b", data).fit().iterations)
    assert iterations[1] < iterations[0]


@pytest.mark.parametrize("size", [3, 300, 1 << 14, 1 << 20, 1 << 60])
def test_stable_order(size):
    codes = np.random.default_rng(0).integers(size, size=35_000).repeat(2)[::-1]
    assert (stable_order(codes, np.int64(size)) == np.argsort(codes, kind="stable")).all()


@pytest.mark.parametrize("columns", [3, 4])
def test_running_sums_of_a_long_matrix(columns):
    values = np.random.default_rng(0).normal(size=(50_000, columns))
    segments = Segments.of_sizes(np.array([10, 0, 49_990]))
    assert (segments.cumsum(values)[10:] == values[10:].cumsum(axis=0)).all()
    assert (segments.tailsum(values)[:9:-1] == values[:9:-1].cumsum(axis=0)).all()


def test_rows_of_a_large_matrix():
    values, rows = np.arange(5 << 18).reshape(-1, 5), np.arange(-9000, 1 << 18, 37, dtype=np.int32)
    assert (take_rows(values, rows) == values[rows]).all()
    with pytest.raises(IndexError):
        take_rows(values, rows + 40)


@pytest.mark.parametrize("least", [0.0, -1.0])
def test_gram_with_weights_of_either_sign(least):
    x, weight = np.random.default_rng(0).normal(size=(20_000, 3)), np.linspace(least, 2, 20_000)
    assert_allclose(weighted_gram(x, weight), np.einsum("i,ij,ik->jk", weight, x, x), rtol=1e-10)


@pytest.mark.parametrize("columns, factorings", [(1, 1), (200, 2)])
def test_a_factor_is_reused_only_while_it_serves(monkeypatch, columns, factorings):
    rng, solve, calls = np.random.default_rng(0), BlockSolver(), []
    factor = linalg.cho_factor
    monkeypatch.setattr(linalg, "cho_factor", lambda *a, **k: calls.append(1) or factor(*a, **k))
    x, more = rng.normal(size=(600, 200)), 9 * rng.normal(size=(columns, 200))
    active, right = np.arange(200) % 9 > 0, rng.normal(size=177)
    for matrix in x.T @ x, x.T @ x + more.T @ more:
        expected = np.linalg.solve(matrix[np.ix_(active, active)], right)
        assert_allclose(solve(matrix, active, right), expected, atol=1e-10)
    assert len(calls) == factorings


def counted(monkeypatch, kind):
    calls, start = [], kind.__init__
    monkeypatch.setattr(kind, "__init__", lambda *parts: calls.append(1) or start(*parts))
    return calls


def test_proportional_odds_with_late_entry_takes_few_steps(monkeypatch):
    calls = counted(monkeypatch, likelihood.RightPoint)
    fit = sf.transformation("Surv(entry, time, event) ~ a + b", cohort(30_000), dist="po").fit()
    assert fit.converged and len(calls) < 20


@pytest.mark.parametrize("dist", ["po", "normal"])
def test_both_parameters_of_the_baseline_give_one_fit(monkeypatch, dist):
    formula, found = "Surv(entry, time, event) ~ a + b + strata(w)", []
    for least in 0, 10**9:
        monkeypatch.setattr(estimators, "MANY_NODES", least)
        fit = sf.transformation(formula, cohort(2000), dist=dist).fit()
        curve = fit.predict_survival(cohort(2), [1, 3])["survival"]
        found.append([fit.llf, *fit.params, *fit.bse, *curve])
    assert_allclose(*found, rtol=1e-6)


def test_cheng_gives_up_promptly_on_separated_rows(monkeypatch):
    calls, time = counted(monkeypatch, cheng.ChengPoint), np.arange(1.0, 61)
    model = sf.transformation("Surv(t, e) ~ x", {"t": time, "e": time > 0, "x": -time})
    with pytest.warns(sf.errors.ConvergenceWarning, match="separation"):
        assert not model.fit(method="cheng").converged
    assert len(calls) < 40
