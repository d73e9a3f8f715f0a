"""Made-up loans in each of Freddie Mac's layouts."""

import numpy as np

# Fields in the two files, and their names.
LAYOUTS = {
    "2017": (26, 23, "historical_data1_Q{q}{y}.txt", "historical_data1_time_Q{q}{y}.txt"),
    "2021": (31, 30, "historical_data_{y}Q{q}.txt", "historical_data_time_{y}Q{q}.txt"),
    "2023": (31, 32, "historical_data_{y}Q{q}.txt", "historical_data_time_{y}Q{q}.txt"),
    "2025": (32, 32, "historical_data_{y}Q{q}.txt", "historical_data_time_{y}Q{q}.txt"),
    "sample": (32, 32, "sample_orig_{y}.txt", "sample_svcg_{y}.txt"),
    "release47": (31, 35, "orig_{y}Q{q}.txt", "perf_{y}Q{q}.txt"),
}
ORIGINATION = {
    **{1: 700, 2: 200503, 3: "N", 4: 203502, 5: 14454, 6: "000", 7: 1, 8: "P", 9: 90, 10: 35, 11: 100000, 12: 80},
    **{
        13: 6.5,
        14: "R",
        15: "N",
        16: "FRM",
        17: "MA",
        18: "SF",
        19: "021",
        21: "C",
        22: 360,
        23: "02",
        24: 'O\'Neil "A" é',
    },
}


def loan(history=((200801, 91000, 5), (200802, 90000, 6), (200805, 89000, "RA")), end=(200903, "09", 36000), **fields):
    """`history` has (month, balance, months behind), `end` is (month, code, loss), and f22=180 sets a field."""
    return ORIGINATION | {int(name[1:]): value for name, value in fields.items()}, history, end


def write(folder, layout, loans, year=2005, quarter=1):
    """Write one quarter, and return the two paths."""
    *widths, first_name, second_name = LAYOUTS[layout]
    new, rows = layout == "release47", ([], [])
    for number, (fields, history, end) in enumerate(loans):
        name, sign = f"F{year % 100:02}Q{quarter}{number:07}", 1 if new else -1
        rows[0].append(fields | {19: fields[19] if new else f"{fields[19]}00".removeprefix("000"), 20: name})
        for month, balance, behind in history:
            rows[1].append(
                {
                    1: name,
                    2: month,
                    3: f"{balance}.00",
                    4: f"{behind:02}" if new and isinstance(behind, int) else behind,
                    11: 6.5,
                }
            )
        if end:
            (month, code, loss), balance = end, history[-1][1]
            closing = {
                1: name,
                2: month,
                3: "0.00",
                4: 6 if history[-1][2] == 5 else history[-1][2],
                9: code,
                10: month,
            }
            if loss is not None:
                proceeds = balance + 4000 + 7000 - 1000 - loss
                closing |= {
                    14: -sign * 1000,
                    15: -sign * proceeds,
                    16: 0,
                    17: sign * 7000,
                    22: sign * loss,
                    27: balance,
                    28: 4000,
                }
            rows[1].append(closing)
    folder.mkdir(exist_ok=True)
    paths = [folder / name.format(y=year, q=quarter) for name in (first_name, second_name)]
    for path, width, own in zip(paths, widths, rows):
        lines = ("|".join(str(row.get(j, "")) for j in range(1, width + 1)) + "\n" for row in own)
        path.write_text("".join(lines), encoding="latin-1")
    return paths


def from_book(book):
    """A simulated book's loans as raw histories."""
    months = [book[name].dt.strftime("%Y%m").astype(int) for name in ("default_date", "resolved_date")]
    return [
        loan(
            [(start, balance, 6)],
            (end, "03", round(row.lgd * balance)),
            f2=199901,
            f8=row.occupancy,
            f11=row.original_upb,
            f17=row.state,
            f19=row.zip3,
        )
        for row, start, end, balance in zip(book.itertuples(), *months, np.round(book["upb_at_default"]).astype(int))
    ]
