"""`streamd reliability chain`"""

import argparse
import math

from streamd.cli import arguments
from streamd.cli.reliability import answers
from streamd.cli.reliability.answers import figure
from streamd.config.errors import UserError

_LAWS = (
    "gamma:SHAPE,RATE exponential:RATE lognormal:MU,SIGMA normal:MEAN,SD truncated_normal:MEAN,SD,LOW,HIGH "
    "weibull:SHAPE,SCALE rayleigh:SIGMA uniform:LOW,HIGH"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--limit",
        type=arguments.number(0),
        required=True,
        help="the lowest acceptable product of the stages' efficiencies",
    )
    kind = parser.add_mutually_exclusive_group(required=True)
    kind.add_argument("--stage", action="append", metavar="LAW", help=f"once for each stage: {_LAWS}")
    kind.add_argument(
        "--wearing-stage", action="append", nargs=3, type=arguments.number(0), metavar=("START", "WEAR", "VARIATION"),
        help="once for each stage: its efficiency now, its loss an hour, and that loss's coefficient of variation",
    )  # fmt: skip
    parser.add_argument(
        "--hours", type=answers.hours, nargs="+", help="give the chance that a wearing chain lasts for these times"
    )
    answers.add_plot(parser, "the chance against the limit, or against time")


def run(options: argparse.Namespace) -> None:
    if options.stage and options.hours:
        raise UserError("--hours goes with --wearing-stage")
    (_now if options.stage else _over_time)(options)


def _now(options: argparse.Namespace) -> None:
    from streamd.cli.plots import picture
    from streamd.reliability import chain

    chance = chain(options.stage, options.limit)
    alone = [(stage, chain([stage], options.limit)) for stage in options.stage]
    if options.plot:
        limits = [options.limit * step / 20 for step in range(10, 31)]
        with picture(options.plot, "Chance that the chain is above a limit") as axes:
            axes.plot(limits, [chain(options.stage, limit) for limit in limits])
            axes.axvline(options.limit, linestyle="--", color="C3", label="the limit")
            axes.set(xlabel="limit", ylabel="chance")
    sentence = f"The chain is above {options.limit:g} with probability {figure(chance)}."
    facts = {"probability": chance, "stages_alone": [each for _, each in alone]}
    answers.answer(options, sentence, facts, (["Stage", "Chance of being above the limit"], [*alone, ("all", chance)]))


def _over_time(options: argparse.Namespace) -> None:
    from streamd.cli.plots import picture
    from streamd.reliability import chain_survival

    starts, wears, variations = zip(*options.wearing_stage, strict=True)
    life = abs(math.prod(starts) - options.limit) / sum(wears) or 1.0
    times = options.hours or [life * step / 4 for step in range(1, 9)]
    points = chain_survival(starts, wears, variations, options.limit, times)
    if options.plot:
        hours = [life * step / 50 for step in range(1, 151)]
        curve = chain_survival(starts, wears, variations, options.limit, hours)
        with picture(options.plot, "Chance that the chain is still above its limit") as axes:
            axes.plot(hours, [point.dm for point in curve], label="DM")
            axes.plot(hours, [point.dn for point in curve], "--", label="DN")
            axes.set(xlabel="hours", ylabel="chance")
    sentence = (
        f"At its mean wear the chain reaches {options.limit:g} after {figure(life)} h. It lasts "
        f"{figure(points[0].time)} h with probability {figure(points[0].dn)} (DN) to {figure(points[0].dm)} (DM)."
    )
    rows = [(point.time, point.dm, point.dn) for point in points]
    answers.answer(options, sentence, {"life_at_mean_wear": life, "survival": points}, (["Hours", "DM", "DN"], rows))
