import json
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from streamd.cli.main import execute
from tests.services import BROKERS, Streamd, program

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--examples", type=int, default=12, help="of the model-based test of delivery")
    parser.addoption("--broker", choices=BROKERS, default="mosquitto", help="behind the `broker` fixture")


@pytest.fixture
def running():
    """Closes what it is given when the test ends."""
    with ExitStack() as stack:
        yield lambda service: (stack.callback(service.close), service)[1]


@pytest.fixture
def broker(running, tmp_path, request):
    return running(BROKERS[request.config.getoption("--broker")](tmp_path / "broker")).start()


@pytest.fixture
def daemon_with(running, broker, tmp_path):
    """Makes a daemon, not yet started, that warms up in 200 samples. None may end in a traceback."""
    made = []

    def make(name="streamd", broker=broker, **settings):
        settings.setdefault("channels", [{"warmup": 200}])
        made.append(running(Streamd(tmp_path / name, broker, **settings)))
        return made[-1]

    yield make
    for daemon in (daemon for daemon in made if daemon.process):
        print(daemon.log)  # pytest shows it if the test has failed
        assert "Traceback" not in daemon.log


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    """A folder with an authority, two servers' and a client's certificates from it, and a stranger's authority."""
    folder = tmp_path_factory.mktemp("keys")

    def make(name, *more):
        request = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name}"
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem"]
        subprocess.run(
            [program("openssl"), *request.split(), *files, *more], cwd=folder, check=True, capture_output=True
        )

    for authority in ("ca", "stranger"):
        make(authority, "-addext", "keyUsage=keyCertSign")
    for name in ("server", "renewed", "client"):
        make(name, "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1")
    return folder


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs a command line in this process. An internal error is raised, not worded."""
    monkeypatch.setenv("STREAMD_DEBUG", "1")

    def run(*arguments):
        capsys.readouterr()
        try:
            status = execute([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def replay(cli, tmp_path):
    """The alert records of `streamd replay` under some settings, with the run itself as `replay.last`."""

    def run(*arguments, **settings):
        (config := tmp_path / "replay.yaml").write_text(json.dumps(settings))
        run.last = cli("replay", *arguments, "--config", config, "--output", "jsonl")
        assert run.last.status == 0, run.last.err
        return [json.loads(line) for line in run.last.out.splitlines()]

    return run
