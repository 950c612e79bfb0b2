"""`streamd simulate`"""

import argparse
import csv
import math
import sys
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

from streamd.cli import arguments
from streamd.config.errors import UserError

if TYPE_CHECKING:
    from streamd.simulate.site import Message

_DAY = 86400.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument("--broker", metavar="URL", help="publish to this broker")
    arguments.add_config(target)
    target.add_argument("--csv", metavar="FILE", help="write a table; - for standard output")
    target.add_argument("--settings", action="store_true", help="print the settings that suit the site")
    parser.add_argument("--duration", type=arguments.duration, default=_DAY, help="simulated time (default 1d)")
    parser.add_argument(
        "--speed",
        type=arguments.number(0),
        default=1000.0,
        help="how many times faster than real time the clock runs (default 1000)",
    )
    parser.add_argument("--site", default="north", metavar="NAME", help="the name of the site, in the topics")
    parser.add_argument(
        "--seed", type=arguments.whole_number(0, 2**32), default=0, help="another number gives other random noise"
    )


def run(options: argparse.Namespace) -> None:
    import yaml

    from streamd.simulate import site

    if not options.site or set(options.site) & set("+#/\0"):
        raise UserError("--site must be one level of a topic, without + # or /")
    if options.settings:
        settings = {"inputs": [{"topic": site.TOPIC}], "channels": site.rules()}
        print(yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None), end="")
        return
    # The story ends at the present, so that a fast clock does not run into the future.
    ahead = options.duration if options.csv else options.duration * max(1 - 1 / options.speed, 0.0)
    start = max(math.floor((time.time() - ahead) / site.INTERVAL) * site.INTERVAL, 0.0)
    messages = site.messages(start, options.duration, options.site, options.seed)
    if options.csv:
        _write_table(options.csv, options.site, messages)
        return
    from streamd.simulate.publisher import Publisher

    with closing(Publisher(arguments.settings_from(options).mqtt)) as publisher:
        began = time.monotonic()
        for message in messages:
            time.sleep(max(began + (message.time - start) / options.speed - time.monotonic(), 0.0))
            publisher.publish(message)


def _write_table(target: str, name: str, messages: "Iterable[Message]") -> None:
    from streamd.config.moments import rfc3339
    from streamd.simulate import site

    columns = [f"{site.TOPIC.format(site=name, equipment=p.equipment)}/{p.name}" for p in site.PARAMETERS]
    with ExitStack() as stack:
        try:
            file = sys.stdout if target == "-" else stack.enter_context(Path(target).open("w", encoding="utf-8"))
        except OSError as error:
            raise UserError(f"cannot write {target}: {error.strerror}") from None
        table = csv.DictWriter(file, ["time", *columns], lineterminator="\n")
        table.writeheader()
        for when, group in groupby(messages, lambda message: message.time):
            cells = {f"{message.topic}/{field}": value for message in group for field, value in message.fields.items()}
            table.writerow({"time": rfc3339(when), **cells})
