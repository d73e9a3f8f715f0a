"""Turn Freddie Mac's Single-Family Loan-Level Dataset into the paper's LGD table.

Each quarter has an origination file, with a line for each loan, and a performance file, with a line for each loan and
month. Their fields have no names, and are numbered from 1.

- `table` directs the work, and derives the table's columns.
- `files` finds each quarter's pair of files, as text or in zips.
- `quarter` reduces a pair to its defaults with DuckDB, by the query in `loans.sql`, and checks it for damage.
- `series` adds mortgage rates and state figures.
"""
