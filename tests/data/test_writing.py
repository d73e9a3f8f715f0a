"""A table that we write is what its name says, and is read back as it was."""

import csv
import errno
import os
import tempfile

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zoctn_gpb import _files
from zoctn_gpb.data import read_table
from zoctn_gpb.data.reading import Reader
from zoctn_gpb.errors import InputError

LABELS = ["+", "-", "--", "+/-", "=A1", "@branch", "-10 to 0", "'+", "''=A1", "'s-Hertogenbosch", "'", "'-1", "B+"]


@pytest.mark.parametrize("dtype", [object, "string[pyarrow]", "category"])
@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet"])
def test_labels_and_names_are_read_back_as_they_were(tmp_path, suffix, dtype):
    table = pd.DataFrame({"+/-": LABELS, "'=name": "'=only", "notch": "-2 notches"}, dtype=dtype)
    path = tmp_path / f"ratings{suffix}"
    _files.write_table(path, table)
    assert read_table(path).to_dict("list") == table.to_dict("list")
    assert read_table(path, ["+/-"])["+/-"].tolist() == LABELS


@settings(derandomize=True, max_examples=60, database=None, deadline=None)
@given(st.lists(st.text("'=+-@1.a \t", min_size=1, max_size=4), min_size=1, max_size=20))
def test_any_text_is_read_back_and_none_is_written_as_a_formula(tmp_path_factory, texts):
    path = tmp_path_factory.getbasetemp() / "texts.csv"
    _files.write_table(path, pd.DataFrame({"number": range(len(texts)), "text": texts}))
    assert Reader().read(path, {"number": "number", "text": "raw"})["text"].tolist() == texts
    with open(path, newline="") as file:
        written = [row["text"] for row in csv.DictReader(file)]
    for cell in written:
        if cell[0] in "=+-@\t":
            assert cell[0] in "+-" and abs(float(cell)) >= 0


def test_negative_amounts_that_were_passed_on_as_text_are_numbers_again(tmp_path):
    _files.write_table(tmp_path / "t.csv", pd.DataFrame({"id": ["a", "b", "c"], "growth": ["-5%", "+2%", "-"]}))
    assert read_table(tmp_path / "t.csv")["growth"].fillna(9).tolist() == [-0.05, 0.02, 9]


@pytest.mark.parametrize("name", ["t.xlsx", "t.XLS", "t.csv.gz", "t.dta", "t.json", "t.pq"])
def test_the_suffix_of_another_format_is_refused_before_anything_is_made(tmp_path, name):
    pieces = iter([pd.DataFrame({"lgd": [0.5]})])
    with pytest.raises(InputError, match=r"End it in \.csv, \.tsv or \.parquet"):
        _files.write_pieces(tmp_path / "new" / name, pieces)
    assert len(list(pieces)) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["t", "t.txt", "t.2024", "t.CSV"])
def test_a_name_that_promises_no_other_format_gets_csv(tmp_path, name):
    _files.write_table(tmp_path / name, pd.DataFrame({"id": ["a"], "lgd": [0.5]}))
    assert (tmp_path / name).read_text() == "id,lgd\na,0.5\n"


def test_a_folder_that_denies_access_is_refused_at_the_first_try(tmp_path, monkeypatch):
    attempts = []

    def deny(path, *args, **kwargs):
        attempts.append(path)
        raise PermissionError(errno.EACCES, "Access is denied", str(path))

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", deny)
        for name in ("TemporaryFile", "NamedTemporaryFile", "mkstemp"):
            patch.setattr(tempfile, name, lambda **_: pytest.fail("On Windows, tempfile would keep trying."))
        with pytest.raises(InputError, match="Access is denied. Choose another path"):
            _files.check_outputs([tmp_path / "new" / "t.csv"])
    assert len(attempts) == 1


def test_checking_a_folder_leaves_nothing_in_it(tmp_path):
    _files.check_outputs([tmp_path / "t.csv", tmp_path / "new" / "t.csv"])
    assert not list(tmp_path.iterdir())
