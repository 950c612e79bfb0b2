"""Work that is better done before the first sample than during it."""

import contextlib
import gc
import logging
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from subprocess import DEVNULL, PIPE, Popen

from streamd.config.rules import Rule
from streamd.detect.checks.river_models import RiverModel
from streamd.detect.compiling.compiled import cache_folder, holds_kernels
from streamd.engine.engine import Engine
from streamd.engine.forecasts import forecast
from streamd.engine.records import Batch
from streamd.engine.sharing import cores
from streamd.engine.views import snapshot

log = logging.getLogger(__name__)

_SLOWER_THAN_LOADING = 3.0


def load_kernels() -> None:
    """Loads the compiled kernels, compiling them first if this is the first run."""
    notice = threading.Timer(
        _SLOWER_THAN_LOADING, log.warning, ["compiling the detectors; this takes up to a minute, once"]
    )
    notice.daemon = True
    notice.start()
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, nearly all of which it keeps
    try:
        with _help_from_another_core():
            engine = Engine()
            engine.process(Batch.of([engine.channel("")], [0.0], [0.0]), 0.0)
        _load_smaller_kernels()
    finally:
        notice.cancel()
        if collecting:
            gc.enable()


def _load_smaller_kernels() -> None:
    engine = Engine()
    engine.channel("")
    engine.tick(0.0)
    snapshot(engine)
    forecast(engine.table, 0)


def _help() -> None:
    """The whole work of the second process. Its input closes when the first one ends, however that does."""

    def follow_the_first() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=follow_the_first, daemon=True).start()
    gc.disable()
    _load_smaller_kernels()


@contextlib.contextmanager
def _help_from_another_core() -> Iterator[None]:
    """Has a second process compile the smaller kernels meanwhile. What it fails to do is merely done later."""
    helper = None
    if cores() > 1 and not holds_kernels(cache_folder()):
        command = [sys.executable, "-P", "-c", "from streamd.engine.startup import _help; _help()"]
        shared = {"NUMBA_CACHE_DIR": str(cache_folder()), "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        with contextlib.suppress(OSError):
            helper = Popen(command, env=os.environ | shared, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL)
    try:
        yield
    finally:
        if helper:
            helper.kill()  # it has a quarter of the work, so it has ended unless it is stuck or we are leaving
            helper.communicate()


def check_models(rules: Iterable[Rule]) -> None:
    """Raises `UserError` if river refuses a model's parameters."""
    for model in {rule.model.model_dump_json(): rule.model for rule in rules if rule.model}.values():
        RiverModel(model).try_out()


if __name__ == "__main__":  # for installers: compile now, so that the first start is quick
    load_kernels()
