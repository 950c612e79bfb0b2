"""The recorder of a running daemon, through the commands and routes that read it."""

import json
import signal
from urllib.parse import urlencode

import numpy as np
import pytest
import yaml

from streamd.config.moments import rfc3339
from tests.series import START, messages, noise, stepped
from tests.services import fetch, wait_for
from tests.store.recorder import as_pairs, by_channel

MINUTES = np.arange(1500)
MODE = MINUTES // 100 % 2
FIELDS = {
    "power": stepped(1500, 700, 1500),
    "moded": (noise(1500, 1) + 20 * MODE + 9 * (MINUTES > 1320)).round(3),
    "=cmd,x": np.where(MINUTES < 900, "Normal", "Fault"),
}
RULES = [
    {"warmup": 200},
    {"match": "t/a/moded", "mode_from": "t/mode"},
    {"match": "t/a/gap", "derive": {"difference": ["./moded", "./power"]}},
]


@pytest.fixture
def daemon(daemon_with, broker):
    """The mode comes after the readings of the same second, and an operator has a channel learn again."""
    daemon, client = daemon_with(channels=RULES).start(), broker.client()
    sent = [
        each for pair in zip(messages("t/a", **FIELDS), messages("t/mode", value=MODE), strict=True) for each in pair
    ]
    client.publish(sent[:1600])
    daemon.wait_for_samples("t/mode", 800)
    assert daemon.act("relearn", "t/a/power")[0] == 200
    daemon.stop()
    client.publish(sent[1600:])
    daemon.start().wait_for_samples("t/mode", 1500)
    return daemon


def test_commands_and_routes_give_what_the_daemon_took(daemon, cli, tmp_path):
    def recorded(command, *flags, config=daemon.config):
        result = cli(command, *["--recorded"] * (command != "export"), "--config", config, *flags)
        assert result.status == 0, result.err
        return result

    exported = by_channel(recorded("export").out)
    assert exported.pop("t/a/=cmd,x") == list(zip(60.0 * MINUTES, FIELDS["=cmd,x"], strict=True))
    sent = {"t/a/power": FIELDS["power"], "t/a/moded": FIELDS["moded"], "t/mode": MODE}
    assert exported == as_pairs(sent | {"t/a/gap": FIELDS["moded"] - FIELDS["power"]})
    period = ("--match", "**/power", "--from", rfc3339(START + 60), "--to", rfc3339(START + 180))
    assert by_channel(recorded("export", *period).out) == {"t/a/power": exported["t/a/power"][1:4]}
    (inspected,) = json.loads(recorded("inspect", *period, "--output", "json").out)["channels"]
    assert (inspected["name"], inspected["samples"]) == ("t/a/power", 3)

    path, pages = "/api/v1/samples?channel=t/a/power&limit=400", []
    while path:
        pages.append(page := daemon.get(path))
        path = page["next"]
    expected = [[rfc3339(START + seconds), value] for seconds, value in exported["t/a/power"]]
    assert (len(pages), [each for page in pages for each in page["samples"]]) == (4, expected)
    downloaded = fetch(f"{daemon.url}/api/v1/samples.csv?channel=t/a/power")[1]
    assert downloaded == "\ufeff" + recorded("export", "--match", "t/a/power").out

    live = sorted((each["id"], each["state"]) for each in daemon.records() if each["alert"] != "stale")
    for flags, channels in (((), None), (("--match", "t/*/moded"), {"t/a/moded"})):
        replayed = recorded("replay", "--output", "jsonl", *flags)
        own = {each["id"] for each in daemon.records() if not channels or each["channel"] in channels}
        records = sorted((each["id"], each["state"]) for each in map(json.loads, replayed.out.splitlines()))
        assert records and records == [each for each in live if each[0] in own]
        assert "0 gained, 0 lost, 0 moved" in replayed.err

    edit = [*RULES, {"match": "t/a/power", "min_shift": 20}, {"match": "t/a/moded", "limits": {"high": 125}}]
    (edited := daemon.folder / "edited.yaml").write_text(yaml.safe_dump({"channels": edit}))
    changes = [line.split() for line in recorded("replay", config=edited).out.splitlines()]
    changes = {(each[0], each[3], each[4]) for each in changes if each[:1] in (["gained"], ["lost"])}
    assert changes >= {("lost", "shift", "t/a/power"), ("gained", "out_of_tolerance", "t/a/moded")}

    before = daemon.channels(), daemon.records()
    trial = daemon.get("/api/v1/trial?" + urlencode({"channel": "t/a/power", "min_shift": 20}))
    assert trial["counts"] == {"same": 0, "moved": 0, "gained": 0, "lost": 1}
    assert yaml.safe_load(trial["rule"]) == [{"match": "t/a/power", "min_shift": 20}]
    assert (daemon.channels(), daemon.records()) == before

    for query, status, said in (
        ("samples?channel=t/none", 404, "no such channel"),
        ("samples", 400, "channel is needed"),
        ("samples?channel=t/mode&from=yesterday", 400, "from: 'yesterday' is not a time"),
        ("chart?channel=t/mode&from=2026-02-01&to=2026-01-01", 400, "to lies before from"),
        ("trial?channel=t/mode&low=5&high=1", 400, "must be below the high limit"),
        ("trial?channel=t/mode&min_shift=nan", 400, "min_shift"),
    ):
        answer = fetch(f"{daemon.url}/api/v1/{query}")
        assert (answer[0], said in answer[1]) == (status, True), answer

    daemon.stop()
    taught = recorded("learn", "--overwrite", "--match", "t/a/power", "--output", "json")
    assert [(each["name"], each["result"]) for each in json.loads(taught.out)["channels"]] == [
        ("t/a/power", "overwritten")
    ]
    assert len(by_channel(recorded("export").out)["t/a/power"]) == 1500


def test_old_words_outlast_a_forgotten_channel(daemon_with, broker, cli):
    daemon, client = daemon_with().start(), broker.client()
    for first, words in ((0, ["Normal", "Fault"]), (2, ["Standby"]), (3, ["Online"])):
        client.publish(messages("t/a", first, status=np.array(words)))
        daemon.wait_for_samples("t/a/status", len(words))
        if first == 2:
            daemon.stop()
            daemon.start()
        assert first == 3 or daemon.act("forget", "t/a/status")[0] == 200
    known_words = ["Normal", "Fault", "Standby", "Online"]
    assert [word for _, word in by_channel(cli("export", "--config", daemon.config).out)["t/a/status"]] == known_words
    assert [word for _, word in daemon.get("/api/v1/samples?channel=t/a/status")["samples"]] == known_words
    assert set(daemon.get(f"/api/v1/chart?channel=t/a/status&to={rfc3339(START + 200)}")["words"]) == set(known_words)


def test_a_trial_and_a_replay_keep_to_modes_and_to_the_clock(daemon_with, broker, cli):
    rules = [
        {"match": "t/a/power", "mode_from": "./on_air", "in_mode": 1, "limits": {"low": 90}},
        {"match": "t/door", "limits": {"high": 0.5}, "on_delay": "1s", "stale_after": "never"},
    ]
    daemon, client = daemon_with(channels=rules).start(), broker.client()
    client.publish(messages("t/a", on_air=1 - MODE[:400], power=noise(400) * (1 - MODE[:400])))
    client.publish([("t/door", "0"), ("t/door", "1")])
    wait_for(lambda: any(each["channel"] == "t/door" for each in daemon.records()))
    trial = daemon.get("/api/v1/trial?channel=t/a/power&low=80")
    assert (trial["counts"]["gained"], yaml.safe_load(trial["rule"])[0]["in_mode"]) == (0, ["1"])
    assert daemon.get("/api/v1/trial?channel=t/door&high=none")["counts"]["lost"] == 1
    replayed = cli("replay", "--recorded", "--config", daemon.config, "--match", "t/door")
    assert "1 the same, 0 gained, 0 lost" in replayed.out


def test_trouble_with_its_files_is_reported_and_stops_no_alert(daemon_with, broker, cli):
    daemon, client = daemon_with(recorder={"max_size": "1MB", "keep": "16s"}), broker.client()
    (daemon.folder / "state").mkdir()
    (obstacle := daemon.folder / "state" / "recorder").write_text("")
    daemon.start()
    client.publish(messages("t/a", value=stepped()))
    daemon.wait_for_log("The recorder cannot write")
    assert daemon.metric("streamd_recorder_ok") == 0 and daemon.records() and daemon.is_ready()
    daemon.configure(recorder={"keep": "1d", "enabled": False})
    daemon.reload()
    daemon.wait_for_log("reloaded")
    client.publish(messages("t/a", 600, value=noise(10)))
    daemon.wait_for_samples("t/a", 610)
    obstacle.unlink()
    daemon.stop(signal.SIGTERM)
    assert by_channel(cli("export", "--config", daemon.config).out) == as_pairs({"t/a": stepped()})

    next(obstacle.glob("samples/*")).write_bytes(b"PAR1")
    assert "is damaged" in cli("export", "--config", daemon.config).err
    daemon.start().wait_for_log("is damaged.*set aside")
    wait_for(lambda: daemon.metric("streamd_recorder_damaged_files") == 1)


def test_learn_adds_what_it_reads_once(cli, tmp_path):
    (config := tmp_path / "streamd.yaml").write_text("inputs: [{topic: '#'}]")
    values = noise(4000).round(3)
    for first, stop in ((1000, 2000), (1000, 2000), (0, 4000)):
        rows = [f"{START + 60 * n},{values[n]}" for n in range(first, stop)]
        (path := tmp_path / "past.csv").write_text("\n".join(["time,power", *rows]))
        assert cli("learn", path, "--map", "power=-t/power", "--config", config).status == 0
        assert by_channel(cli("export", "--config", config).out) == {
            "'-t/power": as_pairs({"": values})[""][first:stop]
        }
    assert "Read 4,000 samples" in cli("replay", "--recorded", "--config", config).out


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("replay", "either files or --recorded"),
        ("replay a.csv --recorded", "either files or --recorded"),
        ("replay a.csv --match a", "need --recorded"),
        ("inspect --recorded --sheet 1", "none of the flags"),
        ("export --from 1.3.2026", "--from: '1.3.2026' is not a time"),
        ("export --from 2026-03-02 --to 2026-03-01", "--to lies before --from"),
        ("export", "there is no state in"),
    ],
)
def test_bad_usage_is_named(cli, monkeypatch, tmp_path, arguments, said):
    monkeypatch.chdir(tmp_path)
    result = cli(*arguments.split())
    assert (result.status, said in result.err) == (2, True)
