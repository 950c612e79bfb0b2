"""`streamd export`"""

import argparse
import sys

from streamd.cli import arguments
from streamd.cli.recordings import nothing_recorded, open_recorder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_config(parser)
    arguments.add_selection(parser)
    parser.add_argument(
        "--timezone", type=arguments.zone, metavar="ZONE", help="the time zone of --from and --to, if they state none"
    )


def run(options: argparse.Namespace) -> None:
    settings, wanted = arguments.settings_from(options, secrets=False), arguments.wanted_from(options)
    recorded, pieces = open_recorder(settings), 0
    for piece in recorded.export(wanted.channels(recorded), wanted.start, wanted.end):
        sys.stdout.buffer.write(piece)
        pieces += 1
    if pieces == 1:
        print(f"streamd: {nothing_recorded(settings, wanted)}", file=sys.stderr)
