"""Lazy frames give the in-memory results, and resampling gives the same answers on Dask."""

import dask.dataframe as dd
import duckdb
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client

import survform as sf
from survform.errors import DataError, FormulaError

READERS = {"polars": pl.scan_parquet, "duckdb": duckdb.read_parquet, "dask": dd.read_parquet}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with Client(processes=False, **options) as opened:
        yield opened


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(0), 4000
    data = pd.DataFrame(
        {
            "days": rng.integers(1, 30, n).astype(float),
            "cause": rng.integers(3, size=n),
            "arm": rng.choice(["a", "b"], n),
            "stage": rng.integers(2, size=n),
            "count": rng.integers(1, 3, n),
            "x": rng.normal(size=n),
        }
    )
    data.loc[:9, "days"] = np.nan
    data.loc[5:19, "arm"] = None
    return data


@pytest.fixture(params=READERS)
def lazy(request, frame, client, tmp_path):
    frame.to_parquet(path := str(tmp_path / "data.parquet"), row_group_size=1000)
    return READERS[request.param](path)


@pytest.mark.parametrize(
    ("model", "left", "options"),
    [
        (sf.kaplan_meier, "Surv(days, cause > 0)", {}),
        (sf.kaplan_meier, "Surv(days, cause == 1)", {"weights": "count", "subset": "days > 2"}),
        (sf.life_table, "Surv(days, cause > 0)", {"width": 7, "freq_weights": "count"}),
        (sf.cumulative_incidence, "Surv(days, cause)", {}),
    ],
)
def test_counts_give_the_in_memory_results(lazy, frame, model, left, options):
    ours, expected = (
        model(f"{left} ~ arm + strata(stage)", d, **options).fit() for d in (lazy, frame)
    )
    pd.testing.assert_frame_equal(ours.table, expected.table, rtol=1e-10)
    assert ours.logrank().statistic == pytest.approx(expected.logrank().statistic, rel=1e-10)
    assert str(ours.summary()) == str(expected.summary())
    assert len(ours.model._design) <= 30 * 3 * 2 * 2 * 2


def test_what_needs_rows_collects_them(lazy, frame):
    cox = [sf.coxph("Surv(days, cause == 1) ~ x + arm", d).fit() for d in (lazy, frame)]
    pd.testing.assert_frame_equal(cox[0].summary_frame(), cox[1].summary_frame())
    formula = "Surv(days, cause > 0) ~ I(days > days.median())"
    curves = [sf.kaplan_meier(formula, d).fit().table for d in (lazy, frame)]
    pd.testing.assert_frame_equal(*curves)


def test_bad_values_are_counted(lazy, frame):
    with pytest.raises(DataError, match=f"negative in {(frame['days'] < 3).sum()} of the lazy"):
        sf.kaplan_meier("Surv(days - 3, cause > 0) ~ 1", lazy)
    with pytest.raises(FormulaError, match="'age' is not a column"):
        sf.kaplan_meier("Surv(days, cause > 0) ~ age", lazy)


def test_resampling_on_dask(client):
    km = sf.kaplan_meier("Surv(time, event) ~ group", sf.simulate.trial(60, rng=1)).fit()

    def answers():
        study = sf.simulate.study(
            lambda rng: sf.simulate.trial(30, rng=rng), lambda data: data["time"].mean(), 10, rng=3
        )
        bootstrap = km.bootstrap(lambda fit: fit.rmst(1), 10, rng=2)
        return [
            *study.draws["estimate"],
            *bootstrap.bse,
            km.logrank(n_permutations=20, rng=1).pvalue,
        ]

    expected = answers()
    with joblib.parallel_config(backend="dask"):
        assert answers() == expected
