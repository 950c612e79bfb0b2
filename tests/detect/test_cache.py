"""The cache of compiled code, tried on a small entry point of its own."""

import os
import pty
import subprocess
import sys

SCRIPT = """
from streamd.detect.compiling.compiled import entry_point
from streamd.engine.startup import showing_progress

@entry_point
def doubled(number):
    return 2 * number

with showing_progress():
    print(doubled(21))
"""


def run(folder, stderr=subprocess.PIPE):
    (script := folder / "small.py").write_text(SCRIPT)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "TERM": "xterm", "COLUMNS": "120"}
    done = subprocess.run([sys.executable, script], env=environment, stdout=subprocess.PIPE, stderr=stderr, text=True)
    assert (done.returncode, done.stdout) == (0, "42\n"), done.stderr
    return done.stderr


def test_a_damaged_cache_is_compiled_again_and_only_that_is_called_compiling(tmp_path):
    assert run(tmp_path).count("compiling") == 1
    for pattern, damage in (
        ("*.nb?", lambda data: b""),
        ("*.nbc", lambda data: data[:1000] + bytes(500) + data[1500:]),  # as a power cut leaves a block
    ):
        for path in (tmp_path / "cache").glob(pattern):
            path.write_bytes(damage(path.read_bytes()))
        assert run(tmp_path).count("compiling") == 1
    assert run(tmp_path) == ""


def test_a_terminal_is_shown_a_bar(tmp_path):
    reader, terminal = pty.openpty()
    try:
        run(tmp_path, terminal)
        shown = os.read(reader, 1 << 16).decode()
    finally:
        os.close(reader), os.close(terminal)
    assert "Compiling the detectors" in shown and "━" in shown
