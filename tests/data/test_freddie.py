"""Freddie Mac's files give the table worked by hand in every layout, and damaged ones are refused by line."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from tests.freddie_files import LAYOUTS, loan, write
from zoctn_gpb.data import freddie_table
from zoctn_gpb.data.freddie import quarter
from zoctn_gpb.errors import DataWarning, InputError

CURRENT = [(200801, 91000, 0), (200802, 90000, "XX")]
KEPT = [
    loan(),
    loan([(200801, 80000, 5)], (200802, "03", 20000), f1=9999, f3="Y", f5="", f10=999, f23="01"),  # closes at 180 days
    loan([(200801, 80000, 4), (200806, 80000, 12)], (200903, "02", -8000), f23="04"),  # skips months; a gain
    loan([(200801, 50000, "R")], (200903, "15", 55000)),
]
EXCLUDED = {
    "term is not 360 months": loan(f22=180),
    "not fixed-rate": loan(f16="ARM"),
    "not single-family": loan(f18="CO"),
    "outside the mainland US": loan(f17="HI", f19="967"),
    "no performance rows": loan([], None),
    "never in default": loan(CURRENT, (200803, "01", None)),
    "liquidated before reaching 180 days": loan([(200801, 90000, 3)], (200802, "03", 30000)),
    "paid off, securitised or repurchased after default": loan(end=(200903, "96", None)),
    "liquidated with no loss reported": loan(end=(200806, "09", None)),
    "unresolved": loan(end=None),
    "unknown ZIP3": loan(f19="000"),
    "no balance at default": loan([(200801, 0, 6)], (200903, "09", 100)),
}


def run(folder, **options):
    """Return the table that is built from the files in `folder`/raw, and the counts of loans by outcome."""
    counts = freddie_table(folder / "raw", folder / "table.parquet", **options)["loans"]
    return pd.read_parquet(folder / "table.parquet"), counts


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_table_worked_by_hand(tmp_path, layout):
    write(tmp_path / "raw", layout, [*KEPT, *EXCLUDED.values()])
    with pytest.warns(DataWarning, match="left out"):
        table, counts = run(tmp_path)
    assert counts.to_dict() == {"read": 16, **{f"excluded: {rule}": 1 for rule in EXCLUDED}, "kept": 4}
    assert list(table["lgd_unclipped"]) == [0.4, 0.25, -0.1, 1.1] and list(table["lgd"]) == [0.4, 0.25, 0, 1]
    assert list(table["upb_at_default"]) == [90000, 80000, 80000, 50000] and list(table["n_months"]) == [36, 36, 40, 35]
    assert list(table["multiple_borrowers"]) == [1, 0, 1, 1] and list(table["msa"]) == [1, 0, 1, 1]
    first = table.iloc[0]
    assert list(first[["zip3", "default_year", "ltv_at_default", "original_ltv"]]) == ["021", 2008, 72, 90]
    assert first["resolved_date"] == pd.Timestamp("2009-03")
    assert (first["lon"], first["lat"]) == pytest.approx((-71.1, 42.3), abs=0.1)
    assert table.loc[1, ["credit_score", "original_debt_to_income"]].isna().all() and "ir_spread" not in table
    assert sorted(path.name for path in tmp_path.iterdir()) == ["raw", "table.accounting.csv", "table.parquet"]


def test_mixed_layouts_in_nested_zips_under_an_awkward_path(tmp_path):
    folder = tmp_path / "it's [a] *folder; DROP"
    (folder / "raw").mkdir(parents=True)
    paths = write(folder / "raw", "2017", KEPT, 2004)
    paths[1].write_bytes(paths[1].read_bytes().replace(b"\n", b"\r\n"))
    for number, layout in enumerate(("2021", "release47"), 1):
        with zipfile.ZipFile(tmp_path / f"q{number}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for path in write(tmp_path, layout, KEPT, 2005, number):
                archive.write(path, path.name)
    with zipfile.ZipFile(tmp_path / "year.zip", "w") as archive:
        for name in ("q1.zip", "q2.zip"):
            archive.write(tmp_path / name, name)
    with zipfile.ZipFile(folder / "raw" / "all.zip", "w") as archive:
        archive.write(tmp_path / "year.zip", "inner/year.zip")
    assert list(run(folder)[0]["lgd"]) == [0.4, 0.25, 0, 1] * 3


def test_the_sign_comes_from_the_data_not_the_name(tmp_path):
    for path, name in zip(write(tmp_path / "raw", "release47", KEPT), LAYOUTS["2025"][2:]):
        path.rename(path.with_name(name.format(y=2005, q=1)))
    assert run(tmp_path)[0]["lgd"][0] == 0.4


def test_rates_state_figures_and_open_workouts(tmp_path):
    write(tmp_path / "raw", "2025", [loan(), loan(end=None), loan(end=(200903, "09", None))])
    (tmp_path / "rates.csv").write_text(
        "observation_date,MORTGAGE30US\n2008-01-24,5.48\n2008-01-31,5.68\n2008-02-07,5.67\n"
    )
    macro = "state_short;year;hpi_growth;DJIA_growth;gdp_construction_growth\nMA;2007;-3,5;6,43;1\nMA;2008;9;9;9\n"
    (tmp_path / "macro.csv").write_text(macro, encoding="utf-8-sig")
    with pytest.warns(DataWarning, match="lacks 'gdp_growth'"):
        table = run(tmp_path, rates=tmp_path / "rates.csv", macro=tmp_path / "macro.csv", unresolved=True)[0]
    np.testing.assert_allclose(
        table[["ir_spread", "hpi_growth", "djia_growth", "construction_growth"]], [[0.82, -3.5, 6.43, 1]] * 3
    )
    assert list(table["lgd"].isna()) == list(table["resolved_date"].isna()) == [False, True, True]


def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    for number in (1, 2, 3):
        write(tmp_path / "raw", "2025", KEPT, 2005, number)
    quarters_read = []
    extract_defaults = quarter.extract_defaults

    def interrupted_at_third_call(origination, *rest):
        quarters_read.append(origination.display_name[-6:-4])
        if len(quarters_read) == 3:
            raise KeyboardInterrupt
        return extract_defaults(origination, *rest)

    monkeypatch.setattr(quarter, "extract_defaults", interrupted_at_third_call)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    assert not (tmp_path / "table.parquet").exists()
    write(tmp_path / "raw", "2025", KEPT[:1], 2005, 2)
    assert len(run(tmp_path)[0]) == 9 and quarters_read == ["Q1", "Q2", "Q3", "Q2", "Q3"]


def copy_to_second_quarter(*paths):
    for path in paths:
        path.with_name(path.name.replace("Q1", "Q2")).write_bytes(path.read_bytes())


def edit(path, change):
    """Replace a file's text by what `change` makes of it."""
    path.write_text(change(path.read_text("latin-1")), encoding="latin-1")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda orig, perf: edit(perf, lambda text: text[:-40]),
            "time_2005Q1.txt, line 40: it does not have 32 fields",
        ),
        (
            lambda orig, perf: edit(perf, lambda text: text.replace("|200805|", "|200805||", 1)),
            "time_2005Q1.txt, line 3: it does not have",
        ),
        (
            lambda orig, perf: edit(perf, lambda text: "".join(text.splitlines(True)[:8])),
            "no rows for the loans of .* from line 3",
        ),
        (
            lambda orig, perf: edit(perf, lambda text: text.replace("90000.00", "9o000.00", 1)),
            "line 2: field 3 is not a number",
        ),
        (
            lambda orig, perf: edit(perf, lambda text: text.replace("|200805|", "|99999999999|", 1)),
            "time_2005Q1.txt cannot be read .*download it again",
        ),
        (
            lambda orig, perf: edit(orig, lambda text: "\xef\xbb\xbf" + text.replace("\n", "\nx", 1)),
            "data_2005Q1.txt, line 2: field 1 is not a number",
        ),
        (lambda orig, perf: edit(perf, lambda text: text.replace("|RA|", "|Z|", 1)), "line 3: its month, delinquency"),
        (
            lambda orig, perf: edit(perf, lambda text: text.replace("|-36000|", "|36000|")),
            "line 4: the actual loss has the opposite sign",
        ),
        (lambda orig, perf: edit(perf, lambda text: ""), "line 1 is empty"),
        (
            lambda orig, perf: edit(orig, lambda text: text.replace("\n", "|||\n")),
            "data_2005Q1.txt, line 1 has 35 fields.*no known",
        ),
        (lambda orig, perf: edit(orig, lambda text: text[:-30]), "data_2005Q1.txt, line 10: it does not have"),
        (
            lambda orig, perf: edit(orig, lambda text: "".join(text.splitlines(True)[:9])),
            "time_2005Q1.txt, line 37: the loan F05Q10000009 is not in",
        ),
        (lambda orig, perf: edit(orig, lambda text: text + text), "line 11: the loan F05Q10000000 is there twice"),
        (lambda orig, perf: orig.unlink(), "time_2005Q1.txt has no origination file"),
        (lambda orig, perf: write(orig.parent, "release47", KEPT), "both hold 2005Q1"),
        (lambda orig, perf: write(orig.parent, "sample", KEPT), "both hold 2005"),
        (
            copy_to_second_quarter,
            "quarter is duplicated",
        ),
        (lambda orig, perf: (orig.parent / "2006.zip").write_bytes(b"PK\x03\x04cut"), "2006.zip is damaged"),
    ],
)
def test_bad_files_are_named_and_leave_no_table(tmp_path, damage, message):
    damage(*write(tmp_path / "raw", "2025", [loan()] * 10))
    with pytest.raises(InputError, match=message):
        run(tmp_path)
    assert not (tmp_path / "table.parquet").exists()


@pytest.mark.parametrize("layout", ["2017", "2021"])
def test_placeholder_zeros_are_counted_out_and_the_flag_n_is_no_defect(tmp_path, layout):
    # Field 7 is the repurchase flag, 15 the sale proceeds, and 22 the loss.
    closing_fields = [{7: "N"}, {7: "Y", 15: 0, 22: 0}, {7: "N", 15: "U", 22: 0}, {7: "N", 22: 0}, {7: "N", 22: ""}]
    path = write(tmp_path / "raw", layout, [loan(end=(200903, "09", 0 if n == 3 else 36000)) for n in range(5)])[1]
    rows = [line.split("|") for line in path.read_text().splitlines()]
    for row, changes in zip((row for row in rows if row[8]), closing_fields):
        for field, value in changes.items():
            row[field - 1] = str(value)
    path.write_text("".join("|".join(row) + "\n" for row in rows))
    table, counts = run(tmp_path, unresolved=True)
    np.testing.assert_array_equal(table["lgd"], [0.4, 0, np.nan])
    assert counts["excluded: a placeholder of zero for the loss"] == 2
