"""Work that is better done before the first sample than during it."""

import contextlib
import functools
import gc
import itertools
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from subprocess import DEVNULL, PIPE, Popen

from streamd.config.rules import Rule
from streamd.detect.checks.model import RiverModel
from streamd.detect.compiling.compiled import cache_folder, holds_kernels, kernels
from streamd.detect.compiling.linking import listeners
from streamd.engine.engine import Engine
from streamd.engine.fleets import NO_LIVES
from streamd.engine.records import Batch
from streamd.engine.routing.router import predict
from streamd.engine.showing.views import snapshot
from streamd.engine.stepping.forecasts import forecast
from streamd.engine.stepping.sharing import cores
from streamd.engine.stepping.steps import Steps

log = logging.getLogger(__name__)

_COMPILING = "compiling the detectors; this takes about a minute, once"


def load_kernels() -> None:
    """Loads the compiled kernels, compiling them first if this is the first run or their cache is damaged."""
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, nearly all of which it keeps
    try:
        with showing_progress():
            with _help_from_another_core():
                engine = Engine()
                engine.process(Batch.of([engine.channel("")], [0.0], [0.0]), 0.0)
            _load_smaller_kernels()
    finally:
        if collecting:
            gc.enable()


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """Says nothing unless the compiler really starts."""
    with contextlib.ExitStack() as stack:
        start = functools.cache(lambda: stack.enter_context(_progress_bar()))
        listeners.append(listener := lambda: start()())
        stack.callback(listeners.remove, listener)
        yield


@contextlib.contextmanager
def _progress_bar() -> Iterator[Callable[[], None]]:
    """Gives the function that moves it on by one kernel. A log gets one line in its place."""
    if not sys.stderr.isatty():
        log.warning(_COMPILING)
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = (_COMPILING.capitalize(), BarColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task, begun = bar.add_task("", total=1.0), itertools.count(1)
        # It never fills up, because the last of the work, making machine code, comes in one piece.
        yield lambda: bar.update(task, completed=min(next(begun) / len(kernels), 0.9))


def _load_smaller_kernels() -> None:
    engine = Engine()
    engine.channel("")
    engine.tick(0.0)
    snapshot(engine)
    forecast(engine.table, 0, NO_LIVES)
    predict(engine.table, Steps.of(Batch.of([0], [0.0], [0.0])), engine.present(0.0))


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
