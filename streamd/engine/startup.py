"""Work that is better done before the first sample than during it."""

import gc
import logging
import threading
from collections.abc import Iterable

from streamd.config.rules import Rule
from streamd.detect.checks.river_models import RiverModel
from streamd.engine.engine import Engine
from streamd.engine.forecasts import forecast
from streamd.engine.records import Batch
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
        engine = Engine()
        engine.process(Batch.of([engine.channel("")], [0.0], [0.0]), 0.0)
        engine.tick(0.0)
        snapshot(engine)
        forecast(engine.table, 0)
    finally:
        notice.cancel()
        if collecting:
            gc.enable()


def check_models(rules: Iterable[Rule]) -> None:
    """Raises `UserError` if river refuses a model's parameters."""
    for model in {rule.model.model_dump_json(): rule.model for rule in rules if rule.model}.values():
        RiverModel(model).try_out()


if __name__ == "__main__":  # for installers: compile now, so that the first start is quick
    load_kernels()
