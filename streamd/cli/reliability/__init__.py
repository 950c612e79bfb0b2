"""`streamd reliability`: one module per verb."""

import argparse

from streamd.cli import arguments
from streamd.cli.reliability import chain, change, count, design, fit, trend

_VERBS = {
    "change": (change, "Did the failure rate change, when and by how much"),
    "fit": (fit, "Fit life distributions; reliability, quantiles and availability"),
    "trend": (trend, "Find the shape of a recorded parameter's trend, and whether its noise grows"),
    "count": (count, "Is a fleet's count of failures above the norm"),
    "chain": (chain, "The chance that stages in series stay above a joint limit"),
    "design": (design, "Thresholds and mean lengths of Wald's test on failures"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    verbs = parser.add_subparsers(dest="verb", metavar="VERB", required=True)
    for name, (module, summary) in _VERBS.items():
        verb = verbs.add_parser(name, help=summary, description=f"{summary}.")
        module.add_arguments(verb)
        arguments.add_output(verb, "json")


def run(options: argparse.Namespace) -> None:
    _VERBS[options.verb][0].run(options)
