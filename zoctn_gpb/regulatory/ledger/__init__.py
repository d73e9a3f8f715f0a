"""Read a bank's ledger: a table of defaults, and one of cash flows. Dates are held as day numbers since 1970.

- `reading`: `Ledger`, which takes the steps below in their order, and cuts a ledger at a past date.
- `names`: the bank's own names for the columns, and its own words for endings and kinds of flow.
- `cells`: the checks of single columns, and the errors that name their rows.
- `defaults`: each default, with repeated ones merged. `flows`: each flow, with the default that it belongs to.
- `doubts`: duplicate flows, stray dates, and balances that moved without a flow.
- `rates`: each default's discount rate.
"""
