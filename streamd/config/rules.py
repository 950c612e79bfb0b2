"""The `channels` section: rules, and how they combine for one channel."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from streamd.config.durations import DAY, MINUTE, YEAR, AutoDuration, AutoSpan, Duration, DurationOrNever
from streamd.config.meanings import TRUTH_WORDS, plain
from streamd.config.moments import check_zone
from streamd.config.patterns import check_pattern, referenced, wildcards
from streamd.config.section import Label, NotNegative, Number, OneOrMore, Positive, Section, Text

AlertKind = Literal[
    "shift", "variance", "maintenance_due", "out_of_tolerance", "stale", "stuck", "failure_rate", "model"
]
Severity = Literal["info", "warning", "critical"]
ALERT_KINDS: tuple[AlertKind, ...] = get_args(AlertKind)
SEVERITIES: tuple[Severity, ...] = get_args(Severity)  # the mildest first
MOST_REFERENCES = 8
LONGEST_WORD = 40
_BY_MODE = ("limits", "threshold")


class Bounds(Section):
    low: Number | None = None
    high: Number | None = None


Inputs = Annotated[list[Text], Field(min_length=2, max_length=16)]


class Derive(Section):
    product: Inputs | None = None
    ratio: Inputs | None = None
    sum: Inputs | None = None
    difference: Inputs | None = None
    max_age: Duration = 5 * MINUTE

    @model_validator(mode="after")
    def _one_operation(self) -> Self:
        if len(self._given()) != 1:
            raise ValueError("give exactly one of product, ratio, sum and difference")
        if self.operation in ("ratio", "difference") and len(self.inputs) != 2:
            raise ValueError(f"a {self.operation} takes two channels")
        return self

    def _given(self) -> list[str]:
        return [name for name in ("product", "ratio", "sum", "difference") if getattr(self, name)]

    @property
    def operation(self) -> str:
        return self._given()[0]

    @property
    def inputs(self) -> list[str]:
        return list(getattr(self, self.operation))


class Failures(Section):
    kind: Literal["events", "counter", "status", "hours_between"]
    mtbf: Duration | None = None
    up: Number = 1.0


DriftClass = Literal["ADWIN", "KSWIN", "PageHinkley"]
AnomalyClass = Literal["HalfSpaceTrees", "OneClassSVM"]


def _number_if_one(written: Any) -> Any:
    """The settings file leaves every number as text, for its key to decide. These keys are river's."""
    for kind in (int, float) if isinstance(written, str) else ():
        with contextlib.suppress(ValueError):
            return kind(written)
    return written


class Model(Section):
    river: Literal[DriftClass, AnomalyClass]
    params: dict[str, Annotated[bool | int | float | str, BeforeValidator(_number_if_one)]] = Field(
        default_factory=dict
    )
    inputs: Annotated[list[Text], Field(max_length=64)] = Field(default_factory=list)
    quantile: Annotated[float, Field(gt=0.5, lt=1)] = 0.999
    hold: Annotated[int, Field(ge=1)] = 30

    @model_validator(mode="after")
    def _inputs_suit_the_class(self) -> Self:
        if self.inputs and self.river in get_args(DriftClass):
            raise ValueError(f"{self.river} watches one channel and takes no inputs")
        return self


def _spellings(written: list[Any]) -> list[str]:
    """Numbers as `%g` writes them, and words in their plain form. A word that is read as a number is that too."""
    spelt = []
    for each in written:
        text = plain(str(each))
        if not (isinstance(each, str | int | float) and 0 < len(text) <= LONGEST_WORD):
            raise ValueError(f"must be a number or a word of up to {LONGEST_WORD} characters, or a list of those")
        spelt += [spelling_of(text), *([f"{TRUTH_WORDS[text]:g}"] if text in TRUTH_WORDS else [])]
    return list(dict.fromkeys(spelt))


def spelling_of(value: str) -> str:
    """The form in which a mode or a word is compared with those that a rule lists."""
    with contextlib.suppress(ValueError):
        return f"{float(value):g}"
    return plain(value)


Spellings = Annotated[list[str], BeforeValidator(_spellings), OneOrMore, Field(max_length=256)]


class Rule(Section):
    """One entry of `channels`; also the result of combining all that match a channel."""

    match: Text = "**"
    ignore: bool = False
    false_alarm_every: Duration = YEAR
    warmup: AutoSpan = None
    nominal: Number | None = None
    noise: Positive | None = None
    min_shift: NotNegative | None = None
    direction: Literal["both", "up", "down"] = "both"
    adopt_after: DurationOrNever = 7 * DAY
    wraps_at: Positive | None = None
    counter: bool | None = None
    rate_per: Duration = 1.0
    mode_from: Text | None = None
    in_mode: Spellings = Field(default_factory=list)
    healthy_words: Spellings = Field(default_factory=list)
    find_states: bool = True
    timezone: Annotated[str, AfterValidator(check_zone)] = "UTC"
    maintenance_from: Text | None = None
    explained_by: Annotated[list[Text], OneOrMore, Field(max_length=MOST_REFERENCES)] = Field(default_factory=list)
    limits: Bounds = Bounds()
    deadband: NotNegative | None = None
    on_delay: AutoSpan = None
    off_delay: AutoSpan = None
    lead_time: Duration = DAY
    fleet: Annotated[str, Field(min_length=1, max_length=100)] | None = None
    outage: bool | None = None
    strategy: Literal["adaptive", "fixed", "three_level"] = "adaptive"
    threshold: Bounds = Bounds()
    stale_after: AutoDuration = None
    expire_after: DurationOrNever = 90 * DAY
    disable: Annotated[list[AlertKind], OneOrMore] = Field(default_factory=list)
    severity: dict[AlertKind, Severity] = Field(default_factory=dict)
    unit: Annotated[str, Field(max_length=32)] = ""
    labels: dict[Label, Text] = Field(default_factory=dict)
    derive: Derive | None = None
    failures: Failures | None = None
    model: Model | None = None

    @field_validator("match")
    @classmethod
    def _is_a_pattern(cls, pattern: str) -> str:
        return check_pattern(pattern)

    @field_validator("severity", mode="before")
    @classmethod
    def _one_severity_for_all(cls, written: Any) -> Any:
        if not isinstance(written, str):
            return written
        if written not in get_args(Severity):
            raise ValueError("must be info, warning or critical, or one of those for each kind of alert")
        return dict.fromkeys(ALERT_KINDS, written)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if problem := self.contradiction(alone=True):
            raise ValueError(problem)
        if self.derive and not self.input_patterns():
            raise ValueError("derive needs an input whose name fills every * of match, such as ./forward_power")
        return self

    def input_patterns(self) -> list[str]:
        """Patterns of the inputs whose names are enough to name this rule's derived channel."""
        patterns = [referenced(self.match, name) for name in self.derive.inputs] if self.derive else []
        return [pattern for pattern in patterns if wildcards(pattern) == wildcards(self.match)]

    def contradiction(self, *, alone: bool = False) -> str | None:
        """What cannot hold together. A rule `alone` may leave the missing parts to other rules."""
        low, high = self.limits.low, self.limits.high
        if low is not None and high is not None and low >= high and not self.wraps_at:
            return f"the low limit ({low:g}) must be below the high limit ({high:g})"
        if not self.wraps_at:
            for value in (self.threshold.low, self.threshold.high):
                if value is not None and ((low is not None and value < low) or (high is not None and value > high)):
                    return f"the threshold {value:g} must lie within the limits"
        if self.counter and self.wraps_at:
            return "a counter needs no wraps_at: every fall is taken for a wrap or a reset"
        if self.counter and self.failures:
            return "for a counter of failures, failures: {kind: counter} is enough"
        if self.explained_by and self.failures:
            return "explained_by is for a measurement, not for failures"
        if alone:
            return None
        if self.in_mode and not self.mode_from:
            return "in_mode needs mode_from, which names the channel that gives the mode"
        if self.noise is not None and self.nominal is None:
            return "noise replaces the warm-up only together with nominal"
        if self.strategy != "adaptive" and self.threshold == Bounds():
            return f"strategy {self.strategy} needs a threshold"
        if (self.threshold.low is not None and low is None) or (self.threshold.high is not None and high is None):
            return "a threshold needs a limit on the same side"
        return None

    @property
    def counts_events(self) -> bool:
        return self.failures is not None and self.failures.kind == "events"

    def severity_of(self, kind: AlertKind) -> Severity:
        return self.severity.get(kind, "critical" if kind == "out_of_tolerance" else "warning")


DEFAULT_RULE = Rule()


def combine(rules: Sequence[Rule], holds: Callable[[Rule], bool] = lambda rule: True) -> Rule:
    """Later keys win. Limits, thresholds, labels and severities combine key by key.

    `holds` says whether a rule's `in_mode` is met. If it is not, that rule's limits and thresholds are left out; or,
    where it has none, those of the rules before it.
    """
    merged: dict[str, Any] = {}
    for rule in rules:
        keys = rule.model_fields_set
        if rule.in_mode and not holds(rule):
            merged = {
                key: value for key, value in merged.items() if key not in _BY_MODE or not keys.isdisjoint(_BY_MODE)
            }
            keys = keys.difference(_BY_MODE)
        for key in keys:
            value, earlier = getattr(rule, key), merged.get(key)
            if isinstance(value, Bounds) and earlier and value.model_fields_set:
                value = earlier.model_copy(update=value.model_dump(exclude_unset=True))
            elif isinstance(value, dict) and earlier:
                value = earlier | value
            elif key == "in_mode" and earlier and value:
                value = list(dict.fromkeys([*earlier, *value]))
            merged[key] = value
    return DEFAULT_RULE.model_copy(update=merged)


def combine_in(rules: Sequence[Rule], mode: str | None) -> Rule:
    """For one mode, or for a channel whose mode is not known. A later `in_mode: []` undoes those before it."""
    undone = max(
        (place for place, rule in enumerate(rules) if "in_mode" in rule.model_fields_set and not rule.in_mode),
        default=0,
    )
    free = {id(rule) for rule in rules[:undone]}
    combined = combine(rules, lambda rule: id(rule) in free or mode in rule.in_mode)
    if combined.in_mode and combined.threshold == Bounds():
        return combined.model_copy(update={"strategy": "adaptive"})
    return combined


def contradiction_among(rules: Sequence[Rule], *, alone: bool = False) -> str | None:
    """In any of the modes that they name."""
    combined = (combine_in(rules, mode) for mode in (None, *combine(rules).in_mode))
    return next(filter(None, (rule.contradiction(alone=alone) for rule in combined)), None)
