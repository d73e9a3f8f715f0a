"""A file as people save it gives the table that a clean one does, or an error that names the cause."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import SBA
from zoctn_gpb import _files, backtest
from zoctn_gpb.data import cells, containers, delimited, read_table, simulate_book
from zoctn_gpb.data.places import locate, zip3_areas
from zoctn_gpb.errors import DataWarning, InputError


def csv(frame, path, encoding="utf-8", before="", after="", **options):
    """Write the frame as CSV, between the texts `before` and `after`."""
    path.write_bytes((before + frame.to_csv(index=False, **options) + after).encode(encoding))


def dated(form):
    """Return a writer of CSV files with dates in this format."""
    return lambda frame, path: csv(frame, path, date_format=form)


def money(frame):
    """Return the frame with dollar signs, percentages, and negative numbers in brackets."""
    amounts = frame["approved_amount"].map("${:,.2f}".format)
    return frame.assign(
        approved_amount=amounts,
        lgd=frame["lgd"].map(lambda v: f"{100 * v:.4f}%"),
        lon=frame["lon"].map(lambda v: f"({-v})"),
    )


def excel(frame, path):
    """Write the frame to a workbook's second sheet, between a title and a total, with ZIP3 codes as numbers."""
    with open(path, "wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame([["Read me"]]).to_excel(book, sheet_name="Notes")
        frame.assign(zip3=frame["zip3"].astype(int)).to_excel(
            book, sheet_name="Loans", index=False, startrow=2, startcol=1, na_rep="n/a"
        )
        book.sheets["Loans"]["A1"] = "Charged-off loans"
        book.sheets["Loans"].append([None, "Total", *[None] * 5, 12345])


FORMS = {
    "bom": lambda frame, path: csv(frame, path, "utf-8-sig", lineterminator="\r\n"),
    "utf16 tabs": lambda frame, path: csv(frame, path, "utf-16", sep="\t"),
    "utf16 without a mark": lambda frame, path: csv(frame, path, "utf-16-le"),
    "code page, old mac": lambda frame, path: csv(frame, path, "cp1252", "Prêts en €\r", lineterminator="\r"),
    "semicolons": lambda frame, path: csv(
        frame.assign(approved_amount=frame["approved_amount"].map(lambda v: f"{v:,} €".replace(",", "."))),
        path,
        sep=";",
        decimal=",",
    ),
    "money": lambda frame, path: csv(money(frame), path),
    "title and total": lambda frame, path: csv(
        frame, path, before="Loans, all\n\n", after="\nTotal,,,,,,99,,,,,,,,0.8\nSource: the SBA\n"
    ),
    "empty rows and columns": lambda frame, path: csv(
        frame.reindex([*frame.index[:5], -1, *frame.index[5:]]).assign(**{"": None}), path
    ),
    "names": lambda frame, path: csv(frame.rename(columns=lambda name: f" {name.upper().replace('_', ' ')} "), path),
    **{
        f"missing {mark}": lambda frame, path, mark=mark: csv(frame, path, na_rep=mark)
        for mark in ("NA", "n/a", "#N/A", ".")
    },
    **{form: dated(form) for form in ("%d.%m.%Y", "%m/%d/%y", "%d-%b-%Y", "%B %d, %Y", "%d%b%Y", "%Y/%m/%d 00:00")},
    **{
        module.__name__: lambda frame, path, module=module: path.write_bytes(
            module.compress(frame.to_csv(index=False).encode())
        )
        for module in (gzip, bz2, lzma)
    },
    "zip": lambda frame, path: frame.to_csv(path, index=False, compression="zip"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "excel": excel,
    "stata": lambda frame, path: frame.to_stata(
        path, write_index=False, version=118, convert_dates={"charge_off_date": "td"}
    ),
    "old stata": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "sas": lambda frame, path: pyreadstat.write_xport(frame, str(path), file_format_version=8),
}


def forecasts(table):
    """Return the losses and the forecasts of a small backtest on the SBA's loans."""
    setup = {"target": "lgd", "time": "charge_off_date", "features": SBA, "first_test": 2013}
    return backtest(["linear_tobit"], table, **setup).predictions[["y", "mean"]]


@pytest.fixture(scope="module")
def clean(sba):
    return sba[::8].astype({"charge_off_date": "datetime64[ns]"}).reset_index(drop=True)


@pytest.fixture(scope="module")
def expected(clean):
    return forecasts(clean)


@pytest.mark.parametrize("form", FORMS)
def test_the_sba_file_in_every_form_gives_the_same_backtest(clean, expected, tmp_path, form):
    FORMS[form](clean.copy(), tmp_path / "loans")
    table = read_table(tmp_path / "loans", [*SBA, "lgd", "charge_off_date", "zip3"])
    assert list(table["zip3"]) == list(clean["zip3"])
    assert list(table["charge_off_date"]) == list(clean["charge_off_date"])
    np.testing.assert_array_equal(forecasts(table), expected)


def read(tmp_path, text, /, **options):
    (tmp_path / "t.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_table(tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a;b\n1.234;x\n", {"decimal": ","}, [1234]),
        ("a;b\n1.234;0,5\n", {}, [1234]),
        ("a;b\n1.234;0.5\n", {}, [1.234]),
        ("a|b\n1 234,5|x\n-0,5|x\n", {}, [1234.5, -0.5]),
        ("a,b\n1'234.5,x\n12-,x\n\N{MINUS SIGN}3,x\n", {}, [1234.5, -12, -3]),
        ("a,b\n007,x\n123,x\n", {}, ["007", "123"]),
        ("a,b\n007,x\n123,x\n", {"numeric": ["a"]}, [7, 123]),
        ("a,b\n1,x\n2,x\n3+,x\n", {"text": ["a"]}, ["1", "2", "3+"]),
        ("a,b\nTRUE,x\nfalse,x\n", {}, [1, 0]),
        ("a,b\n03/04/2010,x\n", {"date_order": "dmy"}, [pd.Timestamp("2010-04-03")]),
        ("a,b\n2010Q3,x\nQ3 2010,x\n2010-07,x\nJul-10,x\n", {}, [pd.Timestamp("2010-07-01")] * 4),
        ("a,b,c\nTotal,1,2\nPartial,1,2\nTotal,3,4\n", {}, ["Total", "Partial", "Total"]),
        ("a,b\n1,2,\n3,4,\n", {}, [1, 3]),
        ("a,b\nЖ,x\n".encode("cp1251"), {"encoding": "cp1251"}, ["Ж"]),
    ],
)
def test_cells_are_read_as_they_are_meant(tmp_path, text, options, expected):
    assert list(read(tmp_path, text, **options)["a"]) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("title\n\na,b\n1,x\n\n2,x\ntbc,x\n4,x\n", "'a' holds numbers, but not in 1 row .line 7: 'tbc'.*--text"),
        ("a;b\n1.234;x\n", "'1.234' has either a decimal mark or a thousands separator.*--decimal"),
        ("a;b\n0,5;x\n0,25;x\n0.5;x\n", "line 4: '0.5'"),
        ("a,b\n45%,x\n45,x\n", "line 3: '45'"),
        ("a,b\n03/04/2010,x\n", "day or the month first.*--date-order"),
        ("a,b\n13/04/2010,x\n14/04/2010,x\n04/13/2010,x\n", "holds dates, but not in 1 row .line 4"),
        ("a,b,c\n1,2,3\n1,2\n1,2,3\n1,2,3\n", "Line 3 has 2 fields"),
        ("a,b,c\n1,2,3\n1,2,3\n1,2", "Line 4 has 2 fields"),
        ('id,"lgd\r1,0.5\r2,0.3\r3,0.1\r', "Line 1 has an open quote.* 3 more"),
        ('id,lgd,"name\n1,0.5,a\n', "Line 1 has an open quote.* 1 more"),
        ('Report\n\nid,lgd,"name\n' + "1,0.5,a\n" * 20, "Line 3 has an open quote.* 20 more"),
        ('a,b,c\n1,2,3\n1,"2,3\n1,2,3\n', "Line 3 has 2 fields.*open quote"),
        ("a,a\n1,2\n", "More than one column"),
        ("a,b\n", "no rows"),
        ("", "empty"),
        ("a,b\né,1\n".encode() + b"\xe9,2\n", "Line 3 is not valid UTF-8.*--encoding"),
        (gzip.compress(b"a,b\n1,2\n" * 99, mtime=0)[:-9], "damaged or cut short"),
        (b"PAR1 and no more", "damaged or cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR and more", "not a table"),
        (",".join(f"c{j}" for j in range(5001)) + "\n" + "1," * 5000 + "1\n", "limit is 5,000"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_what_is_ambiguous_or_broken_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_pieces_keep_their_lines_and_rows_left_out_are_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_BYTES_PER_PIECE", 256)
    rows = [f"{n},{n},5" if n % 50 else "," for n in range(2, 400)]
    with pytest.warns(DataWarning, match="Line 400 is a total"):
        table = read(tmp_path, "\n".join(["a,b,c", *rows, "Total,7"]))
    assert list(table["a"]) == list(table.index) and len(table) == 391
    monkeypatch.setattr(containers, "_MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="larger than the limit"):
        read(tmp_path, gzip.compress(b"a,b\n" * 999))


@settings(derandomize=True, max_examples=200, database=None)
@given(
    st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]), st.sampled_from(["{}", "$ {}", "{} EUR"])
)
def test_any_written_amount_is_read_back(cents, marks, form):
    text = form.format(f"{abs(cents) / 100:,.2f}".translate(str.maketrans(",.", marks)))
    assert cells.number(f"({text})" if cents < 0 else text, marks[1]) == cents / 100


def test_text_written_to_csv_stays_text(tmp_path):
    _files.write_table(tmp_path / "t.csv", pd.DataFrame({"=h": ["=1+1", "-2+3", "@x", "-1.5", 'a,"b"\nc'], "n": -1.5}))
    expected = {"'=h": ["'=1+1", "'-2+3", "'@x", "-1.5", 'a,"b"\nc'], "n": [-1.5] * 5}
    assert pd.read_csv(tmp_path / "t.csv").to_dict("list") == expected


def test_places_agree_with_the_census(real_data):
    census = pd.read_csv(real_data / "zip3_centroids.csv", dtype={"zip3": str}).set_index("zip3")
    gaps = (zip3_areas()[["lon", "lat"]] - census[["lon", "lat"]]).dropna().abs().max(axis=1)
    assert len(gaps) > 885 and gaps.median() < 0.05 and gaps.quantile(0.99) < 0.5


def test_zip_codes_in_any_form():
    for codes in (["02139", "90210-1234", "02100"], [2139, 90210, 2100], ["021", "902", "021"], [21, 902, 21]):
        np.testing.assert_allclose(
            locate(pd.Series(codes)), [[-71.1, 42.35], [-118.35, 34.0], [-71.1, 42.35]], atol=0.15
        )
    assert locate(pd.Series(["021", "SW1A", None])).isna().all(axis=1).tolist() == [False, True, True]


def test_the_simulated_book_is_seeded_and_like_the_papers():
    book = simulate_book(60_000)
    pd.testing.assert_frame_equal(simulate_book(500, random_state=3), simulate_book(500, random_state=3))
    assert [(book["lgd"] == 0).mean(), (book["lgd"] == 1).mean(), book["lgd"].mean()] == pytest.approx(
        [0.042, 0.09, 0.49], abs=0.015
    )
    assert book["default_year"].between(2008, 2012).mean() > 0.5 and 850 < book["zip3"].nunique() < 900
    months = (book["resolved_date"] - book["default_date"]).dt.days / 30.4
    assert months.median() == pytest.approx(15, abs=1) and months.corr(book["lgd"]) > 0.1


def test_a_name_of_two_lines_may_hold_the_delimiter(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text('id,"lgd\n(net, in full)"\n1,0.5\n2,0.3\n')
    assert read_table(path).iloc[:, 1].tolist() == [0.5, 0.3]
