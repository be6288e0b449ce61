"""Write format-2.zip, which holds saved results and what was read from them, and the list of kinds.

    python tests/saved/make_format_2.py --kinds     adds new kinds, fields and results to them
    python tests/saved/make_format_2.py --afresh    writes both files anew

Once a release has written format 2, use only --kinds: the files that users hold do not change.
"""

import argparse
import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
sys.path.insert(0, str(Path(__file__).parents[2]))

from every_model import BY_NAME, MODELS, numbers, sample
from saved import later_models

import survform as sf
from survform.storage.kinds import KINDS

ARCHIVE = Path(__file__).with_name("format-2.zip")
FROZEN_KINDS = Path(__file__).with_name("format-2-kinds.txt")


def read(result, only=None):
    """What a user can still get from a result."""
    if isinstance(result, sf.TestResult):
        return {"test": [result.statistic, result.pvalue], "cov": result.cov.to_numpy()}
    if not hasattr(result, "n_dropped"):
        frame = result.summary_frame() if isinstance(result, sf.Estimates) else result.table
        return {"table": frame.select_dtypes("number").to_numpy(float)}
    try:
        return numbers(result, only=only)
    except sf.errors.DataError as error:
        if "remove_data" not in str(error):
            raise
        return {"table": (result.bse if hasattr(result, "bse") else result.table["se"]).to_numpy()}


def results():
    data = sample(n=48)
    for model in MODELS:
        yield model.name, model.fit(data, model.rhs + model.strata)
        stripped = model.fit(data)
        stripped.remove_data()
        yield f"{model.name} without data", stripped
    for engine in "formulaic", "patsy":
        yield engine, BY_NAME["coxph"].fit(data, "center(x) * s + C(g, Sum)", engine=engine)
    holed = data.assign(s=data["s"][:40], t=data["t"].drop([7, 8]), e=data["e"].drop([7, 8]))
    yield "selection", BY_NAME["mle"].fit(holed, selection="x")
    yield "missing strata", (km := BY_NAME["kaplan_meier"].fit(holed, "g + strata(s)"))
    yield "calibrated test", km.calibrated_logrank("x", ipcw=False)
    yield "estimates", km.at(3).difference()
    yield "ratios", BY_NAME["coxph"].fit(data).ratios()
    for name in "kaplan_meier", "npmle", "multivariate":
        yield f"{name} test", BY_NAME[name].fit(sample(n=150)).logrank()
    yield "study", sf.simulate.study(lambda rng: rng.random(), float, 5, rng=0)
    yield "biased estimates", BY_NAME["npmle"].fit(data).rmst(5)
    clustered = BY_NAME["coxph"].fit(data, "x + cluster(id)")
    clustered.remove_data()
    yield "clusters without data", clustered
    yield "choices", BY_NAME["coxph"].fit(data, "np.where(s == 'u', x, 0) + I(g == 'a')")
    for engine in "formulaic", "patsy":
        yield (
            f"{engine} spline",
            BY_NAME["aft"].fit(data, "cr(x, df=3, constraints='center')", engine=engine),
        )
    days = pd.date_range("2021-03-27", periods=len(data), tz="Europe/Berlin")
    labelled = data.set_index([days, "s"]).assign(g=pd.cut(data["x"], [-9, 0, 9]).array)
    yield "labels", BY_NAME["kaplan_meier"].fit(labelled)
    for name, model in further_models(sample(n=150)):
        yield name, (fit := model.fit())
        fit.remove_data()
        yield f"{name} without data", fit


def further_models(data):
    formula = "Surv(t, e) ~ x"
    yield "cure", sf.parametric(formula, data.assign(e=data["e"] * (data["t"] < 6)), cure="1")
    yield "gompertz", sf.parametric(formula, data, dist="gompertz")
    yield "piecewise", sf.parametric(formula, data, dist="piecewise", breaks=[2, 4])
    yield "spline", sf.parametric(formula, data, dist="spline", df=2)
    yield "ancillary", sf.aft(formula, data, ancillary="s")
    smooth = data.assign(t=np.random.default_rng(0).gamma(2, 3, len(data)))
    yield "gengamma", sf.aft(formula, smooth, dist="gengamma")


def kinds_of(table):
    """By kind and field: whether the field may be absent."""
    return {name: {f: v.optional for f, v in kind.fields.items()} for name, kind in table.items()}


def frozen_kinds():
    lines = (line.split(":") for line in FROZEN_KINDS.read_text().splitlines())
    return {name: {f.rstrip("?"): f[-1] == "?" for f in fields.split()} for name, fields in lines}


def write_kinds(frozen):
    """What is frozen stays. A further field of a frozen kind is absent from the older files."""
    kinds = dict(frozen)
    for name, fields in kinds_of(KINDS).items():
        old = frozen.get(name, fields)
        kinds[name] = old | {field: True for field in fields if field not in old}
    words = {name: [f + "?" * absent for f, absent in kinds[name].items()] for name in kinds}
    FROZEN_KINDS.write_text("".join(f"{n}: {' '.join(words[n])}\n" for n in sorted(words)))


def members(archive):
    with zipfile.ZipFile(archive) as opened:
        return {name: opened.read(name) for name in opened.namelist()}


def write_archive(frozen):
    """The saved results in `frozen` stay as they are, and so does what was read from them."""
    files, names = dict(frozen), set()
    for index, made, reader in (
        ("expected.json", results(), read),
        ("answers.json", later_models.results(), later_models.answers),
    ):
        expected = json.loads(frozen.get(index, "{}"))
        for name, result in made:
            assert name not in names, f"Two results are named {name!r}."
            names.add(name)
            if name not in frozen:
                result.save(file := io.BytesIO())
                files[name], found = file.getvalue(), reader(result)
                expected[name] = {key: np.asarray(v).tolist() for key, v in found.items()}
        files[index] = json.dumps(expected).encode()
    if files != frozen:
        with zipfile.ZipFile(ARCHIVE, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
            for name, contents in files.items():
                archive.writestr(name, contents)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("--kinds", action="store_true")
    choice.add_argument("--afresh", action="store_true")
    if parser.parse_args().afresh:
        write_kinds({})
        write_archive({})
    else:
        write_kinds(frozen_kinds())
        write_archive(members(ARCHIVE))
