"""A message that quotes a value stays short, however long the value is."""

import pandas as pd
import pytest

from zoctn_gpb import _columns, errors
from zoctn_gpb.data import read_table
from zoctn_gpb.errors import InputError

LONG = "start" + "ab" * 50_000 + "end"
REFUSALS = {
    "cell": lambda: _columns.numbers(pd.Series([LONG]), "y"),
    "list in a cell": lambda: _columns.numbers(pd.Series([(LONG,)]), "y"),
    "row's label": lambda: _columns.amounts(pd.Series([-1], [LONG]), "exposure"),
    "index": lambda: _columns.check_aligned(X=pd.Series([1], [LONG]), y=pd.Series([1], [LONG + "s"])),
    "near name": lambda: _columns.require(pd.DataFrame({LONG: [1]}), LONG + "s", "target"),
    "other names": lambda: _columns.require(pd.DataFrame({LONG: [1]}), "lgd", "target"),
    "choice": lambda: errors.check_choice("engine", LONG, ["native"]),
    "integer": lambda: errors.check_integer("n_jobs", LONG, 1),
    "number": lambda: errors.check_number("rate", LONG, 0),
}


@pytest.mark.parametrize("refusal", REFUSALS)
def test_an_error_shows_the_two_ends_of_a_long_value(refusal):
    with pytest.raises(InputError, match="startab.*more characters.*abend") as caught:
        REFUSALS[refusal]()
    assert len(str(caught.value)) < 500


@pytest.mark.parametrize(
    "content",
    [f"id,x\na,1\nb,2\nc,{LONG}\nd,4\n", f"id,{LONG}\na,1\nb,2\nc,word\nd,4\n", f"{LONG},{LONG}\n1,2\n"],
    ids=["cell", "name", "name twice"],
)
def test_the_readers_errors_are_short(tmp_path, content):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(InputError, match="more characters") as caught:
        read_table(tmp_path / "t.csv")
    assert len(str(caught.value)) < 600


def test_ordinary_values_are_quoted_whole():
    name = "months_from_default_to_the_first_sale_of_collateral_by_the_servicer"
    assert errors.listing([name, 2, None], most=2) == f"'{name}', 2 and 1 more"
    assert errors.suggest(name[:-1], ["lgd", name]) == f"Did you mean '{name}'?"


def test_shortening_never_makes_text_longer():
    for length in range(300):
        assert len(errors.shortened("x" * length)) <= min(length, errors.MAX_QUOTED_CHARACTERS)
