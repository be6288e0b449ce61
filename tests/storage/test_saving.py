"""What a file holds and leaves out, and what a failed save leaves behind."""

import copy
import io
import json
import os
import pickle
import stat
import subprocess
import sys
import threading
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from every_model import BY_NAME, assert_same, each, every, numbers, sample

import survform as sf
from survform.errors import DataError

DATA = sample()
COX = BY_NAME["coxph"].fit(DATA)
posix = pytest.mark.skipif(os.name != "posix", reason="It needs POSIX files.")


def saved(result, **options):
    result.save(file := io.BytesIO(), **options)
    return file.getvalue()


def reloaded(result):
    return sf.load(io.BytesIO(saved(result)))


@every
def test_every_way_of_copying(model, tmp_path):
    fit = model.fit(DATA, model.rhs + model.strata)
    joblib.dump(fit, tmp_path / "fit")
    loaded = pickle.loads(saved(fit))
    copies = [copy.deepcopy(loaded), pickle.loads(pickle.dumps(loaded)), reloaded(loaded)]
    copies.append(joblib.load(tmp_path / "fit"))
    expected = numbers(fit)
    for again in loaded, *copies:
        assert_same(again, expected)
    assert_same(loaded.model.fit(**model.fit_options), expected)


@every
def test_a_file_without_data_can_be_copied_and_saved_again(model):
    fit = model.fit(DATA)
    loaded = sf.load(io.BytesIO(saved(fit, remove_data=True)))
    for again in reloaded(loaded), copy.deepcopy(loaded):
        assert str(again.summary()) == str(fit.summary())


def test_what_was_shared_is_shared():
    fit = reloaded(COX)
    assert fit._layout.blocks[0].encoding is fit._layout.encoding
    assert fit._layout is fit.model._layout and fit._held is fit.model._design
    assert fit._layout.encoding.center is fit._held.matrix.center


def test_estimates_can_be_read_without_survform():
    def opened(result):
        archive = zipfile.ZipFile(io.BytesIO(saved(result)))
        found = json.loads(archive.read("description.json"))
        assert found["format"] == 2 and found["versions"]["numpy"] == np.__version__
        assert found["versions"]["survform"] == sf.__version__
        return found["estimates"], lambda value: np.load(archive.open(value["file"]))

    estimates, array = opened(COX)
    assert estimates["names"] == COX.params.index.tolist()
    np.testing.assert_array_equal(array(estimates["params"]), COX.params)
    np.testing.assert_array_equal(array(estimates["cov"]), COX.cov_params())
    km = BY_NAME["kaplan_meier"].fit(DATA)
    estimates, array = opened(km)
    table = estimates["table"]
    columns = dict(zip(km.table, table["columns"], strict=True))
    assert table["names"]["values"]["items"] == list(km.table)
    np.testing.assert_array_equal(array(columns["survival"]), km.table["survival"])
    assert opened(km.logrank())[0]["pvalue"] == km.logrank().pvalue


@every
@pytest.mark.parametrize("remove_data", [False, True])
def test_no_unused_column_or_row_label_is_saved(model, remove_data):
    unused = np.random.default_rng(1).normal(size=len(DATA))
    data = DATA.assign(secret_name="secret text", secret_number=unused, s=DATA["s"][:80])
    data.index = pd.MultiIndex.from_arrays([DATA["g"], [*map(str, range(89)), "secret row"]])
    fit = model.fit(data, model.rhs + model.strata, subset=np.arange(90) < 89)
    contents = saved(fit, remove_data=remove_data)
    assert b"secret" not in contents
    assert not any(value.tobytes() in contents for value in unused)


@each(lambda model: model.regression and model.continuous)
def test_a_regression_without_data_keeps_no_censoring_time(model):
    censored = (DATA["cause"] == 0) & (DATA["t"] < 12)
    shift = censored * np.random.default_rng(1).uniform(0.1, 0.2, len(DATA))
    data = DATA.assign(t=DATA["t"] + shift, left=DATA["left"] + shift)
    times = data.loc[censored & (data[model.time] < 12), model.time].to_numpy()
    for rhs in model.rhs, model.rhs + " + cluster(id)":
        fit = model.fit(data, rhs)
        assert all(time.tobytes() in saved(fit) for time in times[:2])
        contents = saved(fit, remove_data=True)
        assert not any(t.tobytes() in contents or str(t).encode() in contents for t in times)


def test_the_calibrated_test_takes_its_data_again():
    data = sf.simulate.missing_strata(200, rng=1).rename(index="row {}".format)
    formula = "Surv(time, event) ~ group + strata(stratum)"
    km = sf.kaplan_meier(formula, data, subset="w2 > -0.9").fit()
    loaded, expected = reloaded(km), km.calibrated_logrank("w1").statistic
    with pytest.raises(DataError, match=r"calibrated_logrank\('w1', data=...\)"):
        loaded.calibrated_logrank("w1")
    for given in data, data[["w1"]], data.to_dict("list"):
        assert loaded.calibrated_logrank("w1", data=given).statistic == expected
    wrong = {
        "199 rows, not 200": data[1:],
        "'time' has other values": data[::-1].reset_index(drop=True),
        "other labels": data[["w1"]][::-1],
        "other rows lack their stratum": data.assign(stratum=1),
    }
    for message, given in wrong.items():
        with pytest.raises(DataError, match=message):
            loaded.calibrated_logrank("w1", data=given)
    known = np.full((200, 2), 0.5)
    assert loaded.calibrated_logrank(known).statistic == km.calibrated_logrank(known).statistic
    whole = sf.kaplan_meier(formula, data.dropna()).fit()
    assert reloaded(whole).calibrated_logrank("w1").pvalue == whole.calibrated_logrank("w1").pvalue


def test_a_changed_byte_is_found():
    contents = bytearray(saved(COX))
    contents[contents.index(COX.params.to_numpy().tobytes())] ^= 1
    with pytest.raises(DataError, match="not a whole file.*CRC"):
        sf.load(io.BytesIO(contents))


FULL_DISK = """
import resource, sys
import survform as sf
fit = sf.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
fit.save(sys.argv[1], remove_data=True)
"""


@posix
def test_a_write_that_fails_halfway_leaves_the_old_file(tmp_path):
    COX.save(path := tmp_path / "fit")
    before = path.read_bytes()
    command = [sys.executable, "-B", "-c", FULL_DISK, str(path)]
    done = subprocess.run(command, cwd=Path(sf.__file__).parents[1], capture_output=True, text=True)
    assert "OSError" in done.stderr and "too large" in done.stderr
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["fit"]


@posix
def test_permissions_and_links_are_kept(tmp_path):
    path, link, plain = tmp_path / "fit", tmp_path / "link", tmp_path / "plain"
    link.symlink_to("fit")
    COX.save(link)
    plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    COX.ratios().save(link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o640
    assert isinstance(sf.load(path), sf.Estimates) and len(os.listdir(tmp_path)) == 3


@posix
def test_a_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=COX.save, args=[pipe], daemon=True)
    writer.start()
    assert_same(sf.load(pipe), COX)
    writer.join()
    assert pipe.is_fifo()


def test_bad_places_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.{1,2}fit"):
        COX.save(tmp_path / "absent" / "fit")
    with pytest.raises((IsADirectoryError, PermissionError)):
        COX.save(tmp_path)
    with pytest.raises(sf.errors.ArgumentError, match="'wb'"):
        COX.save(io.StringIO())
    assert not os.listdir(tmp_path)
