"""Our names for a ledger's columns and our words for its endings and kinds of flow, and a bank's own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError, check_choice, listing, quoted, suggest
from zoctn_gpb.inputs import spelling
from zoctn_gpb.models import option_checks
from zoctn_gpb.regulatory.ledger.cells import refuse

COLUMNS_OF_DEFAULTS = ("loan_id", "default_date", "balance", "end_date", "ending", "cure_balance")
COLUMNS_OF_FLOWS = ("flow_loan_id", "date", "amount", "kind")  # The first is by default called as in the defaults.
OPTIONAL_COLUMNS = ("cure_balance", "current_balance")
ENDINGS = ("closed", "cured", "open")
CLOSED, CURED, OPEN = range(len(ENDINGS))
KINDS = ("recovery", "cost", "drawing", "ignore")  # The last is for bookings that move no money, such as a write-off.
RECOVERY, COST, DRAWING, IGNORE = range(len(KINDS))


@dataclass(frozen=True)
class Names:
    """A bank's name for each of our `columns` that it calls otherwise, and its further `words` for each of ours."""

    columns: dict[str, str]
    words: dict[str, list[str]]

    @classmethod
    def of(cls, columns: Mapping[str, str] | None, words: Mapping[str, Any] | None) -> Self:
        """Check the arguments of these names of `realised_lgd`."""
        columns = option_checks.as_dict("columns", columns, "{'loan_id': 'account'}")
        words = option_checks.as_dict("words", words, "{'recovery': ['payment', 'sale']}")
        for role in columns:
            check_choice("key of columns", role, (*COLUMNS_OF_DEFAULTS, "current_balance", *COLUMNS_OF_FLOWS))
        for ours in words:
            check_choice("key of words", ours, (*ENDINGS, *KINDS))
        lists = {ours: [_columns.label(word) for word in option_checks.names(theirs)] for ours, theirs in words.items()}
        return cls(dict(columns), lists)

    def name(self, role: str) -> str:
        """Return what the bank calls the column that we call `role`."""
        return self.columns.get(role, self.name("loan_id") if role == "flow_loan_id" else role)

    def column(self, frame: pd.DataFrame, role: str, table: str) -> pd.Series:
        """Return the column that we call `role`. An optional one that is neither there nor named is blank."""
        name = self.name(role)
        if name in frame.columns:
            return _columns.require(frame, name, "ledger's")
        if role in OPTIONAL_COLUMNS and role not in self.columns:
            return pd.Series(np.nan, frame.index, name=name)
        raise InputError(
            f"There is no column {quoted(name)} in {table}. {suggest(name, frame.columns)} Name your own as "
            f"columns={{{role!r}: ...}}, or --column {role}=NAME."
        )

    def codes(self, column: pd.Series, table: str, our_words: tuple[str, ...], hint: str = "") -> Array:
        """Return the position among `our_words` of what each value means, in any spelling. Others are refused."""
        given: dict[str, int] = {}
        for code, ours in enumerate(our_words):
            for word in self.words.get(ours, ()):
                if given.setdefault(spelling.key(word), code) != code:
                    raise InputError(f"words gives {quoted(word)} two meanings. Keep one.")
        code_by_word = {ours: code for code, ours in enumerate(our_words)} | given
        position, distinct = pd.factorize(column)
        code_of_distinct = [code_by_word.get(spelling.key(_columns.label(word)), -1) for word in distinct]
        codes = np.array([*code_of_distinct, -1], np.int8)[position]  # A blank has the position -1, and so the code -1.
        remedy = (
            f"Use one of {listing(our_words)}, or give your own as words={{{our_words[0]!r}: [...]}}, or --word "
            f"{our_words[0]}=A,B.{hint}"
        )
        refuse(codes < 0, column, table, "is unknown", remedy)
        return codes
