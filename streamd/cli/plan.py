"""`streamd plan`"""

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamd.cli import arguments
from streamd.cli.output import print_json, print_table
from streamd.config.errors import UserError

if TYPE_CHECKING:
    from streamd.simulate.planning import Comparison, Scenario

_NAMES = {"run_to_failure": "run to failure", "fixed": "fixed", "three_level": "three-level", "adaptive": "adaptive"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    positive, cost = arguments.number(0, 1e15), arguments.number(0, 1e15, closed=True)
    add = parser.add_argument
    add("--example", action="store_true", help="use a published example for every value that you do not give")
    add("--level", type=arguments.number(-1e15, 1e15), help="the healthy level")
    add("--noise", type=positive, help="the standard deviation of the noise")
    add("--limit", type=arguments.number(-1e15, 1e15), help="the limit that the level drifts toward")
    add("--interval", type=arguments.hours, metavar="DURATION", help="the time between samples (default 1h)")
    add("--onset", type=arguments.hours, nargs=2, metavar=("FROM", "TO"), help="when a drift begins, such as 230h 270h")
    add(
        "--speed",
        type=positive,
        nargs=2,
        metavar=("FROM", "TO"),
        help="the slowest and the fastest drift, in units per hour",
    )
    add("--maintenance-cost", type=cost, metavar="COST", help="the cost of one planned visit")
    add("--maintenance-time", type=arguments.hours, metavar="DURATION", help="the downtime of one planned visit")
    add("--repair-cost", type=positive, metavar="COST", help="the cost of one repair after a failure")
    add("--repair-time", type=arguments.hours, metavar="DURATION", help="the downtime of one such repair")
    add("--processing-cost", type=cost, metavar="COST", help="the cost of monitoring, per hour (default 0)")
    add(
        "--lead-time",
        type=arguments.hours,
        metavar="DURATION",
        help="the time that the crew needs (default: the maintenance time)",
    )
    add("--runs", type=arguments.whole_number(10, 10_000), default=300, help="lives to simulate (default 300)")
    add("--seed", type=arguments.whole_number(0, 2**32), default=0, help="another number gives other random lives")
    arguments.add_output(parser, "json")
    add("--plot", type=Path, metavar="FILE", help="draw the cost against the fixed threshold")


def _scenario(options: argparse.Namespace) -> "Scenario":
    from streamd.simulate.planning import PUBLISHED, Scenario

    names = [field.name for field in dataclasses.fields(Scenario)]
    given: dict[str, Any] = {name: value for name in names if (value := getattr(options, name)) is not None}
    given |= {name: tuple(sorted(given[name])) for name in ("onset", "speed") if name in given}
    usual = {"interval": 1.0, "processing_cost": 0.0, "lead_time": options.maintenance_time}
    values = (dataclasses.asdict(PUBLISHED) if options.example else usual) | given
    if missing := [f"--{name.replace('_', '-')}" for name in names if name not in values]:
        raise UserError(f"plan needs {', '.join(missing)}; or try --example")
    if values["limit"] == values["level"]:
        raise UserError("--limit must differ from --level")
    return Scenario(**values)


def run(options: argparse.Namespace) -> None:
    import yaml

    from streamd.engine.startup import load_kernels
    from streamd.simulate.planning import compare

    scenario = _scenario(options)
    load_kernels()
    result = compare(scenario, options.runs, options.seed)
    best = min(result.outcomes[1:], key=lambda outcome: outcome.cost_rate)
    rule = scenario.rule(best.strategy, best.threshold)
    if options.plot:
        _plot(options.plot, result)
    if options.output == "json":
        strategies = [dataclasses.asdict(each) | {"saving": result.saving(each)} for each in result.outcomes]
        print_json({"best": best.strategy, "rule": rule, "strategies": strategies}, indent=True)
        return
    if result.saving(best) > 0:
        print(
            f"The {_NAMES[best.strategy]} strategy is cheapest: {result.saving(best):.1%} below running to failure.\n"
        )
    else:
        print(f"At these costs, running to failure is cheapest. Of the others, {_NAMES[best.strategy]} costs least.\n")
    print_table(
        ["Strategy", "Threshold", "Cost an hour", "Saving", "Availability", "Failures avoided"],
        (
            (
                _NAMES[each.strategy],
                "" if each.threshold is None else f"{each.threshold:.10g}",
                f"{each.cost_rate:.4g}",
                f"{result.saving(each):.1%}",
                f"{each.availability:.2%}",
                f"{each.failures_avoided:.1%}",
            )
            for each in result.outcomes
        ),
    )
    print("\nThe rule, for your channel's name:\n")
    print(
        yaml.safe_dump({"channels": [{"match": "YOUR/CHANNEL"} | rule]}, sort_keys=False, default_flow_style=None),
        end="",
    )


def _plot(path: Path, result: "Comparison") -> None:
    from streamd.cli.plots import picture

    with picture(path, "Cost of each maintenance strategy") as axes:
        thresholds, costs = zip(*((each.threshold, each.cost_rate) for each in result.curve), strict=True)
        axes.plot(thresholds, costs, marker=".", label="fixed threshold")
        others = [each for each in result.outcomes if each.strategy != "fixed"]
        for each, style, colour in zip(others, ("-", ":", "--"), ("C3", "C1", "C2"), strict=True):
            axes.axhline(each.cost_rate, linestyle=style, color=colour, label=_NAMES[each.strategy])
        axes.set(xlabel="threshold", ylabel="cost an hour", ylim=(0, None))
