import math

import pytest

from streamd.config.durations import Span
from streamd.config.errors import UserError
from streamd.config.loading import load_settings
from streamd.config.patterns import glob
from streamd.config.rules import Rule, combine
from tests.series import ROOT


@pytest.fixture
def load(tmp_path):
    def read(text, encoding="utf-8"):
        (path := tmp_path / "site.yaml").write_bytes(text.encode(encoding))
        return load_settings(path)

    return read


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.yaml")), ids=lambda path: path.name)
def test_the_shipped_examples_load(path):
    assert any(rule.limits.model_fields_set for rule in load_settings(path).channels)


@pytest.mark.parametrize("text", ["", "# nothing\n", "mqtt:\nchannels:\nsinks:\n"])
def test_every_section_is_optional(load, text, tmp_path):
    settings = load(text)
    assert (settings.mqtt.address.port, settings.state_dir) == (1883, tmp_path / "state")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("channels: [{limits: {low: 80,5}}]", "write decimals with a point"),
        ("mqqt: {}", "site.yaml:1: mqqt: unknown key; did you mean mqtt?"),
        (
            "channels:\n  - match: a\n    lead_tme: 4h",
            "site.yaml:3: channels[0].lead_tme: unknown key; did you mean lead_time?",
        ),
        (
            "channels:\n  - limits:\n      hihg: 3",
            "site.yaml:3: channels[0].limits.hihg: unknown key; did you mean high?",
        ),
        ("sinks:\n  - type: mqtt\n    topc: a", "site.yaml:3: sinks[0].topc: unknown key; did you mean topic?"),
        (
            "sinks:\n  - type: alertmanger",
            "site.yaml:2: sinks[0]: 'alertmanger' is not known; did you mean alertmanager?",
        ),
        ("sinks:\n  - type: alertmanager", "site.yaml:2: sinks[0].urls: is required"),
        ("sinks:\n  - {type: webhook, url: ftp://x}", "sinks[0].url: must be an address"),
        ("channels:\n  - lead_time: 4", "site.yaml:2: channels[0].lead_time: '4' is not a duration"),
        ("channels:\n  - lead_time: 1:30", "'1:30' is not a duration"),
        ("channels:\n  - warmup: soon", "whole number of samples"),
        ("channels:\n  - limits: {low: 5, high: 1}", "must be below the high limit"),
        (
            "channels:\n  - limits: {low: 5}\n  - match: a\n    limits: {high: 1}",
            "site.yaml:3: channels[1]: the low limit",
        ),
        ("channels:\n  - limits: {low: nan}", "finite"),
        ("channels:\n  - min_shift: 1,5", "with a point for decimals"),
        ("channels:\n  - min_shift: true", "must be a number"),
        ("channels:\n  - noise: 2", "only together with nominal"),
        ("channels:\n  - strategy: fixed", "needs a threshold"),
        ("channels:\n  - match: t/+/power", "a match uses *"),
        ("channels:\n  - match: **", "site.yaml:2: this is not valid YAML"),
        ("channels:\n  - match: “a”", "typographic quotes"),
        ("channels:\n  - derive: {ratio: [a]}", "at least 2"),
        ("inputs:\n  - topic: a/#/b", "# must be the last level"),
        ("inputs:\n  - topic: a/{channel}", "sets itself"),
        ("inputs:\n  - topic: $share/g/a", "shared subscription"),
        ("inputs:\n  - timezone: Mars/Olympus", "not a time zone"),
        ("http: {listen: a}\nhttp: {listen: b}", "site.yaml:2: http is set twice, here and on line 1"),
        ("mqtt: {url: 'http://a'}", "mqtt://HOST"),
        ("mqtt: {username: a, password: {env: STREAMD_NOT_SET}}", "STREAMD_NOT_SET is not set"),
        ("mqtt: {url: 'mqtts://a', tls: {ca_file: gone.pem}}", "cannot read"),
        ("shard: 5/4", "must look like 2/4"),
        ("- a", "settings are keys and values"),
        ("a: &a [*a]", "nested or repeated too much"),
    ],
)
def test_an_error_names_the_place_and_the_cause(load, text, message):
    with pytest.raises(UserError) as raised:
        load(text)
    assert message in str(raised.value)


def test_a_bad_setting_does_not_show_its_secret(load):
    with pytest.raises(UserError) as raised:
        load("mqtt: {url: 'mqtt://me:hunter2@host:port'}\nsinks: [{type: webhook, url: 'htp://x/hunter2'}]")
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1251"])
def test_yaml_holds_no_surprises(load, encoding):
    text = (
        "# Налаштування\r\nchannels:\r\n\t- match:\tno\r\n\t  limits: {low: 010, high: 1e3}\r\n"
        "\t  adopt_after: never\r\n\t  warmup: 300\r\n\t  labels: {country: NO, rack: 1.10}\r\n"
        "inputs: [{words: {on: 1, No: 0}}]\r\nmqtt: {client_id: 007}"
    )
    settings = load(text, encoding)
    (rule,) = settings.channels
    assert (rule.match, rule.limits.low, rule.limits.high) == ("no", 10, 1000)
    assert (rule.adopt_after, rule.warmup, rule.labels) == (
        math.inf,
        Span(samples=300),
        {"country": "NO", "rack": "1.10"},
    )
    assert (settings.inputs[0].words, settings.mqtt.client_id) == ({"on": 1, "No": 0}, "007")


def test_anchors_and_merges_work(load):
    settings = load("channels:\n  - &base {match: a, unit: W}\n  - {<<: *base, match: b}")
    assert [(rule.match, rule.unit) for rule in settings.channels] == [("a", "W"), ("b", "W")]


def test_later_keys_win_and_limits_combine():
    rules = [
        {"limits": {"low": 1, "high": 9}, "lead_time": "1h", "unit": "W"},
        {"limits": {"high": 5}, "lead_time": "2h"},
    ]
    rule = combine([Rule.model_validate(each) for each in rules])
    assert (rule.limits.low, rule.limits.high, rule.lead_time, rule.unit) == (1, 5, 7200, "W")


def test_a_rule_survives_being_stored():
    written = {"warmup": "90s", "on_delay": 0, "off_delay": 3, "stale_after": "never", "severity": "info"}
    rule = Rule.model_validate(written | {"failures": {"kind": "events", "mtbf": "1000h"}, "limits": {"low": None}})
    assert Rule.model_validate(rule.model_dump(mode="json", exclude_unset=True)) == rule


@pytest.mark.parametrize(
    ("pattern", "name", "matches"),
    [
        ("**", "a/b", True),
        ("*", "a/b", False),
        ("**/power", "power", True),
        ("t/vor*/p", "t/vor1/p", True),
        ("a.b", "axb", False),
    ],
)
def test_patterns(pattern, name, matches):
    assert bool(glob(pattern).fullmatch(name)) is matches
