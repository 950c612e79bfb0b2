"""`streamd run`"""

import argparse
import gc
import os
import signal
import sys
from pathlib import Path

from streamd.cli import arguments
from streamd.config.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_broker(parser)
    parser.add_argument(
        "--listen", metavar="HOST:PORT", help="the address of the status page and the metrics (default 127.0.0.1:9877)"
    )
    parser.add_argument("--state-dir", type=Path, metavar="FOLDER", help="where state is kept (default ./state)")
    parser.add_argument(
        "--log-level",
        choices=["debug", "info", "warning", "error"],
        default="info",
        help="how much to log (default info)",
    )


def run(options: argparse.Namespace) -> None:
    if not (options.config or options.broker):
        raise UserError("give --config FILE, or --broker URL and --topic FILTER")
    # Until the daemon exists there is nothing to save or to reload.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    sys.setswitchinterval(0.001)  # an alert passes through several threads, and waits this long for each in a scrape
    from streamd.daemon.daemon import Daemon

    daemon = Daemon(lambda: arguments.settings_from(options, is_daemon=True))

    def take_signals() -> None:
        gc.freeze()  # walking the libraries' objects would stall intake for a tenth of a second
        for stopping in (signal.SIGTERM, signal.SIGINT):
            signal.signal(stopping, lambda *_: daemon.stop())

    signal.signal(signal.SIGHUP, lambda *_: daemon.reload())
    daemon.run(on_loaded=take_signals)
