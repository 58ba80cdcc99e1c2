"""Which column has the times, and what a logger's header says of zones and units."""

import re
import tomllib

import openpyxl
import pandas as pd
import pytest

import pyomo_nmpc as nmpc

STAMPS = [f"2022-03-15 09:0{minute}:00" for minute in range(4)]
OTHERS = {
    "day zero": ["1899-12-30 00:00:00"] * 2 + ["1899-12-30 00:00:40", "1899-12-30 00:01:40"],
    "constant": ["2022-03-01 07:30:00"] * 4,
    "now and then": ["2022-03-01 07:30:00"] * 2 + ["2022-03-15 09:01:30"] * 2,
    "empty at first": ["", "", "2022-03-15 09:01:50", "2022-03-15 09:02:50"],
    "a little later": [stamp[:-1] + "2" for stamp in STAMPS],
    "a timer": ["0:00:00", "0:00:00", "0:00:40", "0:01:40"],
    "a day": ["2022-03-01"] * 4,
    "a number": [12.5, 11.5, 13.5, 12],
}


def columns(**cells):
    return pd.DataFrame(cells).rename(columns=lambda name: name.replace("_", " ")).to_csv(index=False)


def read(path, tags=None, **options):
    return nmpc.read_historian(path, tags=tags, format=nmpc.TableFormat(**options))


def advised(path, option, tags=None):
    """The table, read as the refusal advises."""
    with pytest.raises(nmpc.DataError) as error:
        read(path, tags)
    assert "repeated" not in str(error.value)
    return read(path, tags, **tomllib.loads(re.search(rf'\b{option} = "[^"]*"', str(error.value))[0]))


@pytest.mark.parametrize("kind", OTHERS)
def test_the_time_of_something_else_is_not_the_time(saved, kind):
    x = [1, 2, 3, 4]
    for text in (
        columns(Timestamp=STAMPS, a=x, Feed_Time=OTHERS[kind], x=x),
        columns(Feed_Time=OTHERS[kind], a=x, Timestamp=STAMPS, x=x),
        columns(Timestamp=STAMPS, Feed_Time=OTHERS[kind], x=x),
    ):
        assert read(saved(text), "x")["x"].to_dict() == dict(zip(pd.to_datetime(STAMPS), x, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        ",x\n0,1\n0.5,2\n2,3\n",
        "Unnamed: 0,x\n0,1\n0.5,2\n2,3\n",
        "t (°C),Time (h),x\n20,0,1\n21,0.5,2\n23,2,3\n",
        "x,Ts,Time\n1,20,0\n2,19,0.5\n3,22,2\n",
        "Date,Time (h),x\n2024-02-13,0,1\n2024-02-13,0.5,2\n2024-02-13,2,3\n",
        "Analysis date,Time (h),x\n2024-02-13,0,1\n2024-02-14,0.5,2\n2024-02-15,2,3\n",
        "x,Time (h),Time (min)\n1,0,0\n2,0.5,30\n3,2,120\n",
        "Time,a,Time.1,x\n5,0,0,1\n6,0,0.5,2\n7,0,2,3\n",
        "Time (h),a,,Lab time (h),x\n5,0,,0,1\n6,0,,0.5,2\n7,0,,2,3\n",
        "Time (h),a,Sample time (h),x\n5,0,0,1\n6,0,0.5,2\n7,0,2,3\n8,0,,\n",
        "t1,a,t2,x\n5,0,0,1\n6,0,0.5,2\n7,0,2,3\n",
        "Time a (s),a,Time x (s),x\n5,0,0,1\n6,0,0.5,2\n7,0,2,3\n",
    ],
)
def test_elapsed_times(saved, text):
    assert read(saved(text), "x")["x"].to_dict() == {0: 1, 0.5: 2, 2: 3}


@pytest.mark.parametrize(
    "text",
    [
        ",x\n0,1\n1,2\n4,3\n",
        "No,Batch age,x\n1,0,1\n2,1,2\n3,4,3\n",
        "Date,Reaction time,x\n2024-02-13,0,1\n2024-02-13,1,2\n2024-02-13,4,3\n",
        "Analysed,Time (h),x\n2024-02-13 08:00,0,1\n2024-02-13 08:10,1,2\n2024-02-13 08:20,4,3\n",
    ],
)
def test_the_advised_column_has_the_times(saved, text):
    assert advised(saved(text), "time", "x")["x"].to_dict() == {0: 1, 1: 2, 4: 3}


def test_uneven_times_are_not_replaced(saved):
    with pytest.raises(nmpc.DataError, match="holds times"):
        read(saved(",x\n0,1\n0.5,2\n"), sample_time=1)


def test_a_laboratorys_values_have_times_of_their_own(saved):
    text = columns(Timestamp=STAMPS, a=[1, 2, 3, 4], Lab_time=["2022-03-15 09:02:30", "", "", ""], x=[7, "", "", ""])
    assert read(saved(text))["x"].dropna().to_dict() == {pd.Timestamp("2022-03-15 09:02:30"): 7}


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ("Date,Time,Duration,x\n2024-02-13,08:00,0:00,1\n2024-02-13,08:30,0:30,2\n", "2024-02-13 08:30:00"),
        ("Date (MM/DD/YYYY),Time,x\n01/02/2024,08:00,1\n01/02/2024,08:30,2\n", "2024-01-02 08:30:00"),
        ("Date,Time,a,Date,Time,x\n2024-02-13,7:00,0,2024-02-13,8:00,1\n,,,2024-02-13,8:30,2\n", "2024-02-13 08:30:00"),
        ("Date,Hour,x\n2024-02-13,23,1\n2024-02-13,24,2\n2024-02-14,1,3\n", "2024-02-14 00:00:00"),
        ("Time (mm:ss),x\n00:00,1\n01:30,2\n", "0 days 00:01:30"),
        (",x\n0 days 00:00:00,1\n1 days 02:00:00,2\n", "1 days 02:00:00"),
        ("Date/Time,x\n 12/31  24:00:00,1\n 01/01  01:00:00,2\n", "2002-01-01 01:00:00"),
        ("Date/Time,x\n 02/28  24:00:00,1\n 02/29  01:00:00,2\n", "2000-02-29 01:00:00"),
        ("Time,x\nJan 14 22:00:00,1\nJan 14 23:00:00,2\n", "2001-01-14 23:00:00"),
    ],
)
def test_dates_and_durations(saved, text, second):
    assert str(read(saved(text), "x").index[1]) == second


def test_the_year_of_dates_that_have_none(saved, caplog):
    assert str(read(saved("Time,x\n14.01. 22:00,1\n"), year=2024).index[0]) == "2024-01-14 22:00:00"
    assert not caplog.records
    with pytest.raises(nmpc.DataError, match="does not exist in 2023"):
        read(saved("Time,x\n02/29 22:00,1\n"), year=2023)


@pytest.mark.parametrize(
    ("header", "hours"),
    [
        ('"Date Time, GMT-08:00",x', -8),
        ("Date Time - GMT -05:00,x", -5),
        ("Timestamp (UTC+5:30),x", 5.5),
        ("Time [UTC+0530],x", 5.5),
        ("Time (UTC\u221203),x", -3),
        ("Time (+10:00),x", 10),
        ("time_utc,x", 0),
        ("Date-Time (EST),x", -5),
        ("Zeit MEZ,x", 1),
        ("Date-Time (PST/PDT),x", -8),
        ("Time (America/Sao_Paulo),x", -3),
        ("Time (Etc/GMT+5),x", -5),
        ("Time,x\nUTC+2,bar", 2),
        ("Time zone: UTC+01:00\nTime,x", 1),
        ("Serial,17\nTimezone,Asia/Tokyo\n\nTime,x", 9),
        ("[Settings]\nUTC offset,-7\n[Data]\nTime,x", -7),
    ],
)
def test_a_zone_in_the_header(saved, header, hours):
    path = saved(f"{header}\n2021-01-15 12:00:00,1\n")
    for options in ({}, {"timezone": "Europe/Lisbon"}):
        assert read(path, **options).index[0] == pd.Timestamp("2021-01-15 12:00Z") - pd.Timedelta(hours=hours)


@pytest.mark.parametrize(("zone", "hour"), [("CET", 10), ("CST", 17), ("BST", 11)])
def test_a_zone_with_several_meanings(saved, zone, hour):
    table = advised(saved(f"Time ({zone}),x\n2021-07-15 12:00:00,1\n"), "timezone")
    assert table.index[0] == pd.Timestamp(f"2021-07-15 {hour}:00Z")


def test_a_zone_that_is_not_known_is_not_dropped_silently(saved, caplog):
    assert read(saved("Time zone: (UTC+01:00) Amsterdam\nTime,x\n2021-07-15 12:00:00,1\n")).index.tz is None
    assert "Amsterdam' is not known" in caplog.text


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ('Time,"Temp, °F (LGR S/N: 1234, SEN S/N: 1234, LBL: pipe)"', "°F"),
        ('Time,"Temp, (*F)"', "*F"),
        ("Time,Temp (°F) #20123456", "°F"),
        ("Time,Temp [F](Hourly)", "F"),
        ("Time,Temp (°F) (TI-101)", "°F"),
        ("Time,Temp/°F", "°F"),
        ("Time,Temp\uff08°F\uff09", "°F"),
        ("Time,Temp in °F", "°F"),
        ("Time,Temp_degF", "degF"),
        ("Time,Temp {degF}", "degF"),
        ("Time,Temp(1)\nTS,Deg F\n,Avg", "Deg F"),
        ("Time,Temp\n,Cellar wall\n,[°F]", "°F"),
        ("Unit,°F\nTime,Temp", "°F"),
    ],
)
def test_a_unit_in_the_header(saved, header, unit):
    path = saved(f"{header}\n0,212\n")
    assert read(path, "Temp").attrs["units"] == {"Temp": unit}
    assert nmpc.read_historian(path, tags="Temp", units={"Temp": "°C"})["Temp"].item() == pytest.approx(100)


def test_what_is_no_unit_and_what_is_all_of_one(saved):
    text = 'Time,"Pump, A",cells/ml,Stop (LGR S/N: 1),TI-1/PV,p bar(g),Flow kg/h,q\n,,,,,,,kJ/(kg K)\n0,1,1,1,1,1,1,1\n'
    assert read(saved(text)).attrs["units"] == {"p bar": "bar(g)", "Flow kg/h": "kg/h", "q": "kJ/(kg K)"}


def test_what_a_cells_format_says(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Time", "Valve (%)", "Share", "Lead"], [0, 0.45, 0.45, 0.1]):
        book.active.append(row)
    for cell, format in (("B2", "0%"), ("C2", "0.0%"), ("D2", '"<"0.0')):
        book.active[cell].number_format = format
    book.save(path := tmp_path / "lab.xlsx")
    assert read(path, ["Valve", "Share"]).iloc[0].tolist() == [45, 0.45]
    with pytest.raises(nmpc.DataError, match="'<0.1' under 'Lead' is a limit"):
        read(path)


@pytest.mark.parametrize("cell", ["<0.1", "< 0.1", "≤0.1", ">300", "<LOD"])
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Time,x\n0,1\n1,{}\n", {}),
        ("Time,y,x\n0,1,{0}\n1,2,{0}\n", {}),
        ("Time,x\n,{}\n1,2\n", {}),
        ("x,y\n{},\n1,2\n", {"sample_time": 1}),
        ("{},\n1,2\n", {"sample_time": 1, "names": ["x", "y"]}),
    ],
)
def test_a_limit_is_never_taken_for_a_value_or_dropped(tmp_path, cell, text, options):
    (path := tmp_path / "lab.csv").write_text(text.format(cell), encoding="utf-8")
    with pytest.raises(nmpc.DataError, match="is a limit|has values, but no time"):
        read(path, **options)
