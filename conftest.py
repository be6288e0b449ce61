"""Set-up for the tests and for the examples in docstrings."""

import matplotlib
import pytest

import survform

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _namespace_and_figures(doctest_namespace):
    from matplotlib import pyplot

    doctest_namespace["sf"] = survform
    yield
    pyplot.close("all")
