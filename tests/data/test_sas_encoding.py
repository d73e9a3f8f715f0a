"""The encoding that a user names holds for all of a SAS file: its labels as well as its cells."""

import pandas as pd
import pyreadstat
import pytest

from zoctn_gpb.data import read_table, typed
from zoctn_gpb.errors import InputError

REGIONS = ["Rhône", "Isère", "Nord", "Drôme", "Jura", "Ariège"]


@pytest.fixture
def transport_file(tmp_path):
    """Write a file in Latin-1. pyreadstat writes only UTF-8, so the accents are put in afterwards."""
    path = tmp_path / "book.xpt"
    table = pd.DataFrame({"region": [name.replace("ô", "{").replace("è", "}") for name in REGIONS]})
    pyreadstat.write_xport(table, str(path), file_label="Mod}le", column_labels=["Si}ge"], file_format_version=8)
    path.write_bytes(path.read_bytes().replace(b"{", b"\xf4").replace(b"}", b"\xe8"))
    return path


@pytest.mark.parametrize("rows_in_a_piece", [2, 4, 100])
@pytest.mark.parametrize("encoding", ["cp1252", "windows_1252", "latin-1", "latin1"])
def test_labels_and_cells_are_decoded_in_every_piece(transport_file, monkeypatch, encoding, rows_in_a_piece):
    monkeypatch.setattr(typed, "_ROWS_PER_PIECE", rows_in_a_piece)
    assert read_table(transport_file, encoding=encoding)["region"].to_dict() == dict(enumerate(REGIONS, 1))


@pytest.mark.parametrize(
    ("encoding", "cause"),
    [(None, "cannot be decoded"), ("utf-8", "in the encoding 'utf-8'"), ("ansii", "in the encoding 'ansii'")],
)
def test_a_wrong_encoding_is_not_taken_for_damage(transport_file, encoding, cause):
    with pytest.raises(InputError, match=f"{cause}.*--encoding"):
        read_table(transport_file, encoding=encoding)


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("n_records_lost", [1, 2, 7])
def test_a_transport_file_that_is_cut_at_the_end_of_a_record_is_refused(tmp_path, version, n_records_lost):
    path = tmp_path / "book.xpt"
    table = pd.DataFrame({"lgd": [0.37] * 100, "ltv": range(1, 101), "city": "Antwerp"})
    pyreadstat.write_xport(table, str(path), file_format_version=version)
    assert len(read_table(path)) == 100
    path.write_bytes(path.read_bytes()[: -80 * n_records_lost])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)
