"""`streamd backup`"""

import argparse
from pathlib import Path

from streamd.cli import arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", type=Path, metavar="FILE", help="the copy to write")
    arguments.add_config(parser)
    parser.add_argument("--state-dir", type=Path, metavar="FOLDER", help="in place of the settings' state_dir")


def run(options: argparse.Namespace) -> None:
    from streamd.store.database import FILE_NAME, back_up

    back_up(arguments.settings_from(options, secrets=False).state_dir, options.target)
    print(f"Wrote {options.target}. To restore it, stop streamd and put it in an empty state_dir as {FILE_NAME}.")
