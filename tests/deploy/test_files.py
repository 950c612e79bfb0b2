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

from streamd.cli.main import parse
from streamd.config.loading import load_settings
from streamd.engine import startup
from tests.series import ROOT, messages, noise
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
