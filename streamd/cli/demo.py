"""`streamd demo`"""

import argparse
import signal
from typing import TYPE_CHECKING

from streamd.cli import arguments

if TYPE_CHECKING:
    from streamd.engine.records import Alert

_STORY = """\
A simulated site is publishing over MQTT, on a fast clock: a VOR, a DME and a secondary radar.
After six simulated hours of warm-up, four of its twelve channels go wrong:
  vor1/forward_power steps down             dme1/reply_delay drifts toward its limit
  ssr1/vswr becomes noisy                   ssr1/cabinet_temperature stops sending

Status page:  http://{address}/#token={token}
Metrics:      http://{address}/metrics
Stop with Ctrl-C.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--listen", metavar="HOST:PORT", help="the address of the status page (default 127.0.0.1:9877, or a free port)"
    )
    parser.add_argument("--duration", type=arguments.duration, help="stop after this long, such as 1m")


def run(options: argparse.Namespace) -> None:
    from streamd.daemon.demo import Demo

    demo = Demo(options.listen, options.duration)

    def take_signals() -> None:
        for stopping in (signal.SIGTERM, signal.SIGINT):
            signal.signal(stopping, lambda *_: demo.stop())

    demo.run(take_signals, lambda address, token: print(_STORY.format(address=address, token=token), flush=True), _show)


def _show(alert: "Alert") -> None:
    from streamd.config.moments import moment

    print(
        f"{moment(alert.time):%H:%M}  {alert.state:<8}  {alert.alert:<16}  {alert.channel}\n       {alert.summary}",
        flush=True,
    )
