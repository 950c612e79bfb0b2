import json
from datetime import date, timedelta

import numpy as np
import pytest
from pytest import approx

from tests.series import shared

HOURS = [240, 480, 120, 720, 360, 600, 48, 24, 72, 24, 48, 24]
TOTALS = np.cumsum(HOURS).tolist()


def day(hours):
    return date(2025, 1, 1) + timedelta(hours=hours)


def dated(line):
    """Every repair takes a day."""
    return [line.format(day(total + 24 * n), day(total + 24 * n + 24)) for n, total in enumerate(TOTALS)]


@pytest.fixture
def analyse(cli, tmp_path):
    def run(verb, lines, *flags):
        (path := tmp_path / "log.csv").write_text("\n".join(map(str, lines)))
        run.last = cli("reliability", verb, path, *flags, "--output", "json")
        return json.loads(run.last.out) if run.last.status == 0 else run.last.err

    return run


def test_the_submarine_engines(cli):
    halfbeak, grampus = (
        json.loads(cli("reliability", "change", shared(f"data/{name}.csv"), "--output", "json").out)
        for name in ("halfbeak", "grampus")
    )
    assert (halfbeak["changed"], halfbeak["rate_ratio"], halfbeak["when"]) == (True, approx(9, abs=0.5), "19.067 h")
    assert (grampus["changed"], grampus["p_value"] > 0.3) == (False, True)


@pytest.mark.parametrize(
    "lines",
    [
        ["cumulative_hours", *TOTALS],
        ["No;Days between failures", *(f"{n};{hours // 24},0" for n, hours in enumerate(HOURS, 1))],
        ["unit,hours,event", "a,0,Start", *(f"a,{total},report" for total in TOTALS), f"a,{TOTALS[-1]},End"],
        ["date,event", "2025-01-01,start", *dated("{},Failure\n{},Repair")],
        ["date,event", "2025-01-01,start", *(f"{day(total):%d.%m.%Y},outage" for total in TOTALS)],
        ["failed at,repaired at", "2024-12-30,2025-01-01", *dated("{},{}")],
        ["date,repair_hours", *dated("{},24")[::-1], "2024-12-31,24"],
    ],
    ids=lambda lines: lines[0],
)
def test_every_kind_of_log_gives_the_same_change(analyse, lines):
    plain = analyse("change", ["hours_between_failures", *HOURS])
    assert (plain["changed"], plain["index"], plain["rate_ratio"]) == (True, 7, approx(10.5))
    other = analyse("change", lines)
    assert [other[key] for key in ("index", "rate_ratio", "rate_before")] == approx([7, 10.5, plain["rate_before"]])


def test_repairs_give_the_availability(analyse):
    result = analyse("fit", ["date,event", "2025-01-01,start", *dated("{},failure\n{},repair")])
    assert result["availability"]["value"] == approx(230 / 254)


@pytest.mark.parametrize(
    "lines",
    [
        ["hours,censored", "100,0", "300,1", "50,0", "200,0", "350,1"],
        ["unit,hours,status", "a,100,failed", "b,300,running", "c,50,failed", "d,200,failed", "e,350,Still running"],
        ["unit,age,event", "a,100,failure", "b,50,failure", "b,250,failure", "a,400,end", "b,600,end"],
    ],
)
def test_units_still_running_are_censored(analyse, lines):
    result = analyse("fit", lines)
    assert (result["failures"], result["censored"], result["exponential"]["rate"]) == (3, 2, approx(3 / 1000))


def test_a_fleet_is_pooled_by_time_in_service(analyse):
    """The units fail at the same ages, so the fleet's rate before the change is one unit's."""
    fleet = analyse(
        "change", ["unit,cumulative_hours", *(f"{unit},{total + unit}" for unit in range(3) for total in TOTALS)]
    )
    assert (fleet["changed"], fleet["rate_before"]) == (True, approx(1 / 420, rel=0.15))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["hours_between_failures", 5, 6], "too few failures: at least 6 are needed, and there are 2"),
        (["hours_between_failures", 5, -6, 7], "log.csv:3: the time -6 is negative"),
        (
            ["hours_between_failures", 5, "soon", 7, 8],
            "log.csv:3: under 'hours_between_failures', 'soon' is not a number",
        ),
        (["hours_between_failures", *[0] * 9], "the time of every failure is zero"),
        (["cumulative_hours", 5, 9, 7, 12], "log.csv:4: the time is before that on line 3"),
        (["date", "2025-01-01", "2025-03-01", "2025-02-01"], "log.csv:4: the time is before"),
        (["failed,repaired", "2025-01-05,2025-01-02"], "log.csv:2: the repair ends before the failure"),
        (["date,event", "2025-01-01,failure", "2025-01-02,lunch"], "log.csv:3: 'lunch' is not failure"),
        (["hours_between_failures", "n/a", *HOURS], "log.csv:2: there is no time"),
        (["hours_between_failures", "about 12", *HOURS], "log.csv:2: under"),
        (["failed_at", 45660.5, 45700.25], "spreadsheet's day number"),
        (["hours", *TOTALS], "--times cumulative or --times intervals"),
        (["a,b", "5,6", "7,3"], "--time-column"),
        (["date", "2025-01-01"], "too few failures"),
    ],
)
def test_a_log_that_cannot_be_analysed_says_why(analyse, lines, message):
    assert message in analyse("change", lines)
    assert analyse.last.status == 2


def test_trend_reads_dates_and_a_named_column(analyse):
    values = 50 + np.maximum(np.arange(60) - 30, 0) + np.random.default_rng(0).normal(size=60)
    lines = ["date,power,other", *(f"{day(24 * n)},{value:.2f},1" for n, value in enumerate(values))]
    assert "--column" in analyse("trend", lines)
    result = analyse("trend", lines, "--column", "Power")
    assert (result["best"], result["fits"]["two_lines"]["join"]) == ("two_lines", approx(720, abs=48))


@pytest.mark.parametrize(
    ("command", "opening"),
    [
        ("change LOG --model linear", "The failure rate rose 10.5-fold after failure 6"),
        ("fit LOG --mission 2d", "A constant failure rate fits best"),
        ("trend LOG", "hours_between_failures "),
        (
            "chain --stage uniform:0,1 --stage uniform:0,1 --limit 0.25",
            "The chain is above 0.25 with probability 0.4034",
        ),
        ("chain --wearing-stage 0.9 1e-4 0.5 --limit 0.8", "At its mean wear the chain reaches 0.8 after 1,000 h"),
        ("design", "Alarm when the sum reaches 4.585"),
    ],
)
def test_a_sentence_comes_first_then_a_table_and_a_picture(cli, tmp_path, command, opening):
    (log := tmp_path / "log.csv").write_text("\n".join(map(str, ["hours_between_failures", *HOURS])))
    out = cli("reliability", *command.replace("LOG", str(log)).split(), "--plot", tmp_path / "plot.svg").out
    assert out.startswith(opening) and len(out.splitlines()) > 4
    assert "<svg" in (tmp_path / "plot.svg").read_text()


def test_count_takes_hours_in_place_of_an_expected_count(cli):
    by_hours = cli("reliability", "count", "--failures", 8, "--hours", 6000, "--uncertainty", 2000, "--mtbf", 2000)
    assert by_hours.out.startswith("A count of 8 is above the norm of 3 ± 1 (p = 0.026)")
    assert cli("reliability", "count", "--failures", 8, "--hours", 6000).status == 2
    assert "write gamma:SHAPE,RATE" in cli("reliability", "chain", "--stage", "gamma:-1,2", "--limit", 1).err


def test_three_published_logs_as_they_are_saved(cli):
    def run(verb, name):
        return json.loads(cli("reliability", verb, shared(f"data/{name}.csv"), "--output", "json").out)

    controls, cages, seats = (run("fit", name) for name in ("locomotive_controls", "bearing_cage", "valve_seats"))
    assert (controls["lognormal"]["mu"], controls["lognormal"]["sigma"]) == approx((5.117, 0.706), abs=0.001)
    assert (controls["best"], controls["censored"], controls["unit"]) == ("lognormal", 59, "kilomiles")
    assert "kilomiles" in controls["summary"] and " h" not in controls["summary"]
    assert (cages["weibull"]["shape"], cages["weibull"]["scale"]) == approx((2.035, 11_792), rel=0.001)
    assert cages["failures"] + cages["censored"] == 1703
    assert (seats["failures"], seats["best"], seats["unused_columns"]) == (48, "exponential", [])


@pytest.mark.parametrize(
    "lines",
    [
        ["hours,status,count", "100,failed,2", "200,failed,1", "300,running,2", "900,running,0"],
        ["Qty;Hours;Censored", "2;100;0", "2;300;1", "1;200;0"],
        ["failure_hours,running_hours", "100,300", "100,300", "200,"],
        ["hours,failed,suspended", "100,2,0", "200,1,", "300,0,2"],
        ["id,hours,status", "7,100,1", "8,200,1", "7,200,1", "7,500,0", "8,500,0"],
    ],
    ids=lambda lines: lines[0],
)
def test_counts_ids_and_two_columns(analyse, lines):
    result = analyse("fit", lines)
    assert (result["failures"], result["censored"], result["exponential"]["rate"]) == (3, 2, approx(3 / 1000))


def test_an_id_that_only_numbers_the_rows_is_no_unit_and_any_other_column_is_named(analyse):
    lines = ["id,hours_between_failures,cause", *(f"{n},{hours},{'ab'[n % 2]}" for n, hours in enumerate(HOURS, 1))]
    result = analyse("change", lines)
    assert (result["index"], result["unused_columns"]) == (7, ["cause"]) and "Not used" in analyse.last.err


def test_dates_before_1970(analyse):
    days = [date(1962, 3, 1) + timedelta(hours=total) for total in [0, *TOTALS]]
    assert analyse("change", ["date", *days])["when"] == str(days[6])


def test_a_sorted_list_draws_a_caution_and_cycles_stay_cycles(analyse):
    result = analyse("change", ["cycles_between_failures", *sorted(HOURS)])
    assert result["sorted"] and result["summary"].startswith("Caution: the times are sorted")
    assert result["when"].endswith(" cycles") and not analyse("change", ["hours_between_failures", *HOURS])["sorted"]


@pytest.mark.parametrize(
    "lines",
    [
        [
            "hours_between_failures,running_hours",
            *(f"{hours},{total}" for hours, total in zip(HOURS, TOTALS, strict=True)),
        ],
        ["n,hours_between_failures", *(f"{20 - n - (n > 4)},{hours}" for n, hours in enumerate(HOURS))],
        ["technician_id,failed_at", *(f"{n % 3},{day(total)}" for n, total in enumerate([0, *TOTALS]))],
        ["id,failed_at", *(f"{max(n, 1)},{day(total)}" for n, total in enumerate([0, *TOTALS]))],
        ["hours,cycles", *(f"{hours},{hours * 7 % 11}" for hours in HOURS)],
    ],
    ids=lambda lines: lines[0],
)
def test_a_meter_a_row_number_or_another_id_changes_nothing(analyse, lines):
    result = analyse("fit", lines)
    assert (result["failures"], result["exponential"]["mean"]) == (12, approx(230))
