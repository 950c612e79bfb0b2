"""Where the shipped unit and image keep things, so that a command run beside the daemon finds them."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

SHIPPED_SETTINGS, SHIPPED_STATE = Path("/etc/streamd"), Path("/var/lib/streamd")
_UNIT_CREDENTIALS = Path("/run/credentials/streamd.service")
_CREDENTIALS = ("${CREDENTIALS_DIRECTORY}", "$CREDENTIALS_DIRECTORY")


def state_folder(stated: Path, settings_file: Path | None) -> Path:
    """The unit and the image give the daemon its folder by a flag, which other commands do not see."""
    is_shipped = settings_file is not None and settings_file.absolute().parent == SHIPPED_SETTINGS
    is_unused = not os.path.lexists(stated / "streamd.db")
    return SHIPPED_STATE if is_shipped and is_unused and os.path.lexists(SHIPPED_STATE) else stated


def with_variables(written: str, settings_folder: Path) -> str:
    """Outside its unit, a credential is where systemd shows it, or else beside the settings."""
    for variable in _CREDENTIALS if "CREDENTIALS_DIRECTORY" not in os.environ else ():
        if variable in written:
            shown = written.replace(variable, str(_UNIT_CREDENTIALS))
            written = shown if os.access(shown, os.R_OK) else written.replace(variable, str(settings_folder))
    return os.path.expandvars(written)


def hand_to_owner(folder: Path, paths: Iterable[Path]) -> None:
    """The daemon could not use what root has made in its folder."""
    with contextlib.suppress(OSError):
        if os.geteuid() == 0 and (owner := folder.stat()).st_uid:
            for path in (
                each for each in paths if each.lstat().st_uid == 0 and (each.is_dir() or each.lstat().st_nlink == 1)
            ):
                os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
