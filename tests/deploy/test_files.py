"""Docker, Grafana and Telegraf are not run. Their files are checked for syntax, and against each other."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

from streamd.cli.main import parse
from streamd.config import folders
from streamd.config.durations import parse_positive_duration
from streamd.config.loading import load_settings
from streamd.engine import startup
from tests.control_room import Snmptrapd
from tests.series import ROOT, START, messages, noise
from tests.services import Mosquitto, program

DEPLOY = ROOT / "deploy"


def passes(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_the_prometheus_rules_pass_their_tests_and_each_has_one():
    folder = DEPLOY / "prometheus"
    passes(program("promtool"), "check", "config", folder / "prometheus.yml")
    passes(program("promtool"), "test", "rules", folder / "rules_test.yml")
    ruled, tested = (
        re.findall(r"alert(?:name)?: (\w+)", (folder / name).read_text()) for name in ("rules.yml", "rules_test.yml")
    )
    assert ruled == tested


def test_the_alertmanager_settings_are_valid_and_route_the_heartbeat_apart():
    passes(program("amtool"), "check-config", DEPLOY / "alertmanager.yml")
    route = [program("amtool"), "config", "routes", "test", f"--config.file={DEPLOY}/alertmanager.yml"]
    assert [passes(*route, f"alertname={name}").split()[0] for name in ("StreamdHeartbeat", "stale")] == [
        "dead-mans-switch",
        "on-call",
    ]


def test_the_systemd_unit_is_valid(tmp_path):
    installed = (DEPLOY / "streamd.service").read_text().replace("/opt/streamd/bin/streamd", sys.executable)
    (unit := tmp_path / "streamd.service").write_text(installed.replace("/bin/kill", "/bin/true"))
    assert "streamd.service" not in passes(program("systemd-analyze"), "verify", "--man=no", unit)


def test_systemd_hears_of_readiness_liveness_and_stopping(daemon_with, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0streamd-test-{os.getpid()}")
        systemd.settimeout(30)
        daemon = daemon_with().start(env={"NOTIFY_SOCKET": f"@streamd-test-{os.getpid()}"})
        assert systemd.recv(200) == b"READY=1"
        assert systemd.recv(200).startswith(b"WATCHDOG=1\nSTATUS=")
        daemon.stop()
        while (last := systemd.recv(200)).startswith(b"WATCHDOG"):
            pass
        assert last == b"STOPPING=1"


def test_the_mosquitto_settings_keep_a_backlog_across_its_restart(daemon_with, running, tmp_path):
    shipped = re.findall(r"(?m)^(?!#|listener|persistence_location).+", (DEPLOY / "mosquitto.conf").read_text())
    broker = running(Mosquitto(tmp_path / "shipped", *shipped)).start()
    daemon = daemon_with(broker=broker).start()
    daemon.stop()
    broker.client().publish(messages("t/a", value=noise(3000)))
    broker.stop()
    broker.start()
    daemon.start().wait_for_samples("t/a", 3000)
    assert daemon.channels()["t/a"]["samples"] == 3000


def test_the_compose_stack_agrees_with_its_files():
    stack = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    ports = {
        name: [each.split(":") for each in service.get("ports", ())] for name, service in stack["services"].items()
    }
    assert {host for each in ports.values() for host, _, _ in each} == {"127.0.0.1"}
    for service in stack["services"].values():
        for source in (volume.split(":")[0] for volume in service.get("volumes", ())):
            assert source in stack["volumes"] or (DEPLOY / source).exists()
    texts = "".join(path.read_text() for path in DEPLOY.rglob("*.y*ml") if path.name != "compose.yaml")
    called = set(re.findall(rf"({'|'.join(ports)}):(\d+)", texts))
    assert called == {(name, ports[name][0][2]) for name in ("streamd", "mosquitto", "prometheus", "alertmanager")}
    assert load_settings(DEPLOY / "streamd.yaml").sinks


def test_the_dockerfile_copies_what_exists_and_drops_root():
    lines = [line.split(maxsplit=1) for line in (DEPLOY / "Dockerfile").read_text().splitlines() if line[:1].isupper()]
    copied = [name for verb, rest in lines if verb == "COPY" and "--from" not in rest for name in rest.split()[:-1]]
    assert copied and all((ROOT / name).exists() for name in copied)
    assert int(dict(lines)["USER"].split(":")[0]) > 0


@pytest.mark.parametrize("name", ["Dockerfile", "streamd.service", "compose.yaml"])
def test_the_command_lines_are_understood(name):
    text = (DEPLOY / name).read_text()
    arguments = {
        "Dockerfile": lambda: json.loads(text.rsplit("CMD", 1)[1]),
        "streamd.service": lambda: shlex.split(re.search("ExecStart=(.*)", text)[1])[1:],
        "compose.yaml": lambda: yaml.safe_load(text)["services"]["site"]["command"],
    }[name]()
    assert parse(arguments).run.__module__ == f"streamd.cli.{arguments[0]}"


def test_the_telegraf_example_tags_what_its_topic_needs():
    settings = tomllib.loads((DEPLOY / "telegraf.conf").read_text())
    (output,) = settings["outputs"]["mqtt"]
    needed = set(re.findall(r'\.Tag "(\w+)"', output["topic"]))
    assert (output["qos"], sorted(settings["inputs"])) == (1, ["modbus", "snmp"])
    assert all(set(each["tags"]) == needed for (each,) in settings["inputs"].values())


def test_kernels_load_from_a_folder_that_cannot_be_written():
    script = (
        "import os; os.access = lambda *_: False\n"  # as on a read-only file system, which needs root to mount
        "from streamd.engine import startup; from streamd.engine.stepping import kernel; startup.load_kernels()\n"
        "print(len(kernel.take_samples.stats.cache_hits), len(kernel.take_samples.stats.cache_misses))"
    )
    passes(sys.executable, "-m", "streamd.engine.startup")
    assert passes(sys.executable, "-c", script).split()[:2] == ["1", "0"]


@pytest.mark.parametrize("python", [sys.executable, "/nowhere/python"])
def test_a_second_process_helps_with_the_first_compilation_or_is_done_without(monkeypatch, python):
    started, launch = [], subprocess.Popen
    monkeypatch.setattr(startup, "Popen", lambda *a, **k: started.append(launch(*a, **k)) or started[-1])
    monkeypatch.setattr(sys, "executable", python)
    monkeypatch.setattr(startup, "holds_kernels", lambda _: False)
    monkeypatch.setattr(startup, "cores", lambda: 2)
    with startup._help_from_another_core():
        assert [helper.wait(120) for helper in started] == [0] * Path(python).exists()


def test_that_second_process_does_not_outlive_the_first(tmp_path):
    command = [sys.executable, "-c", "from streamd.engine.startup import _help; _help()"]
    subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, stdin=subprocess.DEVNULL, check=True)
    assert not list(tmp_path.glob("forecasts*"))


def test_commands_find_the_state_and_the_secrets_of_the_shipped_unit(daemon_with, running, tmp_path, cli, monkeypatch):
    manager, state = running(Snmptrapd(tmp_path / "manager")), tmp_path / "var"
    secret = {"file": "${CREDENTIALS_DIRECTORY}/snmp"}
    daemon = daemon_with(
        sinks=[{"type": "snmp", "address": manager.address, "version": 3, "username": "a", "password": secret}]
    )
    (daemon.folder / "snmp").write_text("correct-horse")
    command = (sys.executable, "-m", "streamd", "run", "--config", daemon.config, "--state-dir", state)
    daemon.launch(*map(str, command), env=os.environ | {"CREDENTIALS_DIRECTORY": str(daemon.folder)})
    engine = daemon.wait_until_ready().wait_for_log(r"engine id 0x\w+")[0]
    lost = cli("test-alert", "--config", daemon.config)
    assert (lost.status, "--state-dir" in lost.err, (daemon.folder / "state").exists()) == (2, True, False)
    assert engine in cli("test-alert", "--config", daemon.config, "--state-dir", state).out

    for name in ("streamd.service", "Dockerfile"):
        assert {f"{folders.SHIPPED_SETTINGS}/streamd.yaml", str(folders.SHIPPED_STATE)} < set(
            re.findall(r"/[\w/.]+", (DEPLOY / name).read_text())
        )
    monkeypatch.setattr(folders, "SHIPPED_SETTINGS", daemon.folder)
    monkeypatch.setattr(folders, "SHIPPED_STATE", state)
    assert engine in cli("test-alert", "--config", daemon.config).out
    for words in (
        ("backup", tmp_path / "copy.db"),
        ("export",),
        ("report",),
        ("maintenance", "add", "a", "--for", "1h", "--reason", "x"),
    ):
        assert cli(*words, "--config", daemon.config).status == 0


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can make files for another user")
def test_what_root_teaches_belongs_to_the_daemon(cli, tmp_path):
    (state := tmp_path / "state").mkdir()
    os.chown(state, 10001, 10001)
    (path := tmp_path / "past.csv").write_text("time,t/a\n" + "".join(f"{START + n},{n % 7}\n" for n in range(300)))
    assert (
        cli(
            "learn",
            path,
            "--state-dir",
            state,
            "--config",
            ROOT / "config/streamd.yaml",
            "--map",
            "t/a=telemetry/a/b/c",
        ).status
        == 0
    )
    assert {each.stat().st_uid for each in state.rglob("*")} == {10001}


def test_the_fleet_dashboard_shows_a_dead_instance_and_alerts_without_channel_series(tmp_path):
    panels = json.loads((DEPLOY / "grafana/dashboards/fleet.json").read_text())["panels"]
    queries = {panel["title"]: panel["targets"][0]["expr"].replace("$site", "north") for panel in panels}
    series = {
        'up{job="streamd",instance="a"}': 1,
        'up{job="streamd",instance="b"}': 0,
        'streamd_ready{job="streamd",instance="a"}': 1,
    }
    series |= {f'streamd_alert_firing{{channel="{name}",alert="shift"}}': 1 for name in "xy"}
    series['streamd_channel_info{channel="y",site="south"}'] = 1
    expected = {"Watching": ("{}", 0), "Firing alerts": ('{alert="shift",channel="x"}', 1)}
    test = {
        "interval": "1m",
        "input_series": [{"series": name, "values": str(value)} for name, value in series.items()],
        "promql_expr_test": [
            {"expr": queries[title], "eval_time": "0m", "exp_samples": [{"labels": labels, "value": value}]}
            for title, (labels, value) in expected.items()
        ],
    }
    (path := tmp_path / "test.yml").write_text(yaml.safe_dump({"tests": [test]}))
    passes(program("promtool"), "test", "rules", path)


def test_the_simulated_site_catches_up_before_it_counts_as_lagging():
    options = parse(yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["site"]["command"])
    (group,) = yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"]
    (rule,) = (each for each in group["rules"] if each["alert"] == "StreamdLagging")
    assert options.duration / options.speed < 0.8 * parse_positive_duration(rule["for"])


def test_the_systemd_recipe_compiles_the_installed_package_and_not_the_checkout(tmp_path):
    (flags,) = re.findall(
        r"/opt/streamd/bin/python (.*)-m streamd.engine.startup", (ROOT / "docs/deployment.md").read_text()
    )
    (tmp_path / "streamd").mkdir()
    (tmp_path / "streamd/__init__.py").write_text("raise SystemExit('the checkout')")
    passes(sys.executable, *flags.split(), "-m", "streamd", "--version", cwd=tmp_path)


def test_telegraf_outlasts_a_broker_that_is_down_at_its_start(tmp_path):
    (output,) = tomllib.loads((DEPLOY / "telegraf.conf").read_text())["outputs"]["mqtt"]
    text = (DEPLOY / "telegraf-restart.conf").read_text()
    (unit := tmp_path / "bridge.service").write_text(f"{text}ExecStart=/bin/true\n")
    assert "bridge.service" not in passes(program("systemd-analyze"), "verify", "--man=no", unit)
    assert output["startup_error_behavior"] == "retry" and {"Restart=always", "StartLimitIntervalSec=0"} < set(
        text.split()
    )


def test_no_bound_admits_a_release_that_is_known_to_fail():
    needed = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    bounds = {each.name: each.specifier for each in needed}
    assert not [
        *bounds["pysnmp"].filter(["7.1.0", "7.1.5"]),
        *bounds["python-calamine"].filter(["0.8.2", "0.8.3", "0.9.0"]),
    ]
