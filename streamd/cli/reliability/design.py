"""`streamd reliability design`"""

import argparse
import dataclasses

from streamd.cli import arguments
from streamd.cli.reliability import answers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    chance = arguments.number(0, 1)
    parser.add_argument("--alpha", type=chance, default=0.01, help="one test's chance of a false alarm (default 0.01)")
    parser.add_argument(
        "--beta", type=chance, default=0.02, help="one test's chance of missing the rise (default 0.02)"
    )
    parser.add_argument(
        "--ratio", type=arguments.number(1), default=2.0, help="the rise of the failure rate to look for (default 2)"
    )
    answers.add_plot(parser, "the operating characteristic")


def run(options: argparse.Namespace) -> None:
    from streamd.cli.plots import picture
    from streamd.reliability import design

    result = design(options.alpha, options.beta, options.ratio)
    rows = [dataclasses.astuple(point) for point in result.operating_characteristic]
    if options.plot:
        ratios, accepted, lengths = zip(*rows, strict=True)
        with picture(options.plot, "Operating characteristic", panels=2) as (chances, durations):
            chances.plot(ratios, accepted)
            chances.set(ylabel='chance of ending on "healthy"')
            durations.plot(ratios, lengths)
            durations.set(xlabel="true rate over nominal rate", ylabel="mean failures")
    sentence = (
        f"Alarm when the sum reaches {result.alarm_threshold:.3f}, and restart when it falls to "
        f"{result.accept_threshold:.3f}. A test takes about {result.mean_failures_healthy:.1f} failures when healthy, "
        f"and {result.mean_failures_changed:.1f} at {options.ratio:g} times the rate."
    )
    answers.answer(options, sentence, result, (["True rate ratio", 'Ends on "healthy"', "Mean failures"], rows[::2]))
