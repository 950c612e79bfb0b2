"""Works out how text was saved."""

import codecs
import re

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_LETTERS = re.compile(rb"[\xc0-\xff\xa8\xb8\xb2\xb3\xaf\xbf\xaa\xba]+")
STRAY_BYTES = "streamd-code-page"


def detect_encoding(start: bytes) -> str:
    """The encoding of text that begins with these bytes.

    >>> [detect_encoding(text.encode(name)) for text, name in [("Größe", "cp1252"), ("Потужність", "cp1251")]]
    ['cp1252', 'cp1251']
    """
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    odd, even = start[1:200:2], start[0:200:2]
    if odd.count(0) > len(odd) / 3 and even.count(0) <= odd.count(0) / 4 and len(start) % 2 == 0:
        return "utf-16-le"
    if even.count(0) > len(even) / 3 and odd.count(0) <= even.count(0) / 4 and len(start) % 2 == 0:
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return _code_page(start)
    return "utf-8"


def _code_page(text: bytes) -> str:
    """Cyrillic words are all high bytes; Western accents stand among ASCII letters."""
    votes = 0
    for run in _LETTERS.finditer(text):
        around = text[max(run.start() - 1, 0) : run.start()] + text[run.end() : run.end() + 1]
        votes += -1 if re.search(rb"[A-Za-z]", around) else len(run[0]) - 1
    return "cp1251" if votes > 0 else "cp1252"


def _read_as_code_page(error: UnicodeError) -> tuple[str, int]:
    """A file can pass for UTF-8 until its first accent, far from the start."""
    if not isinstance(error, UnicodeDecodeError) or not error.encoding.startswith("utf-8"):
        return codecs.replace_errors(error)  # type: ignore[return-value]
    nearby = error.object[max(error.start - 100, 0) : error.end + 100]
    return error.object[error.start : error.end].decode(_code_page(nearby), "replace"), error.end


codecs.register_error(STRAY_BYTES, _read_as_code_page)


def decode_text(data: bytes, encoding: str | None = None) -> str:
    return data.decode(encoding or detect_encoding(data), STRAY_BYTES).removeprefix("\ufeff")


def guessed_code_page(data: bytes) -> str | None:
    """The one in which all or some of this text will be read, if that has to be guessed."""
    if (encoding := detect_encoding(data)).startswith("cp"):
        return encoding
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return _code_page(data) if encoding.startswith("utf-8") else None
    return None
