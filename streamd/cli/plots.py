"""Opens a picture for `--plot`, and saves it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamd.config.errors import UserError

_FORMATS = (".png", ".svg", ".pdf")


@contextmanager
def picture(path: Path, title: str, panels: int = 1) -> Iterator[Any]:
    """Yields matplotlib axes: one, or an array of `panels` stacked."""
    if path.suffix.lower() not in _FORMATS:
        raise UserError(f"--plot takes a file that ends in {', '.join(_FORMATS)}")
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise UserError("--plot needs the plot extra: install streamd as 'streamd[plot]'") from None
    with matplotlib.rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False}):
        figure = Figure(figsize=(8, 2 + 2.6 * panels), layout="constrained")
        figure.suptitle(title)
        yield figure.subplots(panels)
        for axes in figure.axes:
            axes.grid(alpha=0.3)
            if axes.get_legend_handles_labels()[0]:
                axes.legend()
        try:
            figure.savefig(path, dpi=120)
        except OSError as error:
            raise UserError(f"cannot write {path}: {error.strerror}") from None
