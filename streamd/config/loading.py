"""Turns a settings file into `Settings`, or into errors that name the file, line and key."""

import difflib
import logging
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from streamd.config.encodings import decode_text, guessed_code_page
from streamd.config.errors import UserError, printable
from streamd.config.patterns import PatternIndex
from streamd.config.rules import Rule, contradiction_among
from streamd.config.settings import Settings
from streamd.config.yaml_text import Document, Place

log = logging.getLogger(__name__)

_LARGEST_FILE = 8 << 20
_MOST_ERRORS = 20
_PLAIN_WORDS = {
    "missing": "is required",
    "float_parsing": "must be a number, with a point for decimals",
    "float_type": "must be a number",
    "int_parsing": "must be a whole number",
    "bool_parsing": "must be true or false",
    "string_type": "must be text; put it in quotes",
    "model_type": "must be a set of keys and values",
    "model_attributes_type": "must be a set of keys and values",
    "dict_type": "must be a set of keys and values",
    "union_tag_not_found": "needs a type",
}


def load_settings(path: Path | None, overrides: Mapping[str, Any] | None = None, *, secrets: bool = True) -> Settings:
    """`overrides` come from flags. Without `secrets`, no secret or certificate needs to be at hand."""
    source = printable(str(path)) if path else "the command line"
    document = Document(_read(path) if path else "", source)
    if not isinstance(written := {} if document.value is None else document.value, dict):
        raise UserError(f"{source}:1: settings are keys and values, such as mqtt: and channels:")
    for key, value in (overrides or {}).items():
        merge = isinstance(value, dict) and isinstance(written.get(key), dict)
        written[key] = written[key] | value if merge else value
    try:
        context = {"folder": path.absolute().parent if path else Path.cwd(), "secrets": secrets}
        settings = Settings.model_validate(written, context=context)
        problems = list(_conflicts(settings.channels))
    except ValidationError as error:
        problems = [_explain(details, written) for details in error.errors()]
    if not problems:
        return settings
    lines = [
        printable(f"{source}{f':{document.line_of(place)}' if path else ''}: {_dotted(place)}{problem}", 500)
        for place, problem in problems[:_MOST_ERRORS]
    ]
    raise UserError("\n".join(dict.fromkeys(lines)))


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise UserError(f"cannot read {printable(str(path))}: {error.strerror}") from None
    if len(data) > _LARGEST_FILE:
        raise UserError(f"{printable(str(path))} is larger than {_LARGEST_FILE >> 20} MB; is it a settings file?")
    if (encoding := guessed_code_page(data)) is not None:
        log.warning(
            "%s is not UTF-8, and was read as %s; if names in it look wrong, save it as UTF-8",
            printable(str(path)),
            encoding,
        )
    return decode_text(data)


def _dotted(place: Place) -> str:
    text = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in place).lstrip(".")
    return f"{text}: " if text else ""


def _conflicts(rules: list[Rule]) -> Iterator[tuple[Place, str]]:
    """Tries each rule together with every rule that covers its whole pattern."""
    patterns = PatternIndex(rule.match for rule in rules)
    # What a general rule lacks, the narrower rules under it may give.
    general = {place for rule in rules for place in patterns.matching(rule.match) if rules[place].match != rule.match}
    for index, rule in enumerate(rules):
        example = rule.match.replace("**", "\1/\1").replace("*", "\1")
        covering = [rules[place] for place in patterns.matching(example)]
        if problem := contradiction_among(covering, alone=index in general):
            yield ("channels", index), problem


def _models_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in get_args(annotation) for model in _models_in(argument)]


def _explain(error: ErrorDetails, written: Any) -> tuple[Place, str]:
    """Follows an error's location through the file and the models, dropping the steps that pydantic adds."""
    place: list[str | int] = []
    models: list[type[BaseModel]] = [Settings]
    keys: list[str] = []
    for step in error["loc"]:
        if len(models) > 1 and isinstance(step, str):  # the tag of a union
            models = [model for model in models if step in get_args(model.model_fields["type"].annotation)]
            continue
        if isinstance(step, str) and models:
            keys = [field.alias or name for name, field in models[0].model_fields.items()]
            field = models[0].model_fields.get(step)
            models = _models_in(field.annotation) if field else []
        if step in (range(len(written)) if isinstance(written, list) else written if isinstance(written, dict) else ()):
            written = written[step]
        elif error["type"] != "missing":
            continue
        place.append(step)
    return tuple(place), _problem(error, keys)


def _problem(error: ErrorDetails, keys: list[str]) -> str:
    context = error.get("ctx", {})
    if error["type"] in ("extra_forbidden", "invalid_key") and str(error["loc"][-1]).isdigit():
        return "unknown key; write decimals with a point, such as 80.5, because a comma starts the next key"
    if error["type"] == "extra_forbidden":
        return "unknown key; " + _nearest(str(error["loc"][-1]), keys)
    if error["type"] in ("literal_error", "union_tag_invalid"):
        choices = re.findall(r"'([^']+)'", context.get("expected") or context["expected_tags"])
        given = str(context.get("tag", error["input"] or ""))
        return f"{given!r} is not known; {_nearest(given, choices)}"
    return _PLAIN_WORDS.get(error["type"]) or (
        error["msg"].removeprefix("Value error, ").replace("Input should", "must").replace("String should", "must")
    )


def _nearest(word: str, choices: list[str]) -> str:
    close = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.55)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(choices)}"
