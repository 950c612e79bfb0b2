"""Compiles kernels with Numba, and caches the result."""

import contextlib
import functools
import hashlib
import os
import pickle
import tempfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching
from numba.extending import register_jitable

from streamd.detect.compiling.linking import EntryCompiler, KernelCompiler, inlined

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[2]
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_MACHINERY = b"streamd.detect.compiling"
_CHECKSUM_BYTES = 4
kernels: list[str] = []  # the names of all, against which the progress of a compilation is shown
_DIGEST_IN_NAMES = 12  # hexadecimal digits


def kernel(function: Function) -> Function:
    """Marks a function that compiled code may call. From Python it stays plain Python."""
    kernels.append(function.__qualname__)
    return cast(Function, register_jitable(**_OPTIONS, pipeline_class=KernelCompiler)(function))


def hot_kernel(function: Function) -> Function:
    """A kernel that nearly every sample passes through. It is compiled into its caller, so the call costs nothing."""
    inlined.add(function)
    return kernel(function)


def in_turn(functions: Iterable[Function | None], *, until_true: bool = False) -> Function:
    """One kernel that calls each of these with its arguments. It returns whether any of them has returned True."""
    first, *rest = filter(None, functions)
    if not rest:
        return first
    others = in_turn(rest, until_true=until_true)

    @hot_kernel
    def call_both(*arguments: Any) -> bool:
        found = bool(first(*arguments))
        return (found and until_true) or bool(others(*arguments)) or found

    return cast(Function, call_both)


def entry_point(function: Function) -> Function:
    """Compiles a function that Python calls, together with every kernel that it uses."""
    others = numba.config.CACHE_LOCATOR_CLASSES
    numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.{_Locator.__name__}"
    try:
        compiled = numba.njit(**_OPTIONS, nogil=True, pipeline_class=EntryCompiler)(function)
        compiled._cache = _Cache(function)
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = others
    return cast(Function, compiled)


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Takes a damaged file for a missing one, as after a power cut. Damaged machine code would crash the process."""

    def _dump(self, contents: Any) -> bytes:
        data: bytes = super()._dump(contents)
        return data + _checksum(data)  # the unpickler stops before it

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # the unpickler can raise nearly anything
            return {}

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        return pickle.loads(data) if data[-_CHECKSUM_BYTES:] == _checksum(data[:-_CHECKSUM_BYTES]) else None


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM_BYTES)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, _source_digest())

    def save_overload(self, *what: Any) -> None:
        # A full disk, or a read-only image built for another processor, costs only a compilation at each start.
        with contextlib.suppress(OSError):
            super().save_overload(*what)


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted([*_PACKAGE.glob("detect/**/*.py"), *_PACKAGE.glob("engine/**/*.py")]):
        if _MACHINERY in (source := path.read_bytes()) or path.is_relative_to(_PACKAGE / "detect"):
            digest.update(source)
    return digest.hexdigest()


@functools.cache
def cache_folder() -> Path:
    """Where compiled code lives. A filled cache may be read-only, as in a container image."""
    beside_code = _PACKAGE / "detect" / "__pycache__"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    for folder in [Path(chosen)] if chosen else [beside_code, home / "streamd"]:
        if _writable(folder) or holds_kernels(folder):
            return folder
    return Path(tempfile.mkdtemp(prefix="streamd-kernels-"))


def holds_kernels(folder: Path) -> bool:
    return any(folder.glob(f"*-{_source_digest()[:_DIGEST_IN_NAMES]}.*.nbi"))


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


class _Locator(caching.InTreeCacheLocator):  # type: ignore[misc]
    """Numba's own locators watch only the entry point's file, and refuse a read-only folder."""

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_source_stamp(self) -> str:
        return _source_digest()

    def get_disambiguator(self) -> str:
        return _source_digest()[:_DIGEST_IN_NAMES]

    def ensure_cache_path(self) -> None:
        cache_folder()
