"""Files are read as Excel, SAS and Stata really write them, and rows that are not loans are left out."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from openpyxl.styles.cell_style import StyleArray

from zoctn_gpb.data import containers, delimited, read_table
from zoctn_gpb.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::zoctn_gpb.errors.DataWarning")
JULY = pd.Timestamp("2010-07-01")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "loans"


def read(path, text, *columns, **options):
    """Write `text` to the file, and read back the named columns, or all."""
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_table(path, list(columns) or None, **options)


@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize("closed_at", [None, 11, 30])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_an_open_quote_never_swallows_rows(path, column, closed_at, ending):
    rows = [[f"loan {n}", f"0.{n}", "ok"] for n in range(50)]
    for row in (10, closed_at) if closed_at else (10,):
        rows[row][column] = '"' + rows[row][column]
    with pytest.raises(InputError, match="Line 12 .*open quote"):
        read(path, ending.join(["id,lgd,note", *map(",".join, rows), ""]), "lgd")


def test_a_note_of_several_lines_is_one_cell(path):
    assert list(read(path, 'id,lgd,note\nA,0.1,"sold\nby Smith, Jones, and Co"\nB,0.2,"a\n\nb"\n')["lgd"]) == [0.1, 0.2]


LOANS = "A1,north,100,0.2\nA2,north,300,0.6\n{}B1,south,600,0.4\nB2,south,50,0.1\n{}"


@pytest.mark.parametrize(
    ("middle", "end"),
    [
        *(
            ("", f"{label},all,1050,0.44\n")
            for label in ("Total portfolio", "Portfolio total", "Subtotal", "TOTAL 2010:")
        ),
        ("", ",,1050,0.44\n"),
        ("", "Portfolio average,,,0.44\nSource: the ledger,,,\n"),
        (",north Total,400,0.5\n", ",south Total,650,0.38\n,Grand Total,1050,0.44\n"),
        ("Total,north,400,0.5\n", "Total,south,650,0.38\n"),
    ],
)
def test_totals_are_left_out_and_counted(path, middle, end):
    n_totals = (middle + end).count("\n")
    with pytest.warns(DataWarning, match=f"{n_totals} total"):
        table = read(path, "id,region,amount,lgd\n" + LOANS.format(middle, end), "lgd")
    assert list(table["lgd"]) == [0.2, 0.6, 0.4, 0.1]


def test_a_loan_that_is_called_total_is_kept(path):
    assert len(read(path, "id,region,amount,lgd\n" + LOANS.format("Total Fitness LLC,north,70,0.5\n", ""))) == 5
    with pytest.warns(DataWarning, match="kept as a loan: line 6"):
        assert len(read(path, "id,region,amount,lgd\n" + LOANS.format("", "Total Fitness LLC,north,70,0.5\n"))) == 5


@pytest.mark.parametrize(("other_cell", "columns"), [("47.11", ["amount"]), ("47.11", []), ("0,5", ["amount"])])
def test_a_code_or_an_unused_column_never_sets_the_decimal_mark(path, other_cell, columns):
    with pytest.raises(InputError, match="--decimal"):
        read(path, f"amount;other\n250.000;{other_cell}\n125.500;{other_cell}\n", *columns)


def test_an_unused_column_never_blocks_the_file(path):
    frame = pd.DataFrame({"lgd": [0.3, 0.4]})
    frame.assign(tags=[["a"], ["b", "c"]], more=[{"k": 1}] * 2).to_parquet(path)
    assert list(read_table(path, ["lgd"])["lgd"]) == list(read_table(path)["lgd"]) == [0.3, 0.4]
    for text in (
        "lgd,n,n\n0.3,1,2\n0.4,1,2\n",
        f"lgd,note\n0.3,{'x' * 200_000}\n0.4,y\n",
        "lgd,é\n0.3,x\n".encode() + b"0.4,\xe9\n",
    ):
        assert list(read(path, text, "lgd")["lgd"]) == [0.3, 0.4]


def workbook(path, rows, formats=()):
    """Write an .xlsx file. `formats` are the numbers of built-in formats, for the first column below the header."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for row, number in zip(book.active.iter_rows(min_row=2), formats):
        row[0]._style = StyleArray([0, 0, 0, number, 0, 0, 0, 0, 0])
    book.save(path)


def test_excels_error_cells_are_missing_and_counted(path):
    workbook(path, [["ltv", "unused"], [0.8, "#REF!"], ["#DIV/0!", 1], ["#N/A", 1], [0.9, 1]])
    with pytest.warns(DataWarning, match="count as missing: 1 in 'ltv'"):
        np.testing.assert_array_equal(read_table(path, ["ltv"])["ltv"], [0.8, np.nan, np.nan, 0.9])


def test_every_built_in_format_of_excel(path):
    dates = [14, 15, 16, 17, 22, *range(27, 32), 34, 35, 36, *range(50, 59)]
    numbers = [*range(14), *range(37, 45), 48]
    workbook(path, [["when"], *[[40360]] * len(dates)], dates)
    assert list(read_table(path)["when"]) == [JULY] * len(dates)
    workbook(path, [["amount"], *[[-1234.5]] * len(numbers)], numbers)
    assert list(read_table(path)["amount"]) == [-1234.5] * len(numbers)
    workbook(path, [["age"], [datetime.timedelta(days=3)]])
    assert list(read_table(path)["age"]) == [pd.Timedelta(days=3)]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (
            ['" $1,234.50 "', '" $(1,234.50)"', " $-   ", " -   ", "1.23E+05", "1 1/2", "3/4"],
            [1234.5, -1234.5, 0, 0, 123e3, 1.5, 0.75],
        ),
        (["1", ".A", "._", "2"], [1, np.nan, np.nan, 2]),
        (["1-Jul-10", "Jul-10", "01JUL2010:13:30:00", "2010JUL", "2010M07", "2010h2", "2010年7月1日"], [JULY] * 7),
    ],
)
def test_formats_of_excel_sas_and_stata_in_a_text_file(path, cells, expected):
    np.testing.assert_array_equal(list(read(path, "a,b\n" + "".join(f"{cell},x\n" for cell in cells))["a"]), expected)


def test_a_day_without_a_year_is_not_a_year(path):
    with pytest.raises(InputError, match="line 4: '15-Jul'"):
        read(path, "a,b\n1-Jul-10,x\n2-Jul-10,x\n15-Jul,x\n")


def test_sas_formats(path):
    days = "DATE9. MONYY7. YYMMN6. YYQ6. YYMON7. DDMMYYP10. MMDDYYS8. E8601DA. WORDDATE18. YEAR4. JULIAN7. NLDATE20."
    days_to_july = 18444.0  # SAS counts from 1960.
    dates = dict.fromkeys(days.split(), days_to_july)
    dates |= dict.fromkeys(["DATETIME20.", "DTDATE9.", "E8601DT."], days_to_july * 86400)
    value_by_format = dates | {"COMMA12.2": 18444.0, "DOLLAR9.": 18444.0, "PERCENT8.1": 0.5, "TIME8.": 3600.0}
    formats = {f"c{j}": sas_format for j, sas_format in enumerate(value_by_format)}
    frame = pd.DataFrame({name: [value_by_format[sas_format], np.nan, 1.0] for name, sas_format in formats.items()})
    pyreadstat.write_xport(frame, str(path), variable_format=formats)
    table = read_table(path)
    assert list(table.iloc[0]) == [*[JULY] * len(dates), 18444, 18444, 0.5, pd.Timedelta(hours=1)]
    assert table.iloc[1].isna().all()


@pytest.mark.parametrize("version", [114, 118])
def test_statas_value_labels(path, version):
    frame = pd.DataFrame({"score": [600, 610, 9999, 620], "kind": [1, 2, 3, 4], "when": JULY})
    labels = {"score": {9999: "not available"}, "kind": {1: "house", 2: "other", 3: "other"}}
    frame.to_stata(path, write_index=False, value_labels=labels, version=version, convert_dates={"when": "tq"})
    with pytest.warns(DataWarning, match="'score' is read as numbers.*9999 is taken as missing"):
        table = read_table(path)
    np.testing.assert_array_equal(table["score"], [600, 610, np.nan, 620])
    assert list(table["kind"]) == ["house", "other", "other", "4"] and (table["when"] == JULY).all()
    assert list(read_table(path, ["when"])) == ["when"]


def test_a_sound_file_of_another_kind_is_not_called_damaged(path):
    pd.DataFrame({"a": [1]}).to_feather(path)
    with pytest.raises(InputError, match="is a Feather or Arrow file. Save"):
        read_table(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.bin", "")
    with pytest.raises(InputError, match=r"binary Excel workbook \(.xlsb\). Save"):
        read_table(path)


def test_limits_are_checked_before_the_parsing(path, monkeypatch):
    names = [f"a_long_name_for_a_credit_bureau_attribute_{j}" for j in range(5001)]
    assert read(path, ",".join(names[:4000]) + "\n" + ",".join(["0.5"] * 4000), names[0]).shape == (1, 1)
    monkeypatch.setattr(delimited.Delimited, "pieces", None)
    with pytest.raises(InputError, match="limit is 5,000"):
        read(path, ",".join(names) + "\n" + ",".join(["1"] * 5001))
    workbook(path, [["a" * 200]] * 2000)
    monkeypatch.setattr(containers, "_MAX_UNPACKED_BYTES", 2 * path.stat().st_size)
    with pytest.raises(InputError, match="larger than the limit"):
        read_table(path)
