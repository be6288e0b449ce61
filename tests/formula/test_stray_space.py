"""A label that differs from another only in white space never makes a silent new one."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.errors import DataWarning

FORMULA = "Surv(t, e) ~ x"
ROWS = pd.DataFrame({"t": np.arange(1.0, 13), "e": 1, "x": np.arange(12) % 5, "w": 2.0})
USES = {
    "group": lambda d: sf.kaplan_meier("Surv(t, e) ~ g", d),
    "factor": lambda d: sf.coxph("Surv(t, e) ~ g", d),
    "stratum": lambda d: sf.coxph(f"{FORMULA} + strata(g)", d),
    "cluster": lambda d: sf.coxph(f"{FORMULA} + cluster(g)", d),
    "survey unit": lambda d: sf.coxph(FORMULA, d, survey=sf.Survey(psu="g", weights="w")),
    "survey stratum": lambda d: sf.coxph(FORMULA, d, survey=sf.Survey(strata="g", weights="w")),
    "state": lambda d: sf.multistate(
        "Surv(t, to, censored=[]) ~ 1", d[:2].assign(to=["dead", d["g"][2]]), id="x", from_state="g"
    ),
    "record": lambda d: sf.merge_episodes(
        d[:2], "t", "e", d[1:3].rename(columns={"w": "dose"}), id="g", at="x", values="dose"
    ),
}


@pytest.mark.parametrize("use", USES)
def test_white_space_of_any_kind_brings_a_warning(use):
    for other in "site a\t", "site\ta", " site a", "site  a", "site a\r\n", "site\xa0a":
        with pytest.warns(DataWarning, match=r"'g' .*kept apart.*str\.split\(\)"):
            USES[use](ROWS.assign(g=["site a", "site b", other] * 4))


def test_among_very_many_subjects():
    ids = [f"p{i}" for i in range(10_001)] + ["p7\t"]
    with pytest.warns(DataWarning, match=r"'p7' and 'p7\\t'"):
        sf.kaplan_meier("Surv(t) ~ 1", {"t": np.ones(len(ids)), "id": ids}, id="id")


def test_clusters_that_differ_otherwise_or_are_padded_alike_bring_none():
    data = ROWS.assign(g=["aB ", "Ab ", "1 11", "11 1"] * 3)
    assert USES["cluster"](data).fit(cov_type="jackknife").df_resid == 3
