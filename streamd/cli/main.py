"""The `streamd` command. A command's module is imported only when it is run, so `--help` is quick."""

import argparse
import gc
import importlib
import logging
import os
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

from streamd import __version__
from streamd.config.errors import UserError, printable

COMMANDS = {
    "run": "Watch a broker's telemetry, send alerts and serve metrics",
    "demo": "Run a broker, a simulated site and the daemon together",
    "replay": "Show which alerts recorded data would have raised",
    "learn": "Learn what is normal from files, before the daemon starts",
    "export": "Write recorded samples as CSV",
    "check-config": "Validate a settings file, and say what it will do",
    "inspect": "Show what a broker or a recording holds, and suggest settings",
    "status": "Show a running daemon's overview",
    "channel": "Act on channels: acknowledge, note, shelve, accept, rename and more",
    "maintenance": "Plan, list, extend or end windows of maintenance",
    "logbook": "List alerts, actions and notes",
    "report": "Give outages and availability for each piece of equipment",
    "test-alert": "Send a test alert to every sink",
    "backup": "Copy the state to a file, even while the daemon runs",
    "plan": "Compare maintenance strategies by cost",
    "reliability": "Analyse failure logs and recorded parameters",
    "simulate": "Publish the simulated site to a broker, or write it as CSV",
}


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="streamd", description="Early warning for radar and navaid telemetry.")
    parser.add_argument("--version", action="version", version=f"streamd {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary}.")
        if name in arguments[:1]:
            module = importlib.import_module(f"streamd.cli.{name.replace('-', '_')}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(arguments)


def _start_logging(level: str) -> None:
    formatter = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("streamd").setLevel(level.upper())


def execute(arguments: Sequence[str]) -> int:
    """Runs a command line, and returns its exit status."""
    level = "info"
    try:
        options = parse(arguments)
        _start_logging(level := getattr(options, "log_level", level))
        status = options.run(options) or 0
        sys.stdout.flush()
        return int(status)
    except UserError as error:
        print(f"streamd: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if level == "debug" or os.environ.get("STREAMD_DEBUG"):
            raise
        kind = (
            ""
            if isinstance(error, OSError)
            else f"internal error (set STREAMD_DEBUG=1 to see where): {type(error).__name__}: "
        )
        print(f"streamd: {kind}{printable(str(error), 500)}", file=sys.stderr)
        return 1


def main() -> NoReturn:
    # The arithmetic is too small for BLAS threads, which only cost memory and start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # at its usual pace the collector takes a fifth of the start-up
    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    sys.exit(execute(sys.argv[1:] or ["--help"]))
