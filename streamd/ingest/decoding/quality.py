"""Decides whether the mark beside a reading says that it is no reading."""

import re
from collections import Counter
from collections.abc import Sequence

from streamd.ingest.decoding.problems import Unreadable, quoted

Mark = bool | float | str

_BAD_WORDS = re.compile(
    r"(?:opc.?)?(?:quality.?|status)?(?:bad|[bu]$|.*\(0x[48]\w{7}\)$|"
    r"stale|uncertain|invalid|questionable|doubtful|suspect|unreliable|err|fail|nok$|false$|"
    r"no$|off.?line|time.?out|timed.?out|"
    r"comm\w*.?(?:fail|err|los|fault|down)|disconnect|unavailable|not.?(?:conn|ok|good|valid|avail)|no.?(?:data|comm)|"
    r"out.?of.?service|(?:device|sensor|config\w*).?(?:fail|err)|last.?(?:known|usable)|schlecht|ungültig)"
)
_GOOD_WORDS = re.compile(r"(?:opc.?)?(?:quality.?)?(?:good|g$|ok$|valid$|true$|yes$|gut$)")
_OPC_DA_GOOD, _OPC_DA_NOT_GOOD = range(128, 256), {*range(36), *range(64, 92), 500}
_UA_NOT_GOOD = 1 << 30
# Fields that are true when the reading is bad.
_INVERTED = re.compile(r"(?:^|/)(?:is.?)?(?:bad|stale|invalid|questionable|err(?:or)?(?:.?code)?)$", re.IGNORECASE)
_MOST_SOURCES = 100_000


def code_of(mark: object) -> int | None:
    """A whole number, however it is written."""
    if isinstance(mark, str):
        written = re.fullmatch(r"(-?\d{1,10})(?:[.,]0+)?|0[xX]([0-9a-fA-F]{1,8})", mark.strip())
        return None if not written else int(written[1]) if written[1] else int(written[2], 16)
    whole = isinstance(mark, int | float) and not isinstance(mark, bool) and abs(mark) < 2**33 and mark == int(mark)
    return int(mark) if whole and isinstance(mark, int | float) else None


def is_quality_word(mark: object) -> bool:
    word = str(mark)[:100].strip().casefold()
    return bool(_GOOD_WORDS.match(word) or _BAD_WORDS.match(word))


def is_plainly_bad(mark: object) -> bool:
    """Whether a mark can only be about the reading, and not about the equipment."""
    if (code := code_of(mark)) is not None:
        return abs(code) >= _UA_NOT_GOOD
    return bool(re.match(r"(?:status)?(?:bad|stale|uncertain)|.*\(0x[48]\w{7}\)$", str(mark)[:300].casefold()))


def is_quality_code(mark: object) -> bool:
    code = code_of(mark)
    return code is not None and (code in _OPC_DA_NOT_GOOD or code // 4 * 4 in (128, 192, 216) or _is_ua_fault(code))


def is_inverted(field: str) -> bool:
    return bool(_INVERTED.search(field))


def _is_ua_fault(code: int) -> bool:
    return code % 2**32 >= _UA_NOT_GOOD


def good_codes(field: str, marks: Sequence[object], readings: Sequence[float] = ()) -> list[Mark]:
    """The codes that mean good, where the marks seen belong to a scheme in which that is not plain.

    >>> good_codes("q", [192, 0]), good_codes("qc", [3, 0]), good_codes("q", [0, 1, 1], [9.5, 0, 0])
    ([], [2, 3], [0, 192])
    """
    codes = [code for mark in marks if (code := code_of(mark)) is not None]
    if not codes or is_inverted(field):
        return []
    if any(code in _OPC_DA_GOOD or (code >= 4 and code % 4 == 0 and code in _OPC_DA_NOT_GOOD) for code in codes):
        return [*sorted({128, 192, *filter(_OPC_DA_GOOD.__contains__, codes)})] * ("status" in field.casefold())
    if re.search("good|valid|success|ok", field.casefold()):
        return [1]
    if any(map(_is_ua_fault, codes)):
        return [0]
    if max(codes) == 3:
        return [2, 3]
    # Under a bad code the value is zero or stands still.
    seen = {(code_of(mark), value) for mark, value in zip(marks, readings, strict=False) if abs(value) > 0}
    variety, counts = Counter(code for code, _ in seen), Counter(codes)
    best = max(sorted(counts), key=lambda code: (variety[code], counts[code]))
    return [best, 192] if seen or not readings or best else []


def is_good(mark: object, field: str = "", good: Sequence[Mark] = ()) -> bool:
    """A missing mark is good, and so is a word that is not known to be bad."""
    if isinstance(mark, dict):  # OPC UA's {"Code": …, "Symbol": …}
        mark = next((value for key, value in mark.items() if key.casefold() in ("symbol", "code")), None)
    if mark is None or mark == "" or isinstance(mark, dict | list):
        return True
    code, word = code_of(mark), str(mark)[:300].strip().casefold()
    codes = [code_of(each) for each in good]
    if good and (code is not None or None in codes):
        return word in (str(each).casefold() for each in good) if code is None else code in codes
    if is_inverted(field):
        return code == 0 or word in ("false", "no", "none")
    if code is None:
        # A failed status tells of the equipment, whose reading then matters most.
        return not _BAD_WORDS.match(word) or (re.match("fail|.$", word) is not None and "stat" in field.casefold())
    if _is_ua_fault(code):
        return False
    # OPC UA's good status is zero, with details in the upper half; OPC DA keeps the upper byte for the vendor.
    return (code % 256 in _OPC_DA_GOOD and not 256 <= code < 1024) or (
        "status" in field.casefold() and code % 1024 == 0
    )


def not_good(mark: object) -> Unreadable:
    hint = "; if that code means good, list it under `good`" * (code_of(mark) in range(4))
    return Unreadable("bad_quality", f"the reading is marked {quoted(mark)}{hint}")


class UnstatedQuality:
    """For a field that only its name shows to be a quality. It may be a measurement, or zero may mean good."""

    def __init__(self) -> None:
        self._opc_da: set[str] = set()  # the sources that have shown that scheme's good code

    def is_good(self, source: str, field: str, mark: object) -> bool:
        if (code := code_of(mark)) is None:
            return not isinstance(mark, str | bool | dict) or is_good(mark, field)
        if code == 192 and len(self._opc_da) < _MOST_SOURCES:
            self._opc_da.add(source)
        return not (abs(code) >= _UA_NOT_GOOD or (source in self._opc_da and code in _OPC_DA_NOT_GOOD))
