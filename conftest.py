"""Set-up for the tests and for the examples in docstrings."""

import gc

import matplotlib
import pandas
import pytest

import survform

matplotlib.use("Agg")
pandas.set_option("display.max_columns", 50, "display.width", 120)

# The libraries and the collected tests are millions of objects, none of which becomes garbage.
gc.set_threshold(20_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def _namespace_and_figures(doctest_namespace):
    from matplotlib import pyplot

    doctest_namespace["sf"] = survform
    yield
    pyplot.close("all")
