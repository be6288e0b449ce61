"""collect=False on a local cluster of two worker processes."""

import logging
import sys

import dask
import dask.dataframe as dd
import pytest
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context
from streamed_data import agree, rows

import survform as sf
from survform.errors import DataError
from survform.formula.streams import stream

pytestmark = pytest.mark.usefixtures("small_batches")
DATA = rows()


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    # Where it can, one new interpreter imports the libraries for all the workers.
    method = "forkserver" if sys.platform == "linux" else "spawn"
    with dask.config.set({"distributed.worker.multiprocessing-method": method}):
        get_mp_context().set_forkserver_preload(["distributed", "dask.dataframe", "survform"])
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
            Client(cluster) as opened,
        ):
            yield opened


@pytest.fixture(scope="module")
def lazy(client, tmp_path_factory):
    """The second partition is empty, and only the third has one of the levels."""
    folder = tmp_path_factory.mktemp("rows")
    for j, part in enumerate((DATA[:250], DATA[:0], DATA[250:])):
        part.to_parquet(folder / f"{j}.parquet", index=False)
    return dd.read_parquet(folder)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (sf.coxph, "Surv(entry, days, event) ~ x + arm + strata(site) + cluster(family)"),
        (sf.aft, "Surv(days, event) ~ x + arm"),
        (sf.parametric, "Surv(days, event) ~ x"),
        (sf.discrete_hazard, "Surv(period, event) ~ arm"),
    ],
)
def test_the_workers_give_the_fit_in_memory(lazy, model, formula):
    agree(model(formula, lazy, collect=False).fit(), model(formula, DATA).fit())


def test_bad_rows_are_counted(lazy):
    with pytest.raises(DataError, match=f"negative in {(DATA['days'] < 3).sum()} of the lazy"):
        sf.coxph("Surv(days - 3, event) ~ age", lazy, collect=False)


def test_a_worker_is_lost_in_mid_fit(client, lazy, tmp_path, monkeypatch):
    """It dies with a partition in its hands, in the second of Newton's steps."""
    fuse, run = str(tmp_path / "fuse"), stream.Stream.run

    def fatal(partition):
        import os

        try:
            os.remove(fuse)
        except FileNotFoundError:
            return partition
        os._exit(1)

    def lighting(self, *args):
        if self.passes == 4:
            (tmp_path / "fuse").touch()
        return run(self, *args)

    monkeypatch.setattr(stream.Stream, "run", lighting)
    before, formula = set(client.nthreads()), "Surv(days, event) ~ x + arm"
    fit = sf.coxph(formula, lazy.map_partitions(fatal, meta=lazy), collect=False).fit()
    assert len(before) == 2 and len(before - set(client.nthreads())) == 1
    agree(fit, sf.coxph(formula, DATA).fit())
