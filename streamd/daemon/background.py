"""The event loop, on its own thread, that serves HTTP and sends alerts."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")
_THREADS = 80  # every sink may be waiting on its own connection


class Background:
    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._loop.set_default_executor(ThreadPoolExecutor(_THREADS, "streamd"))
        self._thread = threading.Thread(target=self._loop.run_forever, name="streamd-loop", daemon=True)
        self._thread.start()

    def run(self, job: Coroutine[Any, Any, Result]) -> Result:
        """Runs a job there, and waits for it."""
        return asyncio.run_coroutine_threadsafe(job, self._loop).result()

    def soon(self, function: Callable[..., None], *arguments: Any) -> None:
        self._loop.call_soon_threadsafe(function, *arguments)

    def stop(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
