"""`streamd reliability trend`"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from streamd.cli import arguments
from streamd.cli.reliability import answers
from streamd.cli.reliability.answers import figure
from streamd.config.errors import UserError, printable

if TYPE_CHECKING:
    from streamd.detect.compiling.layout import Doubles
    from streamd.reliability import Trend
    from streamd.reliability.segments import Curve

_SHAPES = {
    "line": "a straight line",
    "parabola": "a parabola",
    "two_lines": "two joined lines",
    "two_parabolas": "two joined parabolas",
    "parabola_then_line": "a parabola running into a line",
}
_TESTS = {
    "white": "White",
    "goldfeld_quandt": "Goldfeld-Quandt",
    "breusch_pagan": "Breusch-Pagan",
    "glejser": "Glejser",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table of the parameter against time, or against another")
    parser.add_argument("--column", metavar="NAME", help="the column of the parameter, if there are several")
    parser.add_argument(
        "--join", type=arguments.number(), metavar="X", help="where the joined fits meet (default: the best place)"
    )
    arguments.add_file_reading(parser, time_units=[])
    answers.add_plot(parser, "the fit and its residuals")


def _read(options: argparse.Namespace) -> "tuple[Doubles, Doubles, str, str]":
    """The points, and the names of their axes."""
    import numpy as np

    from streamd.ingest.files.sheet import Sheet

    sheet = Sheet(options.file, arguments.file_options(options))
    table = sheet.table
    named = table.column(options.column, "--column") if options.column else None
    others = [column for column in sheet.numeric if column != named]
    timed = sheet.find(r"^[tx]$|\b(?:time|hours?|days?|index|sample)\b", others if len(sheet.numeric) > 1 else [])
    first = others[:1] if len(others) + (named is not None) == 2 else []
    guesses = [*sheet.dated, *([] if timed is None else [timed]), *first]
    along = table.column(options.time_column, "--time-column") if options.time_column else next(iter(guesses), None)
    values = [column for column in others if column != along] if named is None else [named]
    if len(values) != 1:
        raise UserError(f"{sheet.name}: which of {table.listed()} is the parameter? Name it with --column")
    y = sheet.numbers(values[0])
    x = np.arange(1.0, len(y) + 1) if along is None else sheet.numbers(along)
    known = ~np.isnan(x + y)
    x_name = "hours from the start" if along in sheet.dated else "row" if along is None else table.headers[along]
    y_name, left_out = table.headers[values[0]], f", leaving out {(~known).sum()} empty" * (not known.all())
    print(printable(f"Read {known.sum():,} points of {y_name} against {x_name}{left_out}."), file=sys.stderr)
    return x[known] - (np.nanmin(x) if along in sheet.dated else 0), y[known], x_name, y_name


def run(options: argparse.Namespace) -> None:
    from streamd.reliability import trend

    x, y, x_name, y_name = _read(options)
    result = trend(x, y, join=options.join)
    index, straight = result.heteroskedasticity, result.linearity
    fits = [(_SHAPES[shape], _formula(curve), curve.residual_sd) for shape, curve in result.fits.items()]
    tests: list[tuple[str, object, float | None]] = [
        ("Slope of the line", result.slope, result.slope_p_value),
        (f"Linearity (critical value {straight.critical_value:.3g})", straight.statistic, straight.p_value),
        ("Heteroskedasticity index", f"{index.value:.3g} ± {index.standard_error:.2g}", index.p_value)
        if index
        else ("Heteroskedasticity index", "undefined", None),
        *((_TESTS[name], None, chance) for name, chance in result.classic_tests.items()),
    ]
    if index:
        fits.append(("the best, weighted", _formula(index.weighted), index.weighted.residual_sd))
    if options.plot:
        _plot(options.plot, x, y, result, x_name, y_name)
    sentence = printable(_sentence(result, y_name), 1000)
    answers.answer(
        options, sentence, result, (["Fit", "Formula", "Residual sd"], fits), (["Test", "Value", "p"], tests)
    )


def _sentence(result: "Trend", name: str) -> str:
    best, index = result.fits[result.best], result.heteroskedasticity
    sentence = f"{name} follows {_SHAPES[result.best]}" + (
        "." if best.join is None else f", with the join at {figure(best.join)}."
    )
    if result.best == "line" and result.slope_p_value > 0.05:
        sentence = f"{name} shows no clear trend."
    if index and index.p_value <= 0.05:
        return (
            f"{sentence} Its noise {'grows' if index.value > 0 else 'falls'} with its size, so prefer the weighted fit."
        )
    uneven = min(result.classic_tests.values()) <= 0.05 / len(result.classic_tests)
    return f"{sentence} Its noise {'changes along the record' if uneven else 'shows no clear change'}."


def _formula(curve: "Curve") -> str:
    x = f"(x - {curve.origin:.10g})" if curve.origin else "x"
    beyond = f"max(x - {curve.join or 0:.6g}, 0)"
    terms = {
        "two_lines": ["", x, beyond],
        "parabola_then_line": ["", x, f"({x}^2 - {beyond}^2)"],
    }.get(curve.shape, ["", x, f"{x}^2", f"{beyond}^2"])
    parts = (f"{coefficient:.6g} {term}".strip() for coefficient, term in zip(curve.coefficients, terms, strict=False))
    return " + ".join(parts).replace("+ -", "- ").replace("- -", "+ ")


def _plot(path: Path, x: "Doubles", y: "Doubles", result: "Trend", x_name: str, y_name: str) -> None:
    import numpy as np

    from streamd.cli.plots import picture

    best, along = result.fits[result.best], np.linspace(x.min(), x.max(), 300)
    with picture(path, f"{y_name} against {x_name}", panels=2) as (fit, residuals):
        fit.plot(x, y, "k.")
        fit.plot(along, best(along), label=_SHAPES[result.best])
        if result.heteroskedasticity:
            fit.plot(along, result.heteroskedasticity.weighted(along), "--", label="weighted")
        fit.set(ylabel=y_name)
        residuals.plot(x, y - best(x), "k.")
        residuals.set(xlabel=x_name, ylabel="residual")
