"""Files of every released format open whole."""

import gzip
import io
import json
import pickle
import zipfile
from pathlib import Path

import pytest
from every_model import BY_NAME, assert_same, sample
from saved.later_models import ask
from saved.make_format_2 import ARCHIVE, members, read

import survform as sf
from survform.inference import saving
from survform.storage.kinds import KINDS

FOLDER = Path(__file__).parents[1] / "saved"
FILES = [
    (path, name)
    for path in sorted(FOLDER.glob("format-?.zip"))
    for name in json.loads(zipfile.Path(path, "expected.json").read_text())
]
SAVED = members(ARCHIVE)
ANSWERS = json.loads(SAVED["answers.json"])


def test_the_present_format_has_files():
    assert FOLDER / f"format-{saving.FORMAT}.zip" in {path for path, _ in FILES}


@pytest.mark.filterwarnings("ignore:These errors need the rows")  # Format 1 never kept those.
@pytest.mark.parametrize(("path", "name"), FILES, ids=[f"{p.stem} {n}" for p, n in FILES])
def test_released_files_open_whole(path, name):
    with zipfile.ZipFile(path) as archive:
        result = sf.load(io.BytesIO(archive.read(name)))
        expected = json.loads(archive.read("expected.json"))[name]
    # A later release may have more tests, but a file without its rows may refuse the old ones.
    assert_same(read(result, None if "table" in expected else expected), expected)
    assert "=====" in str(result.summary())


@pytest.mark.parametrize("name", ANSWERS)
def test_released_files_give_their_answers(name):
    result = sf.load(io.BytesIO(SAVED[name]))
    assert ANSWERS[name].keys() & {"params", "table", "transitions"}
    assert_same(ask(result, ANSWERS[name]), ANSWERS[name])
    assert "=====" in str(result.summary())


def test_every_kind_is_in_a_released_file():
    found = set()
    for name in SAVED.keys() - {"expected.json", "answers.json"}:
        text = zipfile.Path(io.BytesIO(SAVED[name]), "description.json").read_text()
        assert '"foreign"' not in text and '"attached"' not in text, name
        found |= {record["kind"] for record in json.loads(text)["records"]}
    assert found == set(KINDS), "Add a result to tests/saved/later_models.py, and run --kinds."


def test_a_later_format_and_a_cut_file_are_refused(monkeypatch):
    file = io.BytesIO()
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT", saving.FORMAT + 1)
        BY_NAME["kaplan_meier"].fit(sample()).save(file)
    with pytest.raises(sf.errors.DataError, match="Upgrade"):
        pickle.loads(file.getvalue())
    with pytest.raises(sf.errors.DataError, match="not a whole file"):
        sf.load(io.BytesIO(file.getvalue()[:200]))


def zipped():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    return file.getvalue()


OTHER_FILES = {
    "csv": (b"time,status\n1,0\n", "begins with 'time,status"),
    "csv that reads as an import": (b"cause,time\n1,2\n", "begins with 'cause,time"),
    "text that reads as a pickle": (b"N.B. see the notes", "begins with"),
    "utf-16": ("id,time".encode("utf-16"), "begins with"),
    "empty": (b"", "empty"),
    "dict": (pickle.dumps({"params": 1}), "pickled dict"),
    "frame": (pickle.dumps(sample()), "pickled DataFrame"),
    "class of another program": (b"\x80\x02cno_such_module\nFit\n.", "no_such_module"),
    "unknown protocol": (b"\x80\x63abc", "protocol"),
    "xlsx": (zipped(), "Excel"),
    "xls": (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Excel"),
    "gzip": (gzip.compress(b"time,status"), "gzip"),
}


@pytest.mark.parametrize("kind", OTHER_FILES)
def test_other_files_are_refused(kind, tmp_path):
    contents, message = OTHER_FILES[kind]
    (tmp_path / "file").write_bytes(contents)
    for load, file in (sf.load, tmp_path / "file"), (sf.CoxPHResults.load, io.BytesIO(contents)):
        with pytest.raises(sf.errors.DataError, match=f"file of saved results: .*{message}"):
            load(file)


def test_results_load_one_after_another_from_a_compressed_stream(tmp_path):
    fit = BY_NAME["kaplan_meier"].fit(sample())
    with gzip.open(tmp_path / "file", "wb") as file:
        fit.save(file)
        pickle.dump(fit.logrank(), file, protocol=0)
    with gzip.open(tmp_path / "file") as file:
        assert sf.load(file).logrank().pvalue == sf.load(file).pvalue
    with pytest.raises(sf.errors.ArgumentError, match="'rb'"):
        sf.load(io.StringIO("time,status"))
