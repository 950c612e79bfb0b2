from hypothesis import given, settings
from hypothesis import strategies as st

from streamd.config.patterns import PatternIndex, glob


def paths(*levels):
    return st.lists(st.sampled_from(levels), min_size=1, max_size=3).map("/".join)


@settings(max_examples=1500)
@given(
    st.lists(paths("a", "b", "ab", "", "*", "**", "a*", "a**", "**b"), max_size=6),
    paths("a", "b", "ab", "aab", "", "*"),
)
def test_the_index_finds_what_trying_every_pattern_finds(patterns, name):
    expected = tuple(place for place, pattern in enumerate(patterns) if glob(pattern).fullmatch(name))
    assert PatternIndex(patterns).matching(name) == expected
