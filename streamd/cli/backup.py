"""`streamd backup`"""

import argparse
from pathlib import Path

from streamd.cli import arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", type=Path, metavar="FILE", help="the copy to write")
    arguments.add_config(parser)
    arguments.add_state_dir(parser)


def run(options: argparse.Namespace) -> None:
    from streamd.store.database import FILE_NAME, back_up
    from streamd.store.recorder.files import FOLDER_NAME

    settings = arguments.settings_from(options, secrets=False)
    back_up(settings.state_dir, options.target)
    print(f"Wrote {options.target}. To restore it, stop streamd, remove {FILE_NAME}* from state_dir,")
    print(f"and put this file there as {FILE_NAME}.")
    if (recorder := settings.state_dir / FOLDER_NAME).exists():
        print(f"The recorder's files are not in it. To keep them too, copy {recorder} now.")
