"""Set-up for the tests and for the examples in docstrings."""

import matplotlib
import pandas
import pytest

import survform

matplotlib.use("Agg")
pandas.set_option("display.max_columns", 50, "display.width", 120)


@pytest.fixture(autouse=True)
def _namespace_and_figures(doctest_namespace):
    from matplotlib import pyplot

    doctest_namespace["sf"] = survform
    yield
    pyplot.close("all")
