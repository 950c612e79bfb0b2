"""Finds the fields that give the quality of a reading, by their names and by their values."""

from collections.abc import Collection, Iterator

from streamd.ingest.decoding import quality
from streamd.ingest.decoding.vocabulary import (
    PLAIN_QUALITY,
    QUALITY,
    STATUS,
    words_of,
)
from streamd.ingest.guessing.sample import Field

_USUAL_GOOD_CODES = {0, 1, 2, 3, 128, *range(192, 196), *range(216, 220)}


def find_qualities(
    fields: list[Field], numeric: list[Field], values: Collection[Field]
) -> Iterator[tuple[Field, Field | None]]:
    lone_value = bool(values) or sum(not _holds_marks(each) for each in numeric) == 1
    by_name = {_name_apart(each.name, "value"): each for each in reversed(fields)}
    for each in (each for each in fields if each not in values):
        # Beside a reading that has a name of its own, a steady 192 may well be another.
        telling = bool(values) or each.is_text or len(each.filled) > 1 or each.name.isdigit()
        owner = _owner(each, by_name)
        if _is_quality(each, owner, tagged=bool(values)) or (lone_value and telling and _holds_marks(each)):
            yield each, owner


def _holds_marks(each: Field) -> bool:
    """Whether its values are those of a quality, whatever it is called."""
    if each.share(quality.is_quality_code) == 1:
        return each.share(_is_opc_good) >= 0.5
    return (
        each.share(
            lambda mark: str(mark).casefold().startswith("good") or (each.is_text and quality.is_plainly_bad(mark))
        )
        == 1
    )


def _is_opc_good(mark: object) -> bool:
    return quality.code_of(mark) == 192


def _name_apart(name: str, without: str) -> tuple[str, ...]:
    """Its parent, and its own words."""
    return name.rpartition("/")[0], *(word for word in words_of(name) if word != without)


def _owner(each: Field, by_name: dict[tuple[str, ...], Field]) -> Field | None:
    """The field after which a quality is named, as `power` is for `power_quality`."""
    words = words_of(each.name)
    if len(words) < 2 or not (marks := [word for word in (words[-1], words[0]) if word in QUALITY or word in STATUS]):
        return None
    return by_name.get(_name_apart(each.name, marks[0]))


def _is_quality(each: Field, owner: Field | None, *, tagged: bool) -> bool:
    name = next(word for word in words_of(each.name)[::-1] if word in QUALITY or word in STATUS) if owner else each.name
    beside_value = tagged or bool(owner)
    if not (name in PLAIN_QUALITY and name in QUALITY) and not (beside_value and (name in QUALITY or name in STATUS)):
        return name in QUALITY and each.share(quality.is_quality_code) == 1 and each.share(_is_opc_good) >= 0.5
    if beside_value and quality.is_inverted(name) and each.is_whole:
        return True
    if any(isinstance(value, dict) for value in each.values) or not each.filled:
        return name in QUALITY
    codes = {code for mark in each.filled if (code := quality.code_of(mark)) is not None}
    if each.share(lambda mark: quality.code_of(mark) is not None) < 0.5:
        truths = each.share(lambda mark: str(mark).casefold() in ("true", "false", "yes", "no")) > 0
        if name not in QUALITY and (owner or not truths) and each.share(quality.is_plainly_bad):
            return True
        if name not in QUALITY:  # it may tell of the equipment, whose reading then matters most
            return (
                not owner and each.share(quality.is_quality_word) > 0.25 and (quality.is_inverted(name) or not truths)
            )
        return each.share(quality.is_quality_word) > (0 if beside_value else 0.99)
    plainly_opc = each.share(quality.is_quality_code) == 1 and (192 in codes or max(map(abs, codes)) >= 2**30)
    usual = quality.code_of(each.filled.most_common(1)[0][0]) in _USUAL_GOOD_CODES and len(codes) <= 8
    usual = usual or all(code % 4 == 0 and quality.is_quality_code(code) for code in codes)
    return plainly_opc or (beside_value and name in QUALITY and usual)
