"""Frames as the readers give them: the clean result, or an error that names the cause."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from every_model import NEW, assert_same, every, numbers, sample

import survform as sf
from survform.errors import DataError, DataWarning, FormulaError

ACCENTS = {"g": {"a": "bénin", "b": "modéré", "c": "sévère"}}
CLEAN = sample().replace(np.inf, np.nan)
DATA = CLEAN.replace(ACCENTS)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@cache
def clean(model):
    return numbers(model.fit(CLEAN))


def assert_clean(model, data, dropped=0):
    fit = model.fit(data)
    assert (fit.nobs, fit.n_dropped) == (len(CLEAN), dropped)
    assert_same(numbers(fit, NEW.replace(ACCENTS)), clean(model))


@every
def test_semicolons_and_decimal_commas(model):
    text = DATA.to_csv(index=False, sep=";", decimal=",")
    assert_clean(model, read(text, sep=";", decimal=","))
    with pytest.raises(DataError, match="decimal=','"):
        model.fit(read(text, sep=";"))
    with pytest.raises(FormulaError, match="sep="):
        model.fit(read(DATA.to_csv(index=False, sep=";")))


@every
def test_blank_rows_and_padded_numbers(model):
    lines = DATA.to_csv(index=False).splitlines()
    commas = "," * (DATA.shape[1] - 1)
    text = "\r\n".join([*lines[:9], "", commas, *lines[9:], commas.replace(",", " ,") + " "])
    assert_clean(model, read(text), dropped=2)
    assert_clean(model, read(text, dtype=str, keep_default_na=False), dropped=2)
    padded = DATA.assign(**{c: DATA[c].map(" {} ".format) for c in ("t", "e", "x", "cause")})
    assert_clean(model, padded)


@every
def test_stray_spaces(model):
    with pytest.raises(FormulaError, match="stray spaces"):
        model.fit(read(DATA.to_csv(index=False).replace(",", ", ")))
    data = DATA.copy()
    for stray in ("bénin ", "bénin\xa0", "be\u0301nin"):
        data.loc[0, "g"] = stray
        with pytest.warns(DataWarning, match="bénin"):
            model.build(data)


@every
def test_a_repeated_header_is_named(model):
    text = DATA.to_csv(index=False)
    with pytest.raises(DataError, match=f"holds '({model.time}|x|right)'"):
        model.fit(read(text + text))


@pytest.fixture(scope="module")
def sheet():
    data, file = DATA.astype(object).assign(e=DATA["e"] == 1), io.BytesIO()
    data.loc[3, ["t", "left", "x"]] = data.loc[3, ["t", "left", "x"]].map(str)
    data.reindex([*range(9), -1, *range(9, 90)]).to_excel(file, index=False)
    return file


@every
@pytest.mark.parametrize("dtype", [None, object])
def test_excel(model, sheet, dtype):
    data = pd.read_excel(sheet, dtype=dtype)
    assert_clean(model, data, dropped=1)
    data = data.astype(object)
    data.loc[5, model.time] = pd.Timestamp("2020-05-12")
    with pytest.raises(DataError, match=f"'{model.time}'.*2020"):
        model.fit(data)


def from_stata(labels, **options):
    coded = CLEAN.assign(g=CLEAN["g"].map({"a": 1, "b": 2, "c": 3}))
    file = io.BytesIO()
    coded = coded.astype({"t": "float32", "x": "float32", "e": "int8"})
    coded.to_stata(file, write_index=False, value_labels=labels, version=118)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


@every
def test_stata_value_labels(model):
    labels = {"g": {1: "bénin", 2: "modéré", 3: "sévère", 9: "unused"}}
    assert_clean(model, from_stata(labels))
    data = from_stata(labels | dict.fromkeys(["e", "cause"], {0: "alive", 1: "dead", 2: "moved"}))
    if "{e}" in model.outcome or "{cause}" in model.outcome:
        with pytest.raises(DataError, match="'alive', 'dead'.*(== |censored=)<value>"):
            model.fit(data)
    data = from_stata(labels | {"e": {0: "alive", 1: "dead"}})
    fit = model.fit(data, names={"e": "e == 'dead'"})
    assert_same(numbers(fit, NEW.replace(ACCENTS)), clean(model))


@every
def test_stata_label_on_one_value_of_a_time(model):
    with pytest.raises(DataError, match=f"'{model.time}'.*'two days'"):
        model.fit(from_stata({model.time: {2: "two days"}}))


@every
@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_sas_bytes_and_doubles(model, encoding):
    data = DATA.astype({"e": float, "e2": float, "cause": float})
    data["g"] = data["g"].str.encode(encoding)
    data["state"] = np.where(data["e"], b"dead", b"alive").astype(object)
    assert_clean(model, pd.concat([data, data[:1].assign(g=b"")]), dropped=1)
    fit = model.fit(data, names={"e": "state == 'dead'"})
    assert_same(numbers(fit, NEW.replace(ACCENTS)), clean(model))


def test_a_comparison_that_never_holds_is_not_silent():
    data = DATA.assign(state=np.where(DATA["e"], "dead", "alive"))
    with pytest.warns(DataWarning, match="never 'Dead'"):
        sf.kaplan_meier("Surv(t, state == 'Dead') ~ g", data)
    for flag in ("state == 1", "e == '1'"):
        with pytest.raises(DataError, match="text"):
            sf.kaplan_meier(f"Surv(t, {flag}) ~ g", data)


@pytest.mark.parametrize("other", ["placebo.", "placebo\x00", "pla\u200bcebo"])
def test_levels_that_look_alike_bring_a_warning(other):
    with pytest.warns(sf.errors.DataWarning, match="kept apart"):
        sf.kaplan_meier(
            "Surv(t) ~ arm",
            {"t": [1, 2], "arm": pd.Categorical.from_codes([0, 1], ["placebo", other])},
        )
