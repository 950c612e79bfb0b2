"""Describes the layout of saved rows, so that a later release can read them field by field."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Fields that earlier formats saved under another name, at any depth. No field may take one of the old names.
RENAMED = {
    "annex": "residual_slot",
    "bustle": "recent_move",
    "caution": "threshold_factor",
    "deaf": "downtime",
    "drift_way": "drift_allowance",
    "excuse": "transient",
    "excused": "suppressed",
    "glossary": "word_table",
    "habits": "regular",
    "hindsight": "past_errors",
    "home": "start_level",
    "landmark_stamps": "old_sample_stamps",
    "landmark_values": "old_sample_values",
    "lane": "mode_row",
    "lane_troubled": "mode_row_troubled",
    "lean": "bias",
    "loudest": "noisiest",
    "loudness": "noise_size",
    "on_a_trip": "in_a_transient",
    "outgrown": "noise_outdated",
    "precedent": "envelope",
    "slow_lean": "slow_bias",
    "speaks": "has_words",
    "spender": "test_group",
    "stair": "plateau_step",
    "stair_votes": "plateau_votes",
    "standing": "reference_status",
    "strays": "scatter",
    "surprise": "innovation",
    "survey": "subsample",
    "surveyed": "sampled",
    "trifle": "negligible",
    "trips": "transients",
    "unruly": "too_noisy",
    "vouched": "verified",
    "vouched_at": "verified_at",
    "wary_drift": "raised_drift",
    "ways": "reversals",
}


def describe(dtype: np.dtype[Any]) -> Any:
    """A dtype as plain data."""
    if dtype.subdtype:
        return {"each": describe(dtype.subdtype[0]), "shape": list(dtype.subdtype[1])}
    if dtype.fields is None:
        return dtype.str
    fields = [[name, describe(field[0]), field[1]] for name, field in dtype.fields.items()]
    return {"fields": fields, "size": dtype.itemsize}


def rebuild(description: Any) -> np.dtype[Any]:
    if isinstance(description, str):
        if (dtype := np.dtype(description)).kind not in "biuf":
            raise ValueError(f"a saved field cannot be of type {description}")
        return dtype
    if "each" in description:
        return np.dtype((rebuild(description["each"]), tuple(description["shape"])))
    names, parts, offsets = zip(*description["fields"], strict=True)
    names, formats = tuple(RENAMED.get(name, name) for name in names), [rebuild(part) for part in parts]
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": description["size"]})


def convert(saved: NDArray[np.void], dtype: np.dtype[np.void]) -> NDArray[np.void]:
    """Rows in today's layout. A field that is new starts at zero; one that changes shape needs a new name."""
    rows = np.zeros(saved.shape, dtype)
    copy_fields(saved, rows)
    return rows


def copy_fields(source: NDArray[Any], target: NDArray[Any]) -> None:
    """Copies the fields that both have, at any depth."""
    if target.dtype.names is None:
        target[...] = source
        return
    for name in set(target.dtype.names) & set(source.dtype.names or ()):
        copy_fields(source[name], target[name])
