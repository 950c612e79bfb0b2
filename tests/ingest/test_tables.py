"""Long tables, several tables in a file, headers of several rows, and workbooks."""

import gzip
import json
import zipfile
from datetime import UTC, datetime

import pandas as pd
import pytest

from streamd.config.errors import UserError
from tests.ingest.reading import T, from_file

A, B = [10, 11, 12, 13], [50, 51, 52, 53]


def iso(minute, second=0):
    return datetime.fromtimestamp(T + 60 * minute + second, UTC).strftime("%Y-%m-%d %H:%M:%S")


def rows(*patterns, minutes=range(4)):
    fill = lambda m: {"t": iso(m), "later": iso(m, 7), "a": 10 + m, "b": 50 + m, "m": m, "epoch": T + 60 * m}  # noqa: E731
    return "".join(pattern.format(**fill(m)) + "\n" for m in minutes for pattern in patterns)


@pytest.fixture
def read(tmp_path):
    def saved(text, **options):
        (path := tmp_path / "data.csv").write_text(text, "utf-8")
        return from_file(path, **options)

    return saved


TABLES = {
    "any names": ("Zeit,Was,Betrag\n" + rows("{t},x,{a}", "{t},y,{b}"), {"x/Betrag": A, "y/Betrag": B}),
    "staggered": ("when,what,y\n" + rows("{t},x,{a}", "{later},z,{b}"), {"x": A, "z": B}),
    "two identities": (
        "t,hut,rig,p\n" + rows("{t},n,x1,{a}", "{t},n,x2,{b}", "{t},s,x1,{m}"),
        {"n/x1/p": A, "n/x2/p": B, "s/x1/p": [0, 1, 2, 3]},
    ),
    "numbered sources": ("time,pump,flow\n" + rows("{t},1,{a}", "{t},2,{b}"), {"1/flow": A, "2/flow": B}),
    "an id": (
        "time,sensor_id,p,r\n" + rows("{t},7,{a},1.5", "{later},9,{b},1.5"),
        {"7/p": A, "9/p": B, "7/r": [1.5] * 4, "9/r": [1.5] * 4},
    ),
    "codes": ("time,TagName,Value,Quality,Unit\n" + rows("{t},x,{a},192,W", "{t},y,0,24,W"), {"x": A}),
    "a state is no source": (
        "time,mode,p\n" + rows("{t},main,{a}", minutes=[0, 1]) + rows("{t},spare,{a}", minutes=[2, 3]),
        {"mode": ["main", "main", "spare", "spare"], "p": A},
    ),
    "a device and its value, as ever": ("time,device,value,note\n" + rows("{t},x,{a},ok"), {"x/value": A}),
    "a quality for each": ("time,p,Quality,r,Quality\n" + rows("{t},{a},Good,0,Bad"), {"p": A}),
    "a flag that is watched": ("time,p,valid\n" + rows("{t},{a},0"), {"p": A, "valid": [0] * 4}),
    "a second time": ("Time,Tag,Value,ServerTime,Quality\n" + rows("{t},x,{a},{later},192"), {"x": A}),
    "a date of service": ("time,p,service_time,r\n" + rows("{t},{a},2026-01-01 08:00,{b}"), {"p": A, "r": B}),
    "a bad status": ("time,tag,value,status\n" + rows("{t},x,{a},Normal", "{later},x,0,Bad"), {"x": A}),
    "letters": ("time,tag,value,quality\n" + rows("{t},x,{a},G", "{later},x,0,B"), {"x": A}),
    "mostly bad": ("time,tag,value,quality\n" + rows("{t},x,{a},0", "{later},x,0,1", "{t},y,0,1"), {"x": A}),
    "all bad": ("time,tag,value,quality\n" + rows("{t},x,0,24"), {}),
    "named after its value": ("Time,A.Value,A.Quality,B,Quality B\n" + rows("{t},{a},192,0,Bad"), {"A.Value": A}),
    "qualities first": ("Time,Quality,A,Quality,B\n" + rows("{t},Good,{a},Bad,0"), {"A": A}),
    "a status code of another kind": (
        "time,value,status_code\n" + rows("{t},{a},200"),
        {"value": A, "status_code": [200] * 4},
    ),
    "equipment at fault": (
        "time,pump,pump_status\n" + rows("{t},{a},ERROR"),
        {"pump": A, "pump_status": ["ERROR"] * 4},
    ),
    "nitric oxide": ("time,NO,O3\n" + rows("{t},{m}0,{a}"), {"NO": [0, 10, 20, 30], "O3": A}),
    "numbers in turn": ("time,node,p\n" + rows("{t},1,{a}", "{later},2,{b}"), {"1/p": A, "2/p": B}),
    "three rows of names": (
        ",N,,S,\n,1st,2nd,1st,2nd\ntime,p,p,p,p\n" + rows("{t},{a},{a},{b},{b}"),
        {"N/1st/p": A, "N/2nd/p": A, "S/1st/p": B, "S/2nd/p": B},
    ),
    "titles that overlap a little": (
        "Tag,N\nUnit,W\ntime,p\n" + rows("{t},{a}") + "Tag,S\nUnit,W\ntime,p\n" + rows("{t},{b}", minutes=range(2, 9)),
        {"Tag N/p": A, "Tag S/p": [*range(52, 59)]},
    ),
    "a quality under any name": ("a,b,c,d\n" + rows("{t},x,{a},GOOD", "{t},y,0,BAD"), {"x/c": A}),
    "several qualities of one value": (
        "DateTime,TagName,Value,vValue,Quality,QualityDetail,OPCQuality\n"
        + rows("{t},x,{a},{a},0,192,192", "{t},y,0,0,1,24,24"),
        {"x": A},
    ),
    "sorted by a number": ("time,inverter,p\n" + rows("{t},1,{a}") + rows("{later},2,{b}"), {"1/p": A, "2/p": B}),
    "a numeric label": (
        rows(
            '{{"ts": {epoch}, "name": "p", "value": {a}, "cpu": 0}}',
            '{{"ts": {epoch}, "name": "p", "value": {b}, "cpu": 1}}',
        ),
        {"p/0": A, "p/1": B},
    ),
    "times only further in": (
        rows(
            '{{"setId": 4, "data": [{{"Time": "{t}", "p": {a}}}]}}',
            '{{"setId": 5, "data": [{{"Time": "{t}", "p": {b}}}]}}',
        ),
        {"4/data/p": A, "5/data/p": B},
    ),
    "a sequence for each source": (
        "time,device,seq,p\n" + rows("{t},x,{m},{a}", "{t},y,{m},{b}"),
        {"x/p": A, "y/p": B},
    ),
    "row numbers": ("No.,time,p\n" + rows("{m},{t},{a}"), {"p": A}),
    "groups above": (
        ",TX1,,TX2,\ntime,p,r,p,r\n" + rows("{t},{a},1,{b},2"),
        {"TX1/p": A, "TX2/p": B, "TX1/r": [1] * 4, "TX2/r": [2] * 4},
    ),
    "groups below": ("time,p,p\n,TX1,TX2\n,W,W\n" + rows("{t},{a},{b}"), {"p/TX1": A, "p/TX2": B}),
    "side by side": ("p Time,p ValueY,r Time,r ValueY\n" + rows("{t},{a},{later},{b}"), {"p ValueY": A, "r ValueY": B}),
    "other columns": ("time,p\n" + rows("{t},{a}") + "\nr,time\n" + rows("{b},{t}"), {"p": A, "r": B}),
    "titles": (
        "North\ntime,p\n" + rows("{t},{a}") + "\nSouth\ntime,p\n" + rows("{later},{b}"),
        {"North/p": A, "South/p": B},
    ),
    "no titles": ("time,p\n" + rows("{t},{a}") + "time,p\n" + rows("{t},{b}"), {"table 1/p": A, "table 2/p": B}),
    "pages": (
        "Page 1\ntime,p\n,W\n"
        + rows("{t},{a}", minutes=[0, 1])
        + "Page 2\ntime,p\n,W\n"
        + rows("{t},{a}", minutes=[2, 3]),
        {"p": A},
    ),
    "a column added": (
        "time,p\n" + rows("{t},{a}", minutes=[0, 1]) + "time,r,p\n" + rows("{t},{b},{a}", minutes=[2, 3]),
        {"p": A, "r": B[2:]},
    ),
    "a summary first": (
        f"Start time,End time,Rows\n{iso(0)},{iso(3)},4\n\ntime,p,r\n" + rows("{t},{a},{b}"),
        {"p": A, "r": B},
    ),
    "JSON with any names": (
        rows('{{"at": {epoch}, "who": "x", "n1": {a}}}', '{{"at": {epoch}, "who": "y", "n1": {b}}}'),
        {"x/n1": A, "y/n1": B},
    ),
    "captured messages": (
        rows(
            '{{"topic": "t", "tst": {epoch}, "payload": {{"id": 1, "p": {a}}}}}',
            '{{"topic": "t", "tst": {epoch}, "payload": {{"id": 2, "p": {b}}}}}',
        ),
        {"t/1/p": A, "t/2/p": B},
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table(read, name):
    text, expected = TABLES[name]
    assert read(text) == expected


@pytest.mark.parametrize("line", ["{t},NAME,{m}", '{{"ts": {epoch}, "Messung": "NAME", "Betrag": {m}}}'])
def test_a_source_that_starts_far_down_is_kept_apart(read, line):
    body = "".join(rows(line.replace("NAME", name), minutes=range(9000)) for name in "xy")
    assert read("Zeit,Messung,Betrag\n" * (line[1] == "t") + body) == {
        f"{name}/Betrag": [*range(9000)] for name in "xy"
    }


@pytest.mark.parametrize("header", ["time,a,time,b", "time_a,a,time_b,b"])
def test_tables_side_by_side_have_their_own_times(read, header):
    assert read(f"{header}\n{T},1,{T + 5},2\n").times == {"a": [T], "b": [T + 5]}


def test_units_come_from_the_header_a_column_or_the_cells(read):
    assert read("time,p,r\nUTC,[W],Deg C\n" + rows("{t},{a},{b}")).units == {"p": "W", "r": "Deg C"}
    assert read("time,tag,value,unit\n" + rows("{t},x,{a},W", "{t},y,{b},V")).units == {"x": "W", "y": "V"}
    found = read(f"time,p\n{iso(0)},950 W\n{iso(1)},1.2 kW\n")
    assert (found, found.units) == ({"p": [950, 1200]}, {"p": "W"})


def test_a_column_that_a_rule_names_is_read_whatever_it_looks_like(read):
    assert read("time,seq,p\n" + rows("{t},{a},{b}"), settings={"channels": {"match": "seq"}}) == {"seq": A, "p": B}


@pytest.mark.parametrize(
    "text", ["time,k,p\n" + rows("{t},1,{a}", "{t},2,{a}.5"), "time,p\n" + rows("{t},{a}", "{t},{b}")]
)
def test_sources_that_cannot_be_told_from_fast_samples_name_the_flags(read, text):
    with pytest.raises(UserError, match=r"--channel-column.*--value-column"):
        read(text)
    assert len(read(text, value_columns=["p"])["p"]) == 8


def test_replay_names_each_rule_that_matched_no_channel(replay, tmp_path):
    (path := tmp_path / "data.csv").write_text("time,power,fan\n" + rows("{t},{a},{b}"))
    replay(path, channels=[{"match": "pwoer"}, {"match": "power"}, {"match": "fan", "ignore": True}])
    assert [line for line in replay.last.err.splitlines() if "rule " in line] == [
        "The rule pwoer matched no channel. The nearest is power."
    ]


@pytest.fixture(params=["xlsx", "ods"])
def workbook(request, tmp_path):
    def save(**sheets):
        with pd.ExcelWriter(path := tmp_path / f"book.{request.param}") as writer:
            for name, columns in sheets.items():
                pd.DataFrame(columns).to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
        return path

    return save


TIMES = pd.to_datetime([iso(minute) for minute in range(4)])


def test_a_workbook(workbook):
    path = workbook(Notes={"Remarks": ["none"]}, Data={"Time": TIMES, "p": [1.234, 2, "3,5", None], 'a "b"': B})
    found = from_file(path)
    assert (found, found.times["p"]) == ({"p": [1.234, 2, 3.5], 'a "b"': B}, [T, T + 60, T + 120])
    (packed := path.with_suffix(".gz")).write_bytes(gzip.compress(path.read_bytes()))
    assert from_file(packed) == found


def test_sheets_are_kept_apart_or_joined_or_chosen(workbook, cli):
    path = workbook(North={"Time": TIMES, "p": A}, South={"Time": TIMES, "p": B})
    assert from_file(path) == {"North/p": A, "South/p": B}
    assert from_file(path, sheet="south") == from_file(path, sheet="2") == {"p": B}
    assert "--sheet takes one of 'North', 'South'" in cli("replay", path, "--sheet", "East").err
    assert from_file(workbook(Late={"Time": TIMES[2:], "p": A[2:]}, Early={"Time": TIMES[:2], "p": A[:2]})) == {"p": A}


def test_the_smallest_workbook(tmp_path):
    pd.DataFrame({"Time": TIMES, "p": A}).to_excel(path := tmp_path / "small.ods", index=False)
    assert from_file(path) == {"p": A}


def test_a_cell_that_is_merged_downward_stands_in_each_row(tmp_path):
    index = pd.MultiIndex.from_product([TIMES, ["x", "y"]], names=["Time", "Tag"])
    frame = pd.DataFrame({"Value": [value for pair in zip(A, B, strict=True) for value in pair]}, index)
    frame.to_excel(path := tmp_path / "merged.xlsx", startrow=2, startcol=1)
    assert from_file(path) == {"x": A, "y": B}


def test_a_failure_log_may_be_a_workbook(workbook, cli):
    path = workbook(Log={"hours_between_failures": [100, 200, 300, 400]})
    assert json.loads(cli("reliability", "fit", path, "--output", "json").out)["exponential"]["rate"] == 0.004


def test_a_workbook_that_is_too_large_is_refused(workbook, cli, monkeypatch):
    monkeypatch.setattr("streamd.ingest.files.workbook.LARGEST_UNPACKED", 1 << 20)
    with zipfile.ZipFile(path := workbook(Data={"Time": TIMES, "p": A}), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2 << 20))
    assert "unpacks to more than 1 MB" in cli("replay", path).err


def test_a_lone_cell_in_the_far_corner_costs_only_a_message(cli, tmp_path):
    from openpyxl import Workbook

    book = Workbook()
    book.active["A1"], book.active["XFD1048576"] = "time", 1
    book.save(path := tmp_path / "far.xlsx")
    result = cli("replay", path)
    assert (result.status, "save the sheet as CSV" in result.err) == (2, True)
