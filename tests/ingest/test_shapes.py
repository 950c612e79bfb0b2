"""Made-up inputs in the shapes of real gateways and exports. `expected.json` has the channels of each."""

import json
import re
import threading
from datetime import datetime
from pathlib import Path

import pytest
import yaml

from tests.ingest.reading import as_suggested, from_file
from tests.services import wait_for

SHAPES = Path(__file__).parent / "shapes"
EXPECTED = json.loads((SHAPES / "expected.json").read_text())
LOGGERS = {f"loggers/{name}": each for name, each in json.loads((SHAPES / "loggers/expected.json").read_text()).items()}
EXPECTED |= LOGGERS
FILES, MESSAGES = ([name for name in EXPECTED if name.startswith(kind)] for kind in ("files", "messages"))
UNLISTED = {"files/prtg_intervals.csv": [[0] * 4]}  # its downtime is a measurement too


def messages_in(name):
    return [tuple(line.split("\t")) for line in (SHAPES / name).read_text().splitlines()]


def check(found, name):
    assert sorted(found.values()) == sorted([each["values"] for each in EXPECTED[name]] + UNLISTED.get(name, []))
    for each in EXPECTED[name]:
        channel = next(channel for channel in found if found[channel] == each["values"])
        assert each.get("name_has", "").casefold() in channel.casefold()
        if "last_time" in each:
            assert found.times[channel][-1] == datetime.fromisoformat(each["last_time"]).timestamp()


@pytest.mark.parametrize("name", MESSAGES)
def test_messages(name, tmp_path):
    check(as_suggested(messages_in(name), tmp_path), name)


def test_all_the_messages_through_a_broker_under_the_suggestion(broker, daemon_with, cli):
    client, sent = broker.client(), [message for name in MESSAGES for message in messages_in(name)]

    def publish():
        wait_for(lambda: "streamd-inspect" in broker.log)
        threading.Event().wait(0.5)
        client.publish(sent)

    threading.Thread(target=publish).start()
    suggested = yaml.safe_load(cli("inspect", "--broker", broker.url, "--duration", "2s", "--output", "yaml").out)
    daemon = daemon_with(inputs=suggested["inputs"]).start()
    client.publish(sent)
    expected = sorted((len(each["values"]), each["values"][-1]) for name in MESSAGES for each in EXPECTED[name])
    wait_for(lambda: sorted((each["samples"], each["last_value"]) for each in daemon.channels().values()) == expected)
    assert daemon.metric("streamd_mixed_channels") == 0


def respelt(pattern):
    return lambda text: re.sub(
        r"2026[-/]03[-/]14[T ](\d\d):(\d\d):(\d\d)(?:\.000)?Z?",
        lambda found: datetime.fromisoformat("2026-03-14T{}:{}:{}Z".format(*found.groups())).strftime(pattern),
        text,
    )


SAVINGS = {
    "as it is": lambda text: text,
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "semicolons": lambda text: text if text[0] == "{" else re.sub(r"(?<=;\d\d)\.(?=\d)", ",", text.replace(",", ";")),
    "tabs": lambda text: text if text[0] == "{" else text.replace(",", "\t"),
    "upper case": str.upper,
    "lower case": str.lower,
    "day first": respelt("%d.%m.%Y %H:%M:%S"),
    "month first": respelt("%m/%d/%Y %I:%M:%S %p"),
    "as C writes it": respelt("%a %b %d %H:%M:%S %Y"),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", FILES)
def test_files(name, saving, tmp_path):
    saved = SAVINGS[saving]((SHAPES / name).read_text())
    (path := tmp_path / "saved").write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    check(from_file(path), name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", LOGGERS)
def test_loggers(name, encoding, tmp_path):
    (path := tmp_path / "saved").write_bytes((SHAPES / name).read_bytes().decode().encode(encoding))
    check(found := from_file(path), name)
    assert not found.skipped


def test_inspect_shows_what_replay_makes_of_files(cli, tmp_path):
    path = SHAPES / "files/historian_quality.csv"
    channels = json.loads(cli("inspect", path, "--output", "json").out)["channels"]
    assert [(each["name"], each["samples"], each["last_value"], each["last_time"]) for each in channels] == [
        ("VOR.PWR", 3, 103, "2026-03-14T10:03:00Z"),
        ("VOR.TEMP", 4, 43, "2026-03-14T10:03:00Z"),
    ]
    shown = cli("inspect", path)
    assert "names from 'Tag name'; values from 'Value'; quality from 'Quality'" in shown.out
    assert "historian_quality.csv:6 VOR.PWR: the reading is marked 'BAD'" in shown.err
    (config := tmp_path / "suggested.yaml").write_text(cli("inspect", path, "--output", "yaml").out)
    assert cli("check-config", config).status == 0
