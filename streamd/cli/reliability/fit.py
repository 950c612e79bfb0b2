"""`streamd reliability fit`"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from streamd.cli import arguments
from streamd.cli.reliability import answers
from streamd.cli.reliability.answers import figure

if TYPE_CHECKING:
    from streamd.ingest.files.failure_log import FailureLog
    from streamd.reliability import Fit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    answers.add_failure_log(parser)
    parser.add_argument("--mission", type=answers.hours, metavar="HOURS", help="give the chance of lasting this long")
    parser.add_argument(
        "--quantiles", type=arguments.number(0, 1), nargs="+", default=[0.9, 0.99, 0.999], metavar="P",
        help='give the times by which these shares have failed (default 0.9 0.99 0.999)',
    )  # fmt: skip
    parser.add_argument(
        "--join",
        type=answers.hours,
        metavar="HOURS",
        help="where the two lines of the exponential Q-Q fit meet (default: the best place)",
    )
    answers.add_plot(parser, "the fits against the data")


def run(options: argparse.Namespace) -> None:
    import dataclasses

    from streamd.reliability import fit

    log = answers.failure_log(options)
    unit = log.measure
    result = fit(
        log.lengths(failed=True),
        censored=log.lengths(failed=False),
        repairs=log.repairs,
        mission=options.mission,
        probabilities=options.quantiles,
        join=options.join,
    )
    weibull, ranked, lognormal = result.weibull, result.weibull_rank_regression, result.lognormal
    laws = [
        (name, parameters, law.mean, law.p_value, law.reliability)
        for name, parameters, law in (
            ("exponential", f"rate {figure(result.exponential.rate)} per {unit}", result.exponential),
            ("Weibull", f"shape {figure(weibull.shape)}, scale {figure(weibull.scale)} {unit}", weibull),
            ("lognormal", f"mu {figure(lognormal.mu)}, sigma {figure(lognormal.sigma)}", lognormal),
        )
    ]
    by_rank = (
        "Weibull by rank",
        f"shape {figure(ranked.shape)}, scale {figure(ranked.scale)} {unit}",
        None,
        None,
        ranked.reliability,
    )
    shown = 5 if options.mission else 4
    headers = ["Law", "Parameters", f"Mean, {unit}", "Goodness of fit, p", f"Lasts {figure(options.mission)} {unit}"]
    quantile_headers = ["Share failed", f"By, {unit}: lognormal Q-Q", "joined", "exponential Q-Q", "joined"]
    if options.plot:
        _plot(options.plot, log, result)
    answers.answer(
        options,
        _sentence(result, options.mission, unit),
        answers.with_reading(result, log),
        (headers[:shown], [row[:shown] for row in (*laws, by_rank)]),
        (quantile_headers, map(dataclasses.astuple, result.quantiles)),
    )


def _sentence(result: "Fit", mission: float | None, unit: str) -> str:
    best = getattr(result, result.best)
    ageing = "wear out" if result.weibull.shape > 1 else "fail early"
    name = {"exponential": "A constant failure rate", "weibull": f"A Weibull law, in which units {ageing},"}
    sentence = f"{name.get(result.best, 'A lognormal law')} fits best, with a mean life of {figure(best.mean)} {unit}."
    if best.p_value <= 0.05:
        sentence += " Even that fits poorly; look for a change of rate, or a mix of causes."
    if mission:
        sentence += f" The chance of lasting {figure(mission)} {unit} is {figure(best.reliability)}."
    if available := result.availability:
        sentence += f" Availability is {figure(available.value)} (95%: {figure(available.interval)})."
    return sentence


def _plot(path: Path, log: "FailureLog", result: "Fit") -> None:
    import numpy as np
    from scipy import stats

    from streamd.cli.plots import picture
    from streamd.reliability.lives import plotting_positions

    ordered, shares = plotting_positions(np.array(log.lengths(failed=True)), np.array(log.lengths(failed=False)))
    hours = np.linspace(0, 1.1 * ordered[-1], 200)
    with picture(path, "Share of units still working", panels=2) as (survival, quantiles):
        survival.plot(ordered, 1 - shares, "k.", label="failures")
        survival.plot(hours, np.exp(-result.exponential.rate * hours), "-", label="exponential")
        survival.plot(hours, np.exp(-((hours / result.weibull.scale) ** result.weibull.shape)), "--", label="Weibull")
        lognormal = stats.lognorm.sf(hours, result.lognormal.sigma, scale=np.exp(result.lognormal.mu))
        survival.plot(hours, lognormal, ":", label="lognormal")
        survival.set(xlabel=log.measure, ylabel="still working")
        quantiles.plot(stats.expon.ppf(shares), ordered, "k.")
        quantiles.set(xlabel="exponential quantile (a constant rate gives a straight line)", ylabel=log.measure)
