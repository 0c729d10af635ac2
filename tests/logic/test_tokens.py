from hypothesis import given
from hypothesis import strategies as st

from colomoto_sbcn.logic.parser import Tokenizer

PIECES = ["A", "b-1", "2", "@", *"()!&|-.+ \t\xa0", "->", " >= 1", ": 2", '"x (y)"', "'", "[- 1]"]


@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_a_name_that_is_not_used_changes_no_token(text):
    assert Tokenizer([]).split(text) == Tokenizer(["Ca2+"]).split(text)
