"""Users' text stays text on a terminal."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdfs.cli.printable import printable, quoted, quoted_name

texts = st.text(st.sampled_from("\x1b\x9b\r\n\x7f\u202e\udc80\ud800") | st.characters())


@pytest.mark.parametrize(
    ("text", "shown"),
    [("é 日本 \\", "é 日本 \\"), ("é\x1b[2J", "é\\x1b[2J"), ("a\r\nb", "a\\r\\nb"), ("\u202egnp", "\\u202egnp")],
    ids=ascii,
)
def test_only_what_a_terminal_would_obey_or_hide_is_escaped(text, shown):
    assert printable(text) == shown


def test_the_caller_may_keep_some_controls():
    assert printable("a\tb\r\n", keep="\n\t") == "a\tb\\r\n"


@given(texts, st.binary(), st.none() | st.integers(0, 8))
def test_anything_comes_out_as_one_printable_line(text, data, limit):
    assert printable(text).isprintable()
    assert quoted(data + text.encode(errors="surrogatepass"), limit).isprintable()


@pytest.mark.parametrize(
    ("data", "shown"),
    [
        (b"", '""'),
        ('é"\n'.encode(), r'"é\"\n"'),
        (b"\0\x7f", r'"\u0000\u007f"'),
        (b"\xff", r'"\xff"'),
        (rb"\xff", r'"\\xff"'),
    ],
)
def test_contents_are_shown_without_ambiguity(data, shown):
    assert quoted(data) == shown


def test_contents_over_the_limit_are_cut_and_their_size_is_given():
    assert quoted(b"abc", 3) == '"abc"'
    assert quoted(b"abcd", 3) == '"abc"... (4 bytes)'


@pytest.mark.parametrize(
    ("name", "shown"),
    [("conf/é", "conf/é"), ('a"b', 'a"b'), ("a b", '"a b"'), ('"a', r'"\"a"'), ("a\u202e", r'"a\u202e"')],
    ids=ascii,
)
def test_a_name_is_quoted_only_when_it_must_be(name, shown):
    assert quoted_name(name) == shown
