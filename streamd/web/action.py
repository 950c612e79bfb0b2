"""What an operator asks for."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from streamd.config.durations import Duration, format_duration
from streamd.config.scope import Name, Scope
from streamd.config.section import Number
from streamd.config.windows import Reason, Written, Zone
from streamd.engine.changing.actions import LONGEST_SHELF

ON_A_WINDOW = ("extend_maintenance", "end_maintenance", "cancel_maintenance")
# Each of these fields, with the actions that need it and the others that may have it.
_FIELDS = {
    "level": (("strike",), ()),
    "to": (("rename",), ()),
    "window": (ON_A_WINDOW, ("accept",)),
    "until": (("extend_maintenance",), ("maintenance",)),
    "alert": ((), ("acknowledge", "note")),
    "start": ((), ("maintenance", "extend_maintenance", "end_maintenance")),
    **dict.fromkeys(("every", "repeat_until", "timezone"), ((), ("maintenance",))),
}


class Action(Scope):
    action: Literal[
        "shelve", "unshelve", "confirm", "accept", "strike", "relearn", "replaced", "forget", "rename",
        "acknowledge", "note", "maintenance", "extend_maintenance", "end_maintenance", "cancel_maintenance",
    ]  # fmt: skip
    reason: Reason = ""
    by: str = Field("", max_length=100)
    duration: Duration | None = None
    level: Number | None = None
    to: Name | None = None
    alert: Written | None = None  # an id
    window: Written | None = None  # an id
    start: Written | None = Field(None, alias="from")
    until: Written | None = None
    every: Written | None = None
    repeat_until: Written | None = None
    timezone: Zone | None = None
    dry_run: bool = False  # it only says what it would touch
    expect: Annotated[int, Field(ge=0)] | None = None  # so many channels, or it does nothing

    def _may_select_nothing(self) -> bool:
        return bool(self.alert) or self.action in ON_A_WINDOW

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        for name, (needing, taking) in _FIELDS.items():
            written = type(self).model_fields[name].alias or name
            if getattr(self, name) is None and self.action in needing:
                raise ValueError(f"{self.action} needs {written}")
            if getattr(self, name) is not None and self.action not in (*needing, *taking):
                raise ValueError(f"{self.action} takes no {written}")
        if self.action in ON_A_WINDOW and self.selection:
            raise ValueError(f"{self.action} takes a window, and no channels")
        if self.action == "shelve" and not (self.reason.strip() and self.duration):
            raise ValueError("shelving needs a reason and a duration")
        if self.action == "note" and not self.reason.strip():
            raise ValueError("a note needs its text as the reason")
        if self.action == "maintenance" and bool(self.until) == bool(self.duration):
            raise ValueError("maintenance needs either until or a duration")
        if self.duration and self.duration > LONGEST_SHELF:
            raise ValueError(
                f"{'shelving' if self.action == 'shelve' else 'it'} lasts at most {format_duration(LONGEST_SHELF)}"
            )
        return self

    def for_the_log(self) -> dict[str, Any]:
        own = self.model_dump(include={"action", "reason", "by", "level", "to", "alert", "window"}, exclude_none=True)
        return {"channel": ""} | own | self.selection
