"""Writes recorded samples as CSV."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamd.config.errors import as_cell
from streamd.detect.words import FIRST_WORD
from streamd.engine.channels.known_words import word_for
from streamd.engine.recorder.rows import Described, Rows, key_for

_AT_ONCE = 20_000  # lines


def as_csv(windows: Iterable[Rows], channels: Mapping[str, Described]) -> Iterator[bytes]:
    """In pieces, the first of which is the header. The rows are of these channels."""
    yield b"time,name,value\n"
    described = sorted(channels.values(), key=lambda each: key_for(each.name))
    keys, names = np.array([key_for(each.name) for each in described]), pa.array([_field(e.name) for e in described])
    for rows in (window.at(slice(at, at + _AT_ONCE)) for window in windows for at in range(0, len(window), _AT_ONCE)):
        places, values = keys.searchsorted(rows["key"]), pa.array(rows["value"]).cast(pa.string())
        if (known_words := rows["value"] >= FIRST_WORD).any():
            pairs = list(zip(places[known_words].tolist(), rows["value"][known_words].tolist(), strict=True))
            words = {pair: _field(word_for(described[pair[0]].facts["traits"], pair[1]) or "") for pair in set(pairs)}
            values = pc.replace_with_mask(values, pa.array(known_words), pa.array([words[pair] for pair in pairs]))
        lines = pc.binary_join_element_wise(written_times(rows["time"]), names.take(places), values, ",")
        yield "\n".join([*lines.to_pylist(), ""]).encode()


def written_times(times: np.ndarray) -> pa.Array:
    """RFC 3339, with no more decimals than each needs.

    >>> written_times(np.array([0, 250_000, -1])).to_pylist()
    ['1970-01-01T00:00:00Z', '1970-01-01T00:00:00.250Z', '1969-12-31T23:59:59.999999Z']
    """
    whole = pc.binary_replace_slice(pa.array(times, pa.timestamp("us")).cast(pa.string()), 10, 11, "T")
    shorter = pc.if_else(times % 1000 == 0, pc.utf8_slice_codeunits(whole, 0, 23), whole)
    shortest = pc.if_else(times % 1_000_000 == 0, pc.utf8_slice_codeunits(whole, 0, 19), shorter)
    return pc.binary_join_element_wise(shortest, "Z", "")


def _field(text: str) -> str:
    text = as_cell(text)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"\t') else text
