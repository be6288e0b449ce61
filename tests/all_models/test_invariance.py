"""Changes to the data that must change no result."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from every_model import (
    FRAILTIES,
    NEW,
    TIMES,
    assert_same,
    continuous,
    each,
    every,
    numbers,
    predicted,
    regressions,
    sample,
    varied,
)
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import survform as sf

quick = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=7,
    phases=[Phase.explicit, Phase.generate],
)
seeds = st.integers(0, 2**32 - 1)
strata = st.booleans()


@cache
def unchanged(model, seed, rhs):
    return numbers(model.fit(varied(model, seed), rhs))


def rescaled(model, unit):
    return replace(model, options={"width": 2 * unit}) if "width" in model.options else model


@every
@quick
@given(seeds, strata)
def test_shuffling_rows(model, seed, strata):
    data, rhs = varied(model, seed), model.rhs + model.strata * strata
    shuffled = model.fit(data.sample(frac=1, random_state=seed), rhs)
    assert_same(shuffled, unchanged(model, seed, rhs))


@every
@quick
@given(seeds, st.permutations(["z", "<b>", "é 1"]))
def test_renaming_levels(model, seed, labels):
    def renamed(frame):
        codes = frame["g"].map({"a": 0, "b": 1, "c": 2})
        return frame.assign(g=pd.Categorical.from_codes(codes, labels))

    data = varied(model, seed)
    expected = unchanged(model, seed, model.rhs)
    assert_same(numbers(model.fit(renamed(data)), renamed(NEW)), expected)
    names = {"g": dict(zip("abc", labels, strict=True))}
    resorted = numbers(model.fit(data.replace(names)), NEW.replace(names))
    for name in expected.keys() - {"params", "cov"}:
        ordered = [np.sort(found[name], axis=None) for found in (resorted, expected)]
        np.testing.assert_allclose(*ordered, rtol=1e-6, atol=1e-8, err_msg=name)


@continuous
@quick
@given(seeds, strata, st.floats(1e-3, 1e3))
@example(0, False, 1e-9)
@example(0, False, 1e9)
@example(0, False, 1 / 365.25)
def test_changing_the_time_unit(model, seed, strata, unit):
    data, rhs = varied(model, seed), model.rhs + model.strata * strata
    fit = rescaled(model, unit).fit(data.assign(**{c: data[c] * unit for c in TIMES}), rhs)
    assert_same(numbers(fit, unit=unit), unchanged(model, seed, rhs))


@regressions
@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_changing_the_unit_of_a_covariate(model, scale, shift):
    data, new = (frame.assign(x=frame["x"] * scale + shift) for frame in (sample(), NEW))
    fit, usual = model.fit(data), model.fit(sample())
    pd.testing.assert_frame_equal(predicted(fit, new), predicted(usual), rtol=1e-6)
    effects = ~fit.params.index.str.contains("Intercept|period")
    np.testing.assert_allclose(fit.tvalues[effects], usual.tvalues[effects], rtol=1e-6)


@each(lambda model: model.entry)
@quick
@given(seeds, strata, st.lists(st.sampled_from([0.2, 1, 2, 3.3, 6]), min_size=1), st.booleans())
def test_splitting_into_episodes(model, seed, strata, cuts, clustered):
    data, rhs = (
        varied(model, seed),
        model.rhs + model.strata * strata + " + cluster(id)" * clustered,
    )
    options = {}
    if "t2" in model.outcome:
        # The pooled covariance, which is the default for whole rows, cannot use episodes.
        options = dict.fromkeys(["logrank", "score_test"], {"cov": "robust"})
        second = data.assign(t=data["t2"], e=data["e2"])
        data = pd.concat([data.assign(kind="first"), second.assign(kind="second")])
        rhs = f"{model.rhs}{model.strata * strata} + endpoint(kind) + cluster(id)"
        model = replace(model, outcome="Surv({t}, {e})")
    if model.name == "life_table":
        options = {"only": ()}  # With entries its log-rank test takes the times ungrouped.
    if model.name == "fine_gray" and not clustered:
        model = replace(model, options={"id": "id"})
    status = "cause" if "cause" in model.outcome else "e"
    episodes = sf.split_episodes(data, "t", status, cuts=cuts)
    split = numbers(model.fit(episodes, rhs, {"t": "start, t"}), **options)
    whole = numbers(model.fit(data, rhs), **options)
    assert_same(split, {name: whole[name] for name in split})


@every
@quick
@given(seeds, strata)
def test_frequency_weights_are_repeated_rows(model, seed, strata):
    data, rhs = varied(model, seed), model.rhs + model.strata * strata
    data["n"] = np.random.default_rng(seed).integers(data["id"] < 6, 4)
    counted = model.fit(data, rhs, freq_weights="n")
    repeated = model.fit(data.loc[data.index.repeat(data["n"])], rhs)
    assert_same(counted, repeated)
    for name in ("nobs", "n_events", "llf", "bic"):
        if hasattr(repeated, name):
            np.testing.assert_allclose(getattr(counted, name), getattr(repeated, name), rtol=1e-8)


@regressions
@quick
@given(seeds, st.sampled_from(["x + g", "center(x)", "bs(x, df=3)", "scale(x) * s"]))
def test_a_row_predicted_alone(model, seed, rhs):
    fit = model.fit(varied(model, seed), rhs + model.strata * ("*" not in rhs))
    alone = pd.concat([predicted(fit, NEW[i : i + 1]) for i in range(3)], ignore_index=True)
    pd.testing.assert_frame_equal(alone, predicted(fit), rtol=1e-9)


@every
@quick
@given(seeds, st.sampled_from(["formulaic", "patsy"]))
def test_pickling(model, seed, engine):
    built = model.build(varied(model, seed), engine=engine)
    fit = built.fit(**model.fit_options)
    copy, expected = pickle.loads(pickle.dumps(fit)), numbers(fit)
    assert_same(copy, expected)
    assert_same(pickle.loads(pickle.dumps(built)).fit(**model.fit_options), expected)


@pytest.mark.parametrize("model", FRAILTIES, ids=lambda model: model.name)
def test_a_frailty_under_all_these_changes_at_once(model):
    rng, data = np.random.default_rng(0), sample(n=60)
    data["family"] = (data["t"] + rng.normal(0, 4, 60)).rank(method="first") // 6
    data["n"] = rng.integers(data["id"] < 6, 3)
    plain = model.fit(data.loc[data.index.repeat(data["n"])])
    unit = 1e9 if model.continuous else 1.0
    other = data.assign(
        t=data["t"] * unit, x=data["x"] + 1e6, family="é" + data["family"].astype(str)
    )
    other, names = other.sample(frac=1, random_state=0), None
    if model.entry:
        other, names = sf.split_episodes(other, "t", "e", cuts=[2 * unit]), {"t": "start, t"}
    changed = model.fit(other, None, names, freq_weights="n", id="id")
    changed = pickle.loads(pickle.dumps(changed))
    found = numbers(changed, NEW.assign(x=NEW["x"] + 1e6), unit, only=["lr_test"])
    assert_same(found, numbers(plain, only=["lr_test"]))
    assert plain.variance_components["variance"].item() > 0
    pd.testing.assert_frame_equal(changed.variance_components, plain.variance_components, rtol=1e-5)
