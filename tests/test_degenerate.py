"""Tiny and degenerate data give an answer that is possible, or one of survform's errors."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from every_model import every, with_outcomes
from matplotlib import pyplot

from survform.errors import SurvformError, SurvformWarning

NOT_CALLED = {"initialize", "load", "remove_data", "save"}


def tiny(rng):
    n = rng.integers(1, 9)

    def column(values):
        """Often constant, or with few of the values."""
        return rng.choice(rng.choice(values, rng.integers(1, 7)), n)

    times = [0.0, 1.0, 2.0, 2.5, 3.0, 5.0, 7.0][rng.integers(2) :]
    frame = {"t": column(times), "cause": column([0, 1, 1, 2]), "t2": column(times)}
    frame |= {"e2": column([0, 1, 1]), "x": column([-1.0, 0.0, 0.5, 2.0]), "w": column([1, 2, 3])}
    frame |= {"g": column(["a", "b", "c"]), "s": column(["u", "v"]), "id": column(range(8))}
    return with_outcomes(pd.DataFrame(frame))


def calls(fit, data, plots):
    """Each public method, with a plausible value for each argument that it requires."""
    required = {"times": [0, 1, 2.5, 9], "tau": 2, "landmark": 1, "cause": 1, "auxiliary": "x"}
    required |= {"newdata": data.head(2), "data": data, "by": "g", "term_name": "g"}
    required |= {"statistic": lambda again: again.n_events}
    if hasattr(fit, "params"):
        required["r_matrix"] = np.eye(len(fit.params))[:1]
    for name, _ in inspect.getmembers(type(fit), inspect.isfunction):
        if name[0] == "_" or name in NOT_CALLED or (name.startswith("plot") and not plots):
            continue
        parameters = inspect.signature(getattr(fit, name)).parameters
        given = {
            k: required[k]
            for k, p in parameters.items()
            if p.default is p.empty and p.kind is not p.VAR_KEYWORD
        }
        yield name, given | ({"n_resamples": 3, "rng": 0} if name == "bootstrap" else {})


def assert_possible(value):
    if hasattr(value, "pvalue"):
        assert not np.any((np.asarray(value.pvalue) < 0) | (np.asarray(value.pvalue) > 1))
    if hasattr(value, "summary"):
        assert str(value.summary())
    if isinstance(value, pd.DataFrame):
        for name in {"survival", "incidence"} & set(value):
            assert not ((value[name] < -1e-12) | (value[name] > 1 + 1e-12)).any()
            if "lower" in value:
                assert not (value["lower"] > value[name] + 1e-9).any()
                assert not (value["upper"] < value[name] - 1e-9).any()
        for name in {"se", "n_risk", "n_event", "hazard", "cumulative_hazard"} & set(value):
            assert not (value[name] < -1e-12).any()


@every
def test_every_method_answers_or_refuses(model):
    rng, answers = np.random.default_rng(0), 0
    sides = ["1", "g", "g + strata(s)", "x" if model.regression else "g + cluster(id)"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", SurvformWarning)
        for turn in range(12):
            data = tiny(rng)
            try:
                fit = model.fit(data, sides[turn % 4], freq_weights="w" if turn % 3 else None)
            except SurvformError:
                continue
            assert_possible(getattr(fit, "table", None))
            for name, arguments in calls(fit, data, plots=not answers):
                try:
                    value = getattr(fit, name)(**arguments)
                except SurvformError:
                    continue
                finally:
                    pyplot.close("all")
                assert_possible(value)
                answers += 1
    assert answers > 10


@every
@pytest.mark.parametrize("rows", [slice(0), slice(None)])
def test_no_usable_row_is_an_error(model, rows):
    data = tiny(np.random.default_rng(0)).assign(g=None)[rows]
    with pytest.raises(SurvformError, match="no rows|Every row"):
        model.fit(data)
