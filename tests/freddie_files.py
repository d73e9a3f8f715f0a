"""Made-up loans in each of Freddie Mac's layouts."""

import numpy as np

# For each release: the numbers of fields in the origination and the performance file, and the two files' names.
LAYOUTS = {
    "2017": (26, 23, "historical_data1_Q{q}{y}.txt", "historical_data1_time_Q{q}{y}.txt"),
    "2021": (31, 30, "historical_data_{y}Q{q}.txt", "historical_data_time_{y}Q{q}.txt"),
    "2023": (31, 32, "historical_data_{y}Q{q}.txt", "historical_data_time_{y}Q{q}.txt"),
    "2025": (32, 32, "historical_data_{y}Q{q}.txt", "historical_data_time_{y}Q{q}.txt"),
    "sample": (32, 32, "sample_orig_{y}.txt", "sample_svcg_{y}.txt"),
    "release47": (31, 35, "orig_{y}Q{q}.txt", "perf_{y}Q{q}.txt"),
}
# These are the origination fields of a loan that passes every filter, by their numbers.
ORIGINATION = {
    **{1: 700, 2: 200503, 3: "N", 4: 203502, 5: 14454, 6: "000", 7: 1, 8: "P", 9: 90, 10: 35, 11: 100000, 12: 80},
    **{13: 6.5, 14: "R", 15: "N", 16: "FRM", 17: "MA", 18: "SF", 19: "021", 21: "C", 22: 360, 23: "02"},
    24: 'O\'Neil "A" é',
}
INTEREST = 4000
EXPENSES = 7000
INSURANCE = 1000


def loan(history=((200801, 91000, 5), (200802, 90000, 6), (200805, 89000, "RA")), end=(200903, "09", 36000), **fields):
    """Return a loan's origination fields, history and end.

    `history` has a (month, balance, months behind) for each row, and `end` is (month, zero balance code, loss), or None
    for an open loan. A keyword such as f22=180 sets an origination field.
    """
    return ORIGINATION | {int(name[1:]): value for name, value in fields.items()}, history, end


def _performance_rows(loan_id, history, end, is_release_47):
    """Return a loan's rows in the performance file, as fields by number. Release 47 has the opposite signs."""
    rows = []
    for month, balance, months_behind in history:
        status = f"{months_behind:02}" if is_release_47 and isinstance(months_behind, int) else months_behind
        rows.append({1: loan_id, 2: month, 3: f"{balance}.00", 4: status, 11: 6.5})
    if not end:
        return rows
    month, code, loss = end
    _, balance, months_behind = history[-1]
    closing = {1: loan_id, 2: month, 3: "0.00", 4: 6 if months_behind == 5 else months_behind, 9: code, 10: month}
    if loss is not None:
        sign = 1 if is_release_47 else -1
        proceeds = balance + INTEREST + EXPENSES - INSURANCE - loss
        closing |= {14: -sign * INSURANCE, 15: -sign * proceeds, 16: 0, 17: sign * EXPENSES, 22: sign * loss}
        closing |= {27: balance, 28: INTEREST}
    return [*rows, closing]


def write(folder, layout, loans, year=2005, quarter=1):
    """Write one quarter's loans in a release's layout, and return the origination and the performance file's paths."""
    *widths, origination_name, performance_name = LAYOUTS[layout]
    is_release_47 = layout == "release47"
    origination_rows = []
    performance_rows = []
    for number, (fields, history, end) in enumerate(loans):
        loan_id = f"F{year % 100:02}Q{quarter}{number:07}"
        postal_code = fields[19] if is_release_47 else f"{fields[19]}00".removeprefix("000")
        origination_rows.append(fields | {19: postal_code, 20: loan_id})
        performance_rows += _performance_rows(loan_id, history, end, is_release_47)
    folder.mkdir(exist_ok=True)
    paths = [folder / name.format(y=year, q=quarter) for name in (origination_name, performance_name)]
    for path, width, rows in zip(paths, widths, (origination_rows, performance_rows)):
        lines = ("|".join(str(row.get(field, "")) for field in range(1, width + 1)) + "\n" for row in rows)
        path.write_text("".join(lines), encoding="latin-1")
    return paths


def from_book(book):
    """Return a simulated book's loans in the form that `write` takes."""
    months = [book[name].dt.strftime("%Y%m").astype(int) for name in ("default_date", "resolved_date")]
    balances = np.round(book["upb_at_default"]).astype(int)
    return [
        loan(
            history=[(start, balance, 6)],
            end=(end, "03", round(row.lgd * balance)),
            f2=199901,
            f8=row.occupancy,
            f11=row.original_upb,
            f17=row.state,
            f19=row.zip3,
        )
        for row, start, end, balance in zip(book.itertuples(), *months, balances)
    ]
