"""`streamd reliability change`"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from streamd.cli import arguments
from streamd.cli.reliability import answers
from streamd.cli.reliability.answers import figure

if TYPE_CHECKING:
    from streamd.detect.compiling.layout import Doubles
    from streamd.reliability import Change

_NEEDS_ORDER = "This test needs them in the order in which they came; for a list of lives, use `fit`."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    answers.add_failure_log(parser)
    parser.add_argument(
        "--model",
        choices=["step", "linear", "quadratic", "ceiling"],
        default="step",
        help="how the failure rate changes (default step)",
    )
    parser.add_argument(
        "--detector",
        choices=["likelihood", "estimate", "gap"],
        default="likelihood",
        help="the test to use (default likelihood, the most sensitive)",
    )
    parser.add_argument(
        "--mtbf",
        type=answers.hours,
        metavar="HOURS",
        help="the mean time between failures before any change (default: estimated)",
    )
    parser.add_argument(
        "--ratio", type=arguments.number(0), help="the factor by which the rate is expected to change (default: any)"
    )
    answers.add_significance(parser)
    answers.add_plot(parser, "the failures against time")


def run(options: argparse.Namespace) -> None:
    from streamd.reliability import change

    log = answers.failure_log(options)
    intervals, running = log.pooled()
    unit, measure = log.measure, "Hours" if log.measure == "h" else log.measure.capitalize()
    chosen = {name: getattr(options, name) for name in ("model", "detector", "mtbf", "ratio", "significance")}
    result = change(intervals, running=running, **chosen)
    when, before, after = log.when(result.index - 1), 1 / result.rate_before, 1 / result.rate_after
    if result.changed:
        moved = f"rose {result.rate_ratio:.1f}-fold" if after < before else f"fell {1 / result.rate_ratio:.1f}-fold"
        sentence = (
            f"The failure rate {moved} after failure {result.index - 1}, at {when}: "
            f"from one in {figure(before)} {unit} to one in {figure(after)} {unit} (p = {result.p_value:.2g})."
        )
    else:
        sentence = f"These {result.failures} failures show no clear change of rate (p = {result.p_value:.2g})."
    if log.is_sorted:
        sentence = (
            f"Caution: the times are sorted by size, which by itself looks like a change. {_NEEDS_ORDER} {sentence}"
        )
    rows = [
        ("First failure at the new rate", result.index, result.index_interval),
        (f"{measure} between failures, before", before, None),
        (f"{measure} between failures, after", after, None),
        ("Rate after over rate before", result.rate_ratio, result.rate_ratio_interval),
        (
            f"Growth of the hazard, per {unit}{'³' if result.model == 'quadratic' else '²'}",
            result.growth,
            result.growth_interval,
        ),
        (f"Ceiling of the hazard, per {unit}", result.ceiling, None),
        ("Statistic", result.statistic, None),
    ]
    if options.plot:
        _plot(options.plot, intervals, result, measure)
    headers = ["The change" if result.changed else "The likeliest change", "Estimate", "95% interval"]
    facts = answers.with_reading(result, log) | {"when": when, "sorted": log.is_sorted}
    answers.answer(options, sentence, facts, (headers, [row for row in rows if row[1] is not None]))


def _plot(path: Path, intervals: "Doubles", result: "Change", measure: str) -> None:
    from streamd.cli.plots import picture

    times = [0.0, *intervals.cumsum().tolist()]
    with picture(path, "Failures against time in service") as axes:
        axes.step(times, range(len(times)), where="post", label="failures")
        corners = [0, *([result.index - 1] if result.changed else []), result.failures]
        axes.plot([times[corner] for corner in corners], corners, "--", label="fitted rate")
        if result.changed:
            low, high = (times[index - 1] for index in result.index_interval)
            axes.axvspan(low, high, alpha=0.15, color="C1", label="the change, 95%")
        axes.set(xlabel=f"{measure.lower()} in service", ylabel="failures so far")
