import gzip
import json
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest
import yaml

from streamd.config.rules import Rule
from streamd.engine.engine import Engine
from streamd.engine.records import Alert, Batch
from streamd.engine.showing.views import snapshot
from streamd.store.database import FILE_NAME, Database
from streamd.store.durable import DurableEngine
from tests.browser import Browser
from tests.pagerduty import PagerDuty
from tests.series import ROOT, START, messages, noise, shared, table_batch, weather
from tests.services import wait_for
from tests.store.test_upgrade import RULES as UPGRADED_RULES

ROWS = 6000


def write(path, interval=60, **columns):
    rows = (
        ",".join(map(str, [START + interval * n, *np.round(row, 3)]))
        for n, row in enumerate(zip(*columns.values(), strict=True))
    )
    path.write_text("\n".join([",".join(["time", *columns]), *rows]))
    return path


@pytest.fixture
def learn(cli, tmp_path):
    (config := tmp_path / "streamd.yaml").write_text("inputs: [{topic: 't/#'}]")

    def run(*arguments, **columns):
        recording = write(tmp_path / "past.csv", **columns or {"Power": noise(ROWS), "Heat": noise(ROWS, 1, 40)})
        return cli("learn", recording, "--config", config, *arguments)

    return run


def state_in(folder, rules=()):
    with closing(Database(folder / "state")) as database:
        store = DurableEngine(database, Engine(), lambda _: [])
        store.recover([Rule.model_validate(rule) for rule in rules], time.time())
        return store.engine


def described(engine, name):
    return snapshot(engine, [engine.table.by_name[name]]).describe(0)


def test_a_taught_channel_judges_its_first_live_samples(cli, broker, daemon_with, tmp_path):
    daemon = daemon_with(sinks=[{"type": "mqtt", "topic": "alerts"}])
    past = write(
        tmp_path / "past.csv", Power=noise(ROWS), Heat=noise(ROWS, 1, 40) + 30 * (np.arange(ROWS) > ROWS - 100)
    )
    assert cli("learn", past, "--config", daemon.config, "--map", "Power=t/vor/power", "--map", "*=t/vor/*").status == 0
    client = broker.client("alerts/#")
    daemon.start()
    assert {(each["state"], each["awaited"]) for each in daemon.channels().values()} == {("awaited", True)}
    refused = cli("learn", past, "--config", daemon.config)
    assert refused.status == 2 and "stop it first" in refused.err

    live, later = noise(30, 2) + 6 * (np.arange(30) >= 10), round((time.time() - START) / 60) - 30
    client.publish(messages("t/vor", later, power=live, Heat=noise(30, 3, 40)))
    daemon.wait_for_samples("t/vor/power", ROWS + 30)
    assert [(r["channel"], r["alert"], r["state"]) for r in daemon.records()] == [("t/vor/power", "shift", "firing")]
    wait_for(lambda: client.records)


def test_it_says_what_it_learnt_and_what_did_not_match(learn, tmp_path):
    result = learn("--map", "Power=t/vor/power", "--map", "Gain=t/vor/gain")
    assert "t/vor/power   new" in result.out and "level 100.00 ±1.00" in result.out
    assert "1 unmatched" in result.out and "The mapping of Gain matched no channel" in result.err
    engine = state_in(tmp_path)
    assert list(engine.table.by_name) == ["t/vor/power"]
    assert f"Added {ROWS:,} samples to the recorder" in result.err
    assert engine.tick(time.time() + 1e6) == []

    unmapped = learn()
    assert unmapped.status == 2 and "If Power is the live t/vor/power, --map says so" in unmapped.err


@pytest.mark.parametrize(
    "text",
    [
        "Power,t/p\nHeat,t/h\n",
        '\ufeffcolumn;channel\r\nPower; t/p;\r\n\r\n"Heat";t/h\r\n',
        "Power = t/p\nHeat=t/h",
        "sep=;\nNames\n;Power;t/p;a note\n;Heat;t/h;",
    ],
)
def test_a_mapping_in_a_file(learn, tmp_path, text):
    (pairs := tmp_path / "names.csv").write_text(text)
    assert learn("--map-file", pairs).status == 0
    assert list(state_in(tmp_path).table.by_name) == ["t/p", "t/h"]


def test_twice_does_no_harm_and_only_overwrite_replaces(learn, tmp_path):
    learn("--map", "*=t/*")
    again = learn("--map", "*=t/*", Power=noise(ROWS, level=7))
    assert (again.status, "1 kept" in again.out, "unchanged" in again.out) == (0, True, True)
    learn("--map", "*=t/*", "--overwrite", "--dry-run", Power=noise(ROWS, level=7))
    assert described(state_in(tmp_path), "t/Power")["baseline"] == pytest.approx(100, abs=0.1)
    learn("--map", "*=t/*", "--overwrite", Power=noise(ROWS, level=7))
    assert described(state_in(tmp_path), "t/Power")["baseline"] == pytest.approx(7, abs=0.1)


def test_overwriting_a_live_channel_keeps_its_clock_and_ends_what_is_outdated(learn, tmp_path):
    def live(values, first):
        with closing(Database(tmp_path / "state")) as database:
            store = DurableEngine(database, Engine(), lambda _: [])
            store.recover([], time.time())
            store.process(table_batch(store.engine, {"t/Power": values}, first), time.time())
            return store.commit(), store.log.firing(), described(store.engine, "t/Power")

    assert len(live(np.append(noise(900, level=50), noise(20)), 10_000)[1]) == 1
    assert "1 overwritten" in learn("--map", "Power=t/Power", "--overwrite").out
    alerts, firing, channel = live(noise(100, 5), 10_920)
    assert (alerts, firing, channel["samples"], channel["awaited"]) == ([], [], 1020, False)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--map", "Power"], "write the recorded name"),
        (["--map", "P*=t/p"], "as many *"),
        (["--map", "Power=t/x", "--map", "Heat=t/x"], "would both be t/x"),
        (["--map", "*=t/*", "--exclude", "March"], "write FROM..TO"),
        (["--map", "*=t/*", "--exclude", "2026-02-01..2026-01-01"], "ends before it begins"),
        (["--map", "*=t/*", "--exclude", "2000-01-01.."], "leaves no sample"),
        (["--map", "*=t/*", "--exclude", "Gain=2026-01-01.."], "matches no channel"),
        (["--map", "Power=t/#"], "belong in topics"),
        (["--map-file", "missing.csv"], "missing.csv"),
    ],
)
def test_it_is_all_or_nothing(learn, tmp_path, arguments, cause):
    result = learn(*arguments)
    assert result.status == 2 and cause in result.err
    if (state := tmp_path / "state" / FILE_NAME).exists():
        with closing(sqlite3.connect(state)) as connection:
            assert connection.execute("SELECT count(*) FROM channels").fetchone() == (0,)


def test_a_recording_that_ends_in_the_future_costs_no_live_sample(learn, tmp_path):
    learn("--map", "*=t/*")
    engine = state_in(tmp_path)
    (alert,) = engine.process(
        table_batch(engine, {"t/Power": noise(20, level=130)}, ROWS - 180), START + 60 * (ROWS - 160)
    )
    assert (engine.taken, alert.onset >= START + 60 * (ROWS - 180)) == (20, True)


@pytest.mark.parametrize("arguments", [["--dry-run", "--overwrite"], []], ids=["a dry run", "nothing to teach"])
def test_a_run_that_teaches_nothing_leaves_an_older_state_in_its_format(learn, tmp_path, arguments):
    (state := tmp_path / "state" / FILE_NAME).parent.mkdir()
    state.write_bytes(before := gzip.decompress((ROOT / "tests/store/released/format-1.db.gz").read_bytes()))
    assert "unchanged" in learn("--map", "Power=step", *arguments).out
    assert state.read_bytes() == before


def test_it_repeats_a_crashed_daemons_journal_on_the_daemons_clock(learn, tmp_path):
    with closing(Database(tmp_path / "state")) as database:
        store = DurableEngine(database, Engine(live=True), lambda _: [])
        store.recover([], START)
        store.commit()
        store.process(Batch.of([store.engine.channel("t/unset")], [5.0], [1.0]), START)
        store.commit()
    assert learn("--map", "*=t/*").status == 0
    assert described(state_in(tmp_path), "t/unset")["last_time"] == "2026-01-01T00:00:00Z"


def test_a_dry_run_makes_no_state(learn, tmp_path):
    assert learn("--map", "*=t/*", "--dry-run").status == 0
    assert not (tmp_path / "state").exists()


def test_overwriting_a_state_of_format_1_closes_the_page_that_it_outdates(cli, daemon_with, running, tmp_path):
    pagerduty = running(PagerDuty())
    daemon = daemon_with(channels=UPGRADED_RULES, sinks=[pagerduty.sink])
    (state := daemon.folder / "state" / FILE_NAME).parent.mkdir()
    state.write_bytes(gzip.decompress((ROOT / "tests/store/released/format-1-alerting.db.gz").read_bytes()))
    with closing(sqlite3.connect(state, isolation_level=None)) as connection:  # as if all had been delivered
        connection.execute("DELETE FROM outbox")
        (record,) = connection.execute("SELECT record FROM alerts WHERE open AND channel = 'given'").fetchone()
    pagerduty.open = {key := f"streamd-{Alert.from_record(json.loads(record)).key}"}
    past = write(tmp_path / "past.csv", given=noise(ROWS))
    assert "1 overwritten" in cli("learn", past, "--config", daemon.config, "--overwrite").out
    daemon.start()
    wait_for(lambda: key not in pagerduty.open)


def test_a_known_fault_can_be_left_out(learn):
    fault = 40 * ((np.arange(ROWS) >= 120) & (np.arange(ROWS) < 300))
    flags = ("--map", "*=t/*", "--dry-run", "--output", "json", "--exclude", "Power=2026-01-01T02:00..2026-01-01T05:00")
    result = learn(*flags, Power=noise(ROWS) + fault, Heat=noise(ROWS, 1) + fault)
    power, heat = json.loads(result.out)["channels"]
    assert (power["samples"], heat["samples"], "Left out 180 samples" in result.err) == (ROWS - 180, ROWS, True)
    assert power["noise"] == pytest.approx(1, abs=0.1)


def test_relations_are_taught_and_drawn(cli, broker, daemon_with, running, tmp_path):
    daemon = daemon_with(channels=[{"match": "t/amp", "explained_by": "./air", "stale_after": "1y"}])
    air = weather(12)
    amp, kept = 2 * air + noise(len(air), level=5, size=0.2), len(air) - 40
    past = write(tmp_path / "past.csv", 300, amp=amp[:kept], air=air[:kept])
    assert "its references explain 99%" in cli("learn", past, "--config", daemon.config, "--map", "*=t/*").out
    daemon.start()
    broker.client().publish(messages("t", kept, 300, amp=amp[kept:] + 2 * (np.arange(40) > 15), air=air[kept:]))
    daemon.wait_for_samples("t/amp", len(air))
    assert daemon.metric('streamd_channel_explained{channel="t/amp"}') == 1
    page = running(Browser())
    page.driver.get(f"{daemon.url}/#/channel/t%2Famp")
    page.wait_for_text("above what air explains")
    page.wait_for_text("expected from its references")
    assert "Expected" in page.texts(".facts small") and page.complaints() == []


def suggested(cli, tmp_path, recording):
    result = cli("inspect", recording, "--output", "yaml")
    (path := tmp_path / "suggested.yaml").write_text(result.out)
    assert (result.status, cli("check-config", path).status) == (0, 0)
    return result.out, yaml.safe_load(result.out)


def test_inspect_suggests_rules_with_their_reasons(cli, tmp_path):
    air, random = weather(20), np.random.default_rng(0)
    count = len(air)
    columns = {
        "outside_temp": np.where(np.arange(count) % 500 == 7, -273, air),
        "amp_temp": 2 * air + noise(count, 1, 5, 0.3),
        "fan1": noise(count, 2, 0, 0.3) + (other := 4 * (weather(20, 5) - air)),
        "fan2": noise(count, 3, 0, 0.3) + other,
        "power": np.where(np.arange(count) % 900 == 3, 0, noise(count, 4)),
        "tx_status": np.arange(count) // 2000 % 3,
        "energy_total": np.cumsum(random.poisson(50, count)),
        "wind": np.cumsum(random.normal(0, 9, count)) % 360,
        "azimuth_drive_w": noise(count, 7, 300),
        "drifts: a": np.linspace(0, 50, count) + noise(count, 5),
        "drifts: b": np.linspace(0, 50, count) + noise(count, 6),
    }
    text, settings = suggested(cli, tmp_path, write(tmp_path / "site.csv", 300, **columns))
    rules = {rule.pop("match"): rule for rule in settings["channels"][1:]}
    assert settings["inputs"] == [{"topic": "#", "no_reading": [-273]}]
    twins = [rules.pop(name)["explained_by"] for name in ("fan1", "fan2") if name in rules]
    assert len(twins) == 1 and text.count("twins") == 1
    assert rules == {
        "amp_temp": {"explained_by": ["./outside_temp"]},
        "tx_status": {"counter": False, "disable": ["variance", "stuck"]},
        "energy_total": {"counter": True, "rate_per": "1h"},
        "wind": {"wraps_at": 360},
    }
    lines = text.splitlines()
    assert all(lines[place - 1].startswith("# ") for place, line in enumerate(lines) if line.startswith("- {"))


def test_inspect_suggests_mode_from_where_a_flag_explains_the_levels(cli, tmp_path):
    on_air, count = np.arange(6000) // 700 % 2, 6000
    columns = {
        "active_tx": 1 + on_air,
        "alarm": np.arange(count) // 450 % 2,
        "door_state": np.arange(count) // 310 % 2,
        "power": noise(count) * on_air,
        "heater": noise(count, 1) * (np.arange(count) // 450 % 2),
        "supply": noise(count, 2, 230),
    }
    text, settings = suggested(cli, tmp_path, write(tmp_path / "site.csv", 300, **columns))
    assert [rule for rule in settings["channels"] if "mode_from" in rule] == [
        {"match": "power", "mode_from": "./active_tx"}
    ]
    assert "active_tx explains the levels of power: 0 while it is 1, " in text


def test_learn_says_which_states_it_found(cli, tmp_path):
    path = write(tmp_path / "site.csv", 300, cooler=noise(6000, level=8, size=0.1) * (np.arange(6000) // 20 % 2))
    (config := tmp_path / "streamd.yaml").write_text(f"state_dir: {tmp_path / 'state'}")
    assert "states at 0.0, 8.0" in " ".join(cli("learn", path, "--config", config, "--map", "*=t/*").out.split())


def test_the_radars_suggested_settings_add_no_alert_and_keep_the_outage(cli, replay, tmp_path):
    _, settings = suggested(cli, tmp_path, radar := shared("data/hf_radar.csv"))
    plain, suggested_ones = ([r for r in replay(radar, **each) if r["state"] == "firing"] for each in ({}, settings))
    assert len(suggested_ones) <= len(plain) and settings["inputs"][0]["no_reading"] == [-273]
    assert any(r["channel"] == "tx_forward_w" and r["time"].startswith("2018-03-14T16:") for r in suggested_ones)
    assert any("explained_by" in rule for rule in settings["channels"] if rule["match"] == "tx_amp_temp_c")
