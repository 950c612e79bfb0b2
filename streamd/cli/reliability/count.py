"""`streamd reliability count`"""

import argparse

from streamd.cli import arguments
from streamd.cli.reliability import answers
from streamd.config.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, spread = parser.add_argument, arguments.number(0, closed=True)
    add(
        "--failures",
        type=arguments.whole_number(0, 10**9),
        required=True,
        metavar="N",
        help="the number of failures in the period",
    )
    add(
        "--expected",
        type=arguments.number(0),
        metavar="N",
        help="the number expected at the usual rate; or give --hours and --mtbf",
    )
    add("--hours", type=answers.hours, help="the hours that all units ran together")
    add("--mtbf", type=answers.hours, metavar="HOURS", help="the usual mean time between failures")
    add(
        "--uncertainty",
        type=spread,
        default=0.0,
        metavar="SD",
        help="the standard deviation of --expected or of --hours",
    )
    add(
        "--ratio",
        type=arguments.number(1),
        default=2.0,
        help="the rise of the rate that must not be missed (default 2)",
    )
    answers.add_significance(parser)


def run(options: argparse.Namespace) -> None:
    from streamd.reliability import count

    if not bool(options.hours) == bool(options.mtbf) != bool(options.expected):
        raise UserError("give either --expected, or --hours and --mtbf")
    expected, uncertainty = (
        (value / (options.mtbf or 1)) for value in (options.expected or options.hours, options.uncertainty)
    )
    result = count(options.failures, expected, uncertainty, ratio=options.ratio, significance=options.significance)
    sentence = (
        f"A count of {options.failures:,} is {'above' if result.above_norm else 'within'} the norm of "
        f"{expected:.4g} ± {uncertainty:.3g} (p = {result.p_value:.2g}); {result.critical_count} or more is above it."
    )
    rows = [
        ("Chance of so many at the usual rate", result.p_value),
        ("The same if the hours were certain", result.poisson_p_value),
        (f"Log-likelihood ratio for {options.ratio:g} times the rate", result.log_likelihood_ratio),
        ("Chance of a false alarm", result.false_alarm_probability),
        (f"Chance of missing {options.ratio:g} times the rate", result.miss_probability),
    ]
    answers.answer(options, sentence, result, (["", ""], rows))
