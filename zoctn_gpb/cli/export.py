"""The command export. Its arguments are the flags in `arguments`."""

from pathlib import Path
from typing import Any

from zoctn_gpb import _files
from zoctn_gpb.cli import tables
from zoctn_gpb.export.entry import write_query
from zoctn_gpb.export.made_up import made_up_loans
from zoctn_gpb.export.subject import Export
from zoctn_gpb.regulatory.calibrated import load_model_or_calibration


def export(
    path: str,
    out: str,
    table: str,
    dialect: str,
    period: str | None,
    places: str | None,
    place_key: str | None,
    verbose: bool,
    **flags: Any,
) -> int:
    """Write the model or calibration in `path` as a query, and a file of test loans beside it."""
    query_path = Path(out)
    loans_path = query_path.with_name(f"{query_path.stem}_test_loans.csv")
    _files.check_outputs([query_path, loans_path], [path, places])
    model, calibration = load_model_or_calibration(path)
    listed = None
    if places is not None:
        columns = model.file_columns_
        zip_column = columns and columns.zip
        place_key = place_key or zip_column
        flags["text"] = [*(flags["text"] or []), *filter(None, [place_key])]
        listed = tables.with_zip_coords(
            tables.pop_reader(flags).read(places, {}, "infer"), zip_column, columns and columns.zip_width
        )
    subject = Export.of(calibration or model, period and tables.number_or_text(period), listed, place_key)
    query = write_query(subject, table, dialect)
    loans = made_up_loans(subject)
    _files.write_text(query_path, query)
    _files.write_table(loans_path, loans)
    print(
        f"The query is in {query_path}. To check it, run it on the {len(loans)} made-up loans in {loans_path}. Each "
        "result must equal its column right_... within 0.00001."
    )
    return 0
