"""The base of every settings model, and field types that several share."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

_LABEL = re.compile(r"[a-zA-Z][a-zA-Z0-9_]*")
# These already identify an alert or a series.
RESERVED_LABELS = frozenset({"alert", "alertname", "channel", "severity", "mode", "job", "instance"})


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_is_default(cls, written: Any) -> Any:
        return {} if written is None else written


def check_label(name: str) -> str:
    if not _LABEL.fullmatch(name):
        raise ValueError(f"{name!r} cannot be a label; use letters, digits and _, starting with a letter")
    if name in RESERVED_LABELS:
        raise ValueError(f"{name!r} is a label that streamd or Prometheus sets itself; choose another")
    return name


def _listed(written: Any) -> Any:
    if written is None:
        return []
    return written if isinstance(written, list | tuple) else [written]


def _not_boolean(written: Any) -> Any:
    if isinstance(written, bool):
        raise ValueError("must be a number")
    return written


OneOrMore = BeforeValidator(_listed)
Label = Annotated[str, AfterValidator(check_label)]
Text = Annotated[str, Field(min_length=1, max_length=1024)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
