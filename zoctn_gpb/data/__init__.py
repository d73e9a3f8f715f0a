"""Get data in: users' own tables, Freddie Mac's loan-level files, and simulated books.

`reading` directs the reading of a user's table, in these steps:

1. `containers` unpacks the file and tells its format.
2. `delimited` (CSV and its kin), `sheets` (Excel) or `typed` (Parquet, Stata, SAS) yields its cells in pieces.
   `layout` finds the header and the empty rows for them, and `text_encoding` a text file's encoding.
3. `totals` finds the rows that are totals or notes, and not loans.
4. `column_parser` decides what each column holds and converts it. `cells` reads a single number or date.

`freddie` builds the paper's table from Freddie Mac's files. `simulated` draws a book of defaults, and `cash_flows` the
payments behind one. Both tables take their features' names from `predictors`, and their coordinates from `places`.
`unsecured` draws the other kind of ledger that `cash_flows` offers.
"""

from zoctn_gpb.data.cash_flows import simulate_cash_flows
from zoctn_gpb.data.freddie.table import freddie_table
from zoctn_gpb.data.predictors import FEATURES
from zoctn_gpb.data.reading import read_table
from zoctn_gpb.data.simulated import simulate_book

__all__ = ["FEATURES", "freddie_table", "read_table", "simulate_book", "simulate_cash_flows"]
