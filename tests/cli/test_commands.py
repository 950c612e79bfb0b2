import argparse
import importlib
import json
import subprocess
import sys

import pytest
import yaml

from streamd import __version__
from streamd.cli.main import COMMANDS
from tests.series import ROOT


def test_version_and_bad_usage(cli):
    assert cli("--version").out == f"streamd {__version__}\n"
    assert cli("run").status == cli("nonsense").status == cli("replay", "no-such-file.csv").status == 2


def test_help_loads_no_heavy_library():
    script = (
        "import contextlib, sys; from streamd.cli.main import COMMANDS, execute\n"
        "for command in COMMANDS:\n"
        "    with contextlib.suppress(SystemExit): execute([command, '--help'])\n"
        "sys.exit(str({'numpy', 'pydantic', 'rich'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout.count("usage: streamd"), done.stderr) == (len(COMMANDS), "set()\n")


def test_the_daemon_loads_no_offline_library():
    script = (
        "import sys, streamd.daemon.daemon; from streamd.engine.startup import load_kernels; load_kernels()\n"
        "print({'scipy.stats', 'river', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


def test_check_config_names_a_channels_rules_and_the_weekly_false_alerts(cli):
    channel = "telemetry/north/vor1/forward_power"
    out = cli("check-config", ROOT / "config/streamd.yaml", "--channel", channel, "--channels", 5214).out
    assert f"{channel} follows rule 1 (**), rule 2 (telemetry/*/vor*/forward_power)." in out
    assert "5,214 healthy channels may raise up to 100 false alerts a week" in out
    assert ["lead_time", "4h", "rule", "2"] in [line.split() for line in out.splitlines()]


def test_the_simulated_site_tells_one_story_as_csv_and_over_mqtt(cli, replay, broker, daemon_with, tmp_path):
    settings = yaml.safe_load(cli("simulate", "--settings").out)
    assert cli("simulate", "--csv", tmp_path / "site.csv", "--duration", "16h").status == 0
    replayed = [(record["alert"], record["channel"]) for record in replay(tmp_path / "site.csv", **settings)]
    assert {kind for kind, _ in replayed} == {"shift", "variance", "stale", "maintenance_due"}
    daemon = daemon_with(**settings).start()
    assert cli("simulate", "--broker", broker.url, "--duration", "16h", "--speed", 1e6).status == 0
    daemon.wait_for_samples("telemetry/north/ssr1/vswr", 960)
    # Silence is measured on the real clock, for which this was too quick.
    assert [(r["alert"], r["channel"]) for r in daemon.records()] == [each for each in replayed if each[0] != "stale"]


@pytest.mark.parametrize(
    ("name", "healthy", "derived"),
    [
        ("vor", {"vor1/bearing": 359.9, "vor1/modulation_30hz": 30, "vor1/active_transmitter": 1}, 0),
        ("dme", {"dme1/reply_delay": 50, "dme1/monitor1_delay": 50, "dme1/monitor2_delay": 50}, 1),
        ("ils", {"ils1/loc/depth_90hz": 20, "ils1/loc/depth_150hz": 20, "ils1/gp/power": 100}, 1),
        ("radar", {"ssr1/vswr": 1.2, "ssr1/antenna_power": 800, "ssr1/forward_power": 1000}, 1),
    ],
)
def test_the_example_rules_pass_healthy_readings_and_catch_bad_ones(cli, tmp_path, name, healthy, derived):
    first, *others = healthy.values()
    rows = [["time", *(f"telemetry/north/{channel}" for channel in healthy)]]
    rows += [[1767225600 + 60 * n, first + 5 * (n >= 20), *others] for n in range(30)]
    (recording := tmp_path / "site.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    result = cli("replay", recording, "--config", ROOT / f"config/{name}.yaml", "--output", "jsonl")
    records = [json.loads(line) for line in result.out.splitlines()]
    assert {(record["alert"], record["onset"]) for record in records} == {("out_of_tolerance", "2026-01-01T00:20:00Z")}
    assert f"of {len(healthy) + derived} channels" in result.err


def options_of(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            yield from (each for verb in action.choices.values() for each in options_of(verb))
        else:
            yield action


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_has_help(command):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"streamd.cli.{command.replace('-', '_')}").add_arguments(parser)
    assert [action.dest for action in options_of(parser) if not action.help] == []
