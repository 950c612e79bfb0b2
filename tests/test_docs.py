"""Keeps the docs in step with the code."""

import dataclasses
import re
import shlex
from typing import get_args

import pytest
import yaml
from pydantic import BaseModel, TypeAdapter

from streamd.cli.main import parse
from streamd.config.rules import ALERT_KINDS
from streamd.config.settings import Settings
from streamd.engine.engine import Engine
from streamd.engine.showing.views import snapshot
from streamd.notify.email import _ADVICE
from streamd.web.backend import Health, RecorderHealth
from streamd.web.metrics import exposition
from tests.series import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def first_cells(text):
    """The names in the first column of the tables, each with the cell beside it."""
    rows = re.findall(r"(?m)^\| (`.*?) \|(.*?)\|", text)
    return {name: beside.strip() for names, beside in rows for name in re.findall(r"`(\w+)`", names)}


def models_in(annotation):
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in get_args(annotation) for model in models_in(argument)]


def models_at(path):
    models = [Settings]
    for key in filter(None, path.split(".")):
        models = models_in(models[0].model_fields[key].annotation)
    return models


SECTIONS = {
    "" if title == "Top level" else title.strip("`"): first_cells(body)
    for title, body in re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", read("settings.md"))
}


@pytest.mark.parametrize("path", SECTIONS)
def test_the_settings_page_has_every_key_and_its_default(path):
    fields = {
        field.alias or key: (model, field) for model in models_at(path) for key, field in model.model_fields.items()
    }
    assert set(SECTIONS[path]) == set(fields) - (set() if path else set(SECTIONS))
    for key, written in SECTIONS[path].items():
        model, field = fields[key]
        if re.fullmatch(r"`[^`]+`", written):
            value = TypeAdapter(field.rebuild_annotation()).validate_python(written.strip("`"))
            assert value == field.default, (model, key)


def exposed(detail):
    empty = {"sinks": [], "own_alerts": [], "rejected": {}, "skipped": {}, "unmatched_rules": []}
    empty["recorder"] = RecorderHealth()
    health = Health(*(empty.get(field.name, 0) for field in dataclasses.fields(Health)))
    return set(re.findall(r"# TYPE (streamd_\w+)", b"".join(exposition(snapshot(Engine()), health, detail)).decode()))


def test_the_metrics_page_has_every_series():
    documented = first_cells(read("metrics.md").partition("## HTTP routes")[0])
    assert set(documented) == exposed("all")
    marked = {name for name, mark in documented.items() if mark == "✓"}
    assert marked == exposed("basic") - exposed("none") | {"streamd_alert_firing"}


def test_the_inputs_page_has_every_reason_for_skipping():
    source = "".join(
        path.read_text("utf-8") for path in (ROOT / "streamd/ingest").rglob("*.py") if "files" not in path.parts
    )
    reasons = set(re.findall(r'Unreadable\(\s*"(\w+)"', source))
    assert reasons and reasons <= set(re.findall(r"`(\w+)`", read("inputs.md")))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_commands_and_settings_in_a_page_work(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists(), target
        titles = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text("utf-8")) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
    for command in re.findall(
        r"(?m)^(?:\$ )?streamd ((?:.*\\\n)*.*)", "".join(re.findall(r"(?s)```(?:sh|console)(.*?)```", text))
    ):
        assert parse(shlex.split(command.replace("\\\n", "").partition(" > ")[0], comments=True)).run
    for example in re.findall(r"(?s)```yaml(.*?)```", text):
        assert Settings.model_validate(yaml.safe_load(example))


def words_of(text):
    return [float(word) if re.fullmatch(r"-?\d+(\.\d+)?(e-?\d+)?", word) else word for word in text.split()]


@pytest.mark.parametrize(
    ("command", "shown"), re.findall(r"(?ms)^\$ streamd (.*?)\n(.*?)^(?=```|\$)", read("reliability.md"))
)
def test_the_reliability_examples_print_what_the_page_shows(cli, monkeypatch, command, shown):
    monkeypatch.chdir(ROOT)
    expected = [pytest.approx(word, rel=1e-4) if isinstance(word, float) else word for word in words_of(shown)]
    # The last of six digits depends on the processor.
    assert words_of(cli(*shlex.split(command)).out)[: len(expected)] == expected


def test_the_example_of_a_check_is_the_real_one():
    sources = ("streamd/detect/checks/stuck.py", "streamd/detect/checks/listed.py", "tests/detect/test_conformance.py")
    for example, source in zip(
        re.findall(r"(?s)```(?:python|text)\n(.*?)```", read("architecture.md")), sources, strict=True
    ):
        assert all(part.strip() in (ROOT / source).read_text("utf-8") for part in example.split("\n\n\n"))


@pytest.mark.parametrize("kind", ALERT_KINDS)
def test_every_kind_of_alert_is_explained_under_one_name(kind):
    label, page = kind.replace("_", " ").capitalize(), (ROOT / "streamd/web/static/parts.js").read_text("utf-8")
    assert f'  {kind}: "{label}",' in page and re.search(rf'(?m)^  "?{label}"?: "\w', page)
    assert kind in first_cells(read("alerts.md")) and kind in _ADVICE
    assert kind in re.findall(r"\w+", (ROOT / "deploy/snmp/STREAMD-MIB.txt").read_text("utf-8"))
