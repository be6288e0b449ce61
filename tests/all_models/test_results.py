"""What every result does: summaries, files, plots, and the tools around statsmodels."""

import csv
import io
import pickle
import subprocess
import sys
from pathlib import Path

import maketables
import numpy as np
import pandas as pd
import pytest
from every_model import (
    BY_NAME,
    MODELS,
    NEW,
    assert_same,
    curves,
    each,
    every,
    numbers,
    predicted,
    regressions,
    sample,
)
from matplotlib.colors import to_hex
from matplotlib.text import Text
from numpy.testing import assert_allclose
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col

import survform as sf
from survform.errors import DataError
from survform.inference.summary import Summary

DATA = sample()
LABELS = {"g": {"a": "<b>x</b>", "b": "_5% & #1", "c": r"$\bad{$"}}


def family(fit):
    """A fit, and the results that its methods return."""
    yield fit
    if hasattr(fit, "at"):
        yield fit.at([2, 4])
        yield fit.at(4).difference() if hasattr(fit, "rmst") and "cause" not in fit.table else fit
    for name in ("logrank", "score_test", "ph_test", "common_effect"):
        if hasattr(fit, name):
            yield getattr(fit, name)()


def plots(fit, new):
    for name in dir(fit):
        if name == "plot_cox_snell" and isinstance(fit, sf.FineGrayResults):
            continue  # It refuses competing causes.
        if name.startswith("plot"):
            arguments = {"plot_survival": [new], "plot_incidence": [new], "plot_schoenfeld": [None]}
            if name == "plot_schoenfeld":
                arguments[name] = [fit.params.index[-1]]
            if name == "plot_term":
                arguments[name] = ["g"]
            if name == "plot_mechanisms":
                arguments[name] = [1]
            if name == "plot_stacked":
                arguments[name] = [new["g"][0]]
            yield name, getattr(fit, name)(*arguments.get(name, []))


@every
def test_summaries_keep_labels_as_text(model):
    data = DATA.replace(LABELS)
    fit = model.fit(data.assign(g=pd.Categorical(data["g"], LABELS["g"].values())))
    assert model.formula() in repr(fit).replace('"', "'").replace("\\", "")
    assert r"$\bad{$" in fit.summary().as_text()
    assert "_5% &amp; #1" in fit._repr_html_()
    assert r"\_5\% \& \#1" in fit.summary().as_latex()
    for result in family(fit):
        summary = result.summary()
        assert " at 0x" not in repr(result)
        assert result.nobs == len(DATA)
        for html in (summary.as_html(), result._repr_html_()):
            assert "<table" in html and "<b>x" not in html
        latex = summary.as_latex()
        assert "tabular" in latex
        assert not any(raw in latex for raw in ("5%", r"\bad", " #1", "<b>"))


@every
def test_csv_holds_no_live_formula(model):
    names = {"g": "=1+1", "x": "-x"}
    data = DATA.rename(columns=names).replace({"=1+1": {"a": "@A1", "b": "+1", "c": "c\r=2"}})
    fit = model.fit(data, "`-x` + `=1+1`" if model.regression else "`=1+1`")
    cells = []
    for result in family(fit):
        rows = csv.reader(io.StringIO(result.summary().as_csv(), newline=""))
        cells += [cell for row in rows for cell in row]
    assert any("=1+1" in cell for cell in cells)
    assert not [cell for cell in cells if cell.startswith(("=", "+", "@", "\t", "\r"))]
    assert all(float(cell) < 0 for cell in cells if cell.startswith("-") and cell != "-")


def test_csv_marks_labels_and_keeps_negative_numbers():
    labels = ["=1+1", "+1", "-1+1", "@A1", "\tx", "\rx", " =1", '="a,b"']
    frame = pd.DataFrame({"-b": -1.5, "c": -2e-9, "d": -3, "e": np.nan}, [*labels, "-1", "a-b"])
    text = Summary("Title", {"Fact": "=2"}, [frame]).as_csv()
    fact, _, header, *rows = csv.reader(io.StringIO(text, newline=""))
    assert fact == ["Fact:", "'=2"] and header == ["", "'-b", "c", "d", "e"]
    assert [row[0] for row in rows] == ["'" + label for label in labels] + ["-1", "a-b"]
    assert all(row[1:] == ["-1.5000", "-2.000e-09", "-3", "-"] for row in rows)


@every
def test_every_plot_draws_labels_as_text(model):
    fit, new = model.fit(DATA.replace(LABELS)), NEW.replace(LABELS)
    shown = []
    for _, ax in plots(fit, new.set_axis(new["g"].tolist()).rename(index={"_5% & #1": 0})):
        ax.figure.canvas.draw()
        assert ax.has_data()
        shown += [text.get_text() for text in ax.figure.findobj(Text)]
    assert any("_5% & #1" in text for text in shown)
    assert any("<b>x</b>" in text for text in shown)


@each(lambda model: model.name in ("kaplan_meier", "life_table", "incidence", "npmle"))
def test_legend_colours_and_at_risk_rows_follow_the_declared_order(model):
    order, colors = ["c", "a", "b"], ["#ff0000", "#00ff00", "#0000ff"]
    data = DATA.assign(g=pd.Categorical(DATA["g"], order))[:80]
    fit, options = model.fit(data), {"cause": 1} if model.name == "incidence" else {}
    if model.name != "npmle":
        options |= {"risk_table": True, "xticks": [0, 4, 8]}
    ax = fit.plot(colors=colors, **options)
    legend = ax.get_legend()
    assert [text.get_text().split(",")[0] for text in legend.get_texts()] == ["g=c", "g=a", "g=b"]
    assert [to_hex(line.get_color()) for line in legend.legend_handles] == colors
    quantity = "incidence" if model.name == "incidence" else "survival"
    for level, color in zip(order, colors, strict=True):
        line = next(line for line in ax.lines if to_hex(line.get_color()) == color)
        at = fit.predict([4]).set_index("g")[quantity][[level]].iloc[0]
        assert_allclose(line.get_ydata()[line.get_xdata() <= 4][-1], at)
    if model.name != "npmle":
        rows = [text for text in ax.texts if text.get_text().startswith("g=")]
        assert [to_hex(text.get_color()) for text in rows] == colors
        counts = [int(text.get_text()) for text in ax.texts if text.get_text().isdigit()]
        assert counts == [(data["t"][data["g"] == g] >= t).sum() for g in order for t in (0, 4, 8)]


@every
def test_save_and_load(model, tmp_path):
    for result in family(model.fit(DATA)):
        result.save(tmp_path / "fit.pickle")
        for load in (sf.load, type(result).load):
            assert str(load(tmp_path / "fit.pickle").summary()) == str(result.summary())


CHILD = """
import pickle, sys
from every_model import numbers
import survform as sf
given = pickle.load(sys.stdin.buffer)
fits = [(sf.load(sys.argv[1] + f"/{i}"), fit) for i, fit in enumerate(given)]
pickle.dump([[numbers(fit) for fit in pair] for pair in fits], sys.stdout.buffer)
"""


def test_another_process_with_a_callers_function(tmp_path):
    power = 3

    def bent(values):
        return np.tanh(values) ** power

    fits = [
        model.fit(DATA, rhs, engine=engine, eval_env={"bent": bent})
        for model in MODELS
        for rhs in ["bent(x) + center(x) + C(g, Sum)" if model.regression else "I(bent(x) > 0)"]
        for engine in ("formulaic", "patsy")
    ]
    for i, fit in enumerate(fits):
        fit.save(tmp_path / str(i))
    paths = [str(Path(__file__).parents[1]), str(Path(sf.__file__).parents[1])]
    command = [sys.executable, "-c", f"import sys; sys.path[:0] = {paths}{CHILD}", str(tmp_path)]
    done = subprocess.run(command, input=pickle.dumps(fits), capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    for fit, copies in zip(fits, pickle.loads(done.stdout), strict=True):
        expected = numbers(fit)
        for copy in copies:
            assert_same(copy, expected)


@every
@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_remove_data_leaves_no_subject(model, engine):
    n, rng = 97, np.random.default_rng(1)
    data = sample(n=n).rename(index="secret-row-{}".format)
    data = data.assign(x=rng.normal(size=n), name="secret-id-" + data["id"].astype(str))
    rhs = f"{model.rhs}{model.strata} + cluster(name)"
    fit = model.fit(data, rhs, engine=engine)
    summary, expected = str(fit.summary()), predicted(fit)
    numbers(fit)
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    assert numbers(fit)
    fit.remove_data()
    for contents in (file.getvalue(), pickle.dumps(fit)):
        assert b"secret" not in contents
        assert not any(value.tobytes() in contents for value in data["x"].to_numpy())
        loaded = sf.load(io.BytesIO(contents))
        arrays = []
        pickle.dumps(loaded, protocol=5, buffer_callback=arrays.append)
        assert not any({n, 2 * n} & set(memoryview(array).shape) for array in arrays)
        assert str(loaded.summary()) == summary
        pd.testing.assert_frame_equal(predicted(loaded), expected)
        with pytest.raises(DataError, match="remove_data"):
            loaded.bootstrap(lambda again: again.nobs, 5)


@curves
def test_estimates_and_tests_hold_no_subject(model):
    data = DATA.rename(index="secret-row-{}".format)
    for result in family(model.fit(data)):
        file = io.BytesIO()
        result.save(file, remove_data=True)
        assert b"secret" not in file.getvalue()


@regressions
def test_summary_col(model):
    fits = [model.fit(DATA, "x"), model.fit(DATA), BY_NAME["coxph"].fit(DATA)]
    table = summary_col(fits, stars=True)
    for text in (table.as_text(), table.as_html(), table.as_latex()):
        assert f"{fits[1].params.iloc[-1]:.4f}" in text and f"({fits[1].bse.iloc[-1]:.4f})" in text
    assert table.tables[0].loc["Events"].tolist() == [str(fit.n_events) for fit in fits]
    ratios = [fit.ratios() for fit in fits]
    table, effects = summary_col(ratios), ratios[1].params.index
    assert f"{np.exp(fits[1].params[effects[-1]]):.4f}" in table.as_latex()
    assert table.tables[0].loc["Events"].tolist() == [str(fit.n_events) for fit in fits]
    assert_allclose(ratios[1].pvalues, fits[1].pvalues[effects])
    assert_allclose(ratios[1].conf_int(), np.exp(fits[1].conf_int().loc[effects]))


@regressions
def test_maketables(model):
    fit = model.fit(DATA)
    name = next(name for name in fit.params.index if name.endswith("x"))
    assert f"{fit.params[name]:.3f}" in maketables.ETable([fit, fit]).make(type="tex")
    table = maketables.ETable([fit.for_maketables()], coef_fmt="hr:.3f (hr_ci95l:.3f)")
    ratio, lower = np.exp([fit.params[name], fit.conf_int().loc[name, 0]])
    assert f"{ratio:.3f} ({lower:.3f})" in table.make(type="tex")
    assert f"Events & {fit.n_events}" in table.make(type="tex")


@regressions
def test_mice(model):
    data = DATA[["t", "e", "cause", "t2", "e2", "left", "x", "id"]]
    data = data.assign(right=DATA["left"] + 2)
    complete = model.fit(data, "x + id")
    filled = []

    class Recorded(mice.MICEData):
        def update_all(self, n_iter=1):
            super().update_all(n_iter)
            filled.append(self.data.copy())

    imputed = Recorded(data.assign(x=data["x"].drop([10, 20])), rng=np.random.default_rng(0))
    pooled = mice.MICE(
        model.formula("x + id"),
        type(complete.model),
        imputed,
        n_skip=0,
        init_kwds=model.options,
        fit_kwds=dict(model.fit_options),  # MICE writes its starting values into this.
    )
    m = 3
    result = pooled.fit(n_burnin=1, n_imputations=m)

    # Rubin's rules, on fits made here of the same imputed data.
    fits = [model.fit(frame, "x + id") for frame in filled[-m:]]
    estimates = np.array([fit.params for fit in fits])
    within = sum(fit.cov_params().to_numpy() for fit in fits) / m
    deviations = estimates - estimates.mean(axis=0)
    between = deviations.T @ deviations / (m - 1)
    total = within + (1 + 1 / m) * between
    assert (np.diag(between) / np.diag(total)).max() > 1e-4
    # MICE starts each fit from the last, so the two agree to the solver's precision, in errors.
    se = np.sqrt(np.diag(total))
    assert_allclose(result.params / se, estimates.mean(axis=0) / se, atol=1e-6)
    assert_allclose(result.cov_params() / np.outer(se, se), total / np.outer(se, se), atol=1e-6)
    assert_allclose(result.bse / se, 1, atol=1e-6)
    assert_allclose(result.frac_miss_info, (1 + 1 / m) * np.diag(between) / se**2, atol=1e-6)
    assert (np.abs(result.params - complete.params) < complete.bse).all()
    assert complete.params.index[0] in str(result.summary())


def test_ratios_are_tested_against_one_on_the_log_scale():
    fit = sf.coxph("Surv(t, e) ~ x + g", sample()).fit()
    ratios = fit.ratios()
    assert ratios.wald_test().statistic == pytest.approx(fit.wald_test().statistic)
    for on_ratios, on_logs in ("x = 2", f"x = {np.log(2)}"), ("g[T.b] = g[T.c]",) * 2:
        assert ratios.t_test(on_ratios).pvalue == pytest.approx(fit.t_test(on_logs).pvalue)
    for meaningless in ("x = 0", "x + g[T.b] = 1"):
        with pytest.raises(sf.errors.ArgumentError, match="positive number"):
            ratios.t_test(meaningless)
    drawn = fit.bootstrap(lambda again: again.ratios(), 30, rng=0)
    z = np.log(drawn.params) / (drawn.bse / drawn.params)
    assert drawn.tvalues.tolist() == pytest.approx(z.tolist())


def test_estimates_refuse_what_only_a_regression_can_do():
    means = sf.kaplan_meier("Surv(t, e) ~ g", sample()).fit().rmst(5)
    for method in (means.predict, means.wald_test_terms):
        with pytest.raises(sf.errors.ArgumentError, match="Estimates"):
            method()


def test_a_bootstrap_says_why_resamples_failed():
    fit = sf.kaplan_meier("Surv(t, e) ~ 1", {"t": range(1, 21), "e": [1] * 11 + [0] * 9}).fit()
    with pytest.warns(sf.errors.InferenceWarning, match="limits too narrow.*unreached median"):
        drawn = fit.bootstrap(lambda again: again.quantile()["time"], 100, rng=0)
    assert "gave no estimate" in str(drawn.summary())
