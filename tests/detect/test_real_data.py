import re

import numpy as np

from streamd.engine.records import Alert
from tests.series import shared


def fired(records, kind=None):
    return {record["channel"] for record in records if record["state"] == "firing" and kind in (None, record["alert"])}


def test_a_thermostat_and_a_status_raise_nothing(replay):
    records = replay(shared("data/cloud_radar.csv"), channels=[{"warmup": 300}])
    assert "PCT" in fired(records)
    assert not fired(records) & {"TransT", "Status"}


def test_min_shift_leaves_only_the_changes_that_matter(replay):
    records = replay(shared("data/cloud_radar.csv"), channels=[{"warmup": 300, "min_shift": 0.5}])
    assert fired(records, "shift") - {"EnvTemp"} == {"PCT"}


def test_the_lasers_that_fail_are_warned_in_time(replay):
    rule = {"limits": {"high": 10}, "lead_time": "500h"}
    records = replay(shared("data/gaas_laser.csv"), channels=[rule])
    due = [record for record in records if record["alert"] == "maintenance_due" and record["state"] == "firing"]
    hours = {record["channel"].split("/")[0]: Alert.from_record(record).time / 3600 for record in due}
    for unit, reaches in {"110": 3500, "106": 3750, "101": 4000}.items():
        assert hours[unit] <= reaches - 500
    assert not hours.keys() & {"103", "104", "108", "114", "115"}  # those that end under 7


def first_warnings(records):
    due = [record for record in records if record["alert"] == "maintenance_due" and record["state"] == "firing"]
    return {record["channel"]: Alert.from_record(record) for record in reversed(due)}


def test_cracks_are_warned_of_days_ahead_and_the_slow_ones_not_at_all(replay):
    table = np.genfromtxt(shared("data/crack_growth.csv"), delimiter=",", names=True)
    warned = first_warnings(
        replay(shared("data/crack_growth.csv"), channels=[{"limits": {"high": 1.6}, "lead_time": "2d"}])
    )
    leads = []
    for name in table.dtype.names[1:]:
        read = np.isfinite(table[name])
        if table[name][read][-1] >= 1.6:
            leads.append((np.interp(1.6, table[name][read], table["time"][read]) - warned[name].time) / 86_400)
        assert table[name][read][-1] >= 1.3 or name not in warned
    assert len(leads) == 12 and sum(2 <= lead <= 5 for lead in leads) >= 11
    assert sum("speeding up" in alert.summary for alert in warned.values()) >= 11


def test_the_radars_weather_is_no_wear(replay):
    table, rules = np.genfromtxt(shared("data/hf_radar.csv"), delimiter=",", names=True), []
    for name in table.dtype.names[1:]:
        low, high = np.percentile(table[name][table["rx_hires_temp_c"] > -273], [0.5, 99.5]).tolist()
        room = max(high - low, 0.1) / 2
        rules.append({"match": name, "limits": {"low": low - room, "high": high + room}})
    records = replay(shared("data/hf_radar.csv"), channels=rules)
    assert sum(record["alert"] == "maintenance_due" and record["state"] == "firing" for record in records) <= 3


def test_a_batterys_collapse_is_warned_of_once_through_its_recovery(replay):
    times, volts = np.loadtxt(shared("data/logger_battery.csv"), delimiter=",", skiprows=1).T
    records = replay(shared("data/logger_battery.csv"), channels=[{"limits": {"low": 2600}, "lead_time": "1d"}])
    crosses = times[np.argmax(volts < 2600)]
    due = [Alert.from_record(record) for record in records if record["alert"] == "maintenance_due"]
    began, ended = [alert for alert in due if alert.time > crosses - 30 * 86_400]
    assert 1 <= (crosses - began.time) / 86_400 <= 4
    assert 0 < ended.time - times[(times > crosses) & (volts > 3000)][0] < 86_400


def outage_of_the_transmitter(records, day):
    started = [r["time"] for r in records if r["channel"] == "tx_forward_w" and r["state"] == "firing"]
    return [time for time in started if f"{day}T16:05" <= time <= f"{day}T16:35"]


def test_the_radar_is_quiet_and_its_one_fault_is_found(replay):
    records = replay(shared("data/hf_radar.csv"))
    alerts = [record for record in records if record["state"] == "firing"]
    assert len(alerts) <= 10 and outage_of_the_transmitter(records, "2018-03-14")
    for alert in alerts:
        before, after = re.search(r"from ±?(-?\d+(?:\.\d\d?)?) to ±?(-?\d+(?:\.\d\d?)?),", alert["summary"]).groups()
        assert float(before) != float(after)


def test_the_same_outage_a_month_before_does_not_hide_it(replay, tmp_path):
    header, *rows = (line.split(",") for line in shared("data/hf_radar.csv").read_text().splitlines())
    first = next(index for index, row in enumerate(rows) if int(row[0]) >= 1518451500)
    for row in rows[first : first + 6]:
        row[header.index("tx_forward_w")] = "0"
    (path := tmp_path / "twice.csv").write_text("\n".join(map(",".join, [header, *rows])))
    records = replay(path)
    assert outage_of_the_transmitter(records, "2018-02-12") and outage_of_the_transmitter(records, "2018-03-14")


def test_a_weekly_budget_finds_the_machines_labelled_anomalies(replay):
    records = replay(shared("data/machine_temperature.csv"), channels=[{"false_alarm_every": "7d"}])
    times = [record["time"] for record in records if record["state"] == "firing" and record["alert"] != "stale"]
    windows = [
        ("2013-12-10T06:25", "2013-12-12T05:35"),
        ("2013-12-15T17:50", "2013-12-17T17:00"),
        ("2014-01-27T14:20", "2014-01-29T13:30"),
        ("2014-02-07T14:55", "2014-02-09T14:05"),
    ]
    assert sum(any(start <= time <= end for time in times) for start, end in windows) >= 2
    assert len(times) <= 11  # one a week


def test_the_fall_of_the_air_handlers_duct_pressure_alerts_within_a_day(replay):
    table = np.genfromtxt(shared("data/air_handler.csv"), delimiter=",", names=True)
    fell = table["time"][np.flatnonzero(np.convolve(table["duct_pressure"] > 1.4, np.ones(8), "same") == 8)[-1]]
    alerts = [Alert.from_record(r) for r in replay(shared("data/air_handler.csv")) if r["channel"] == "duct_pressure"]
    assert any(a.firing and 0 < a.time - fell < 86_400 and a.details["after"] < 0.6 for a in alerts)
