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
