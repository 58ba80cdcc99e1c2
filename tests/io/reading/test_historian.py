"""Files as people save them give the table that they hold, or a message with the line and the cause."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_nmpc as nmpc
from pyomo_nmpc.io.reading import rows

TAGS = {"T": "Température 1", "Q": "QI-102.PV"}
TIMES = pd.DatetimeIndex(["2024-02-13 11:59:40", "2024-02-13 12:00:00", "2024-02-13 13:00:20"])
VALUES = [[114.25, -1113.5], [np.nan, 2500.0], [0.5, np.nan]]
HEAD = "Timestamp,Température 1,QI-102.PV\n"
BODY = ["2024-02-13 11:59:40,114.25,-1113.5\n", "2024-02-13 12:00:00,Bad,2500\n", "2024-02-13 13:00:20,0.5,\n"]
CLEAN = HEAD + "".join(BODY)
GERMAN = (
    "Zeit;Température 1;QI-102.PV\n13.02.2024 11:59:40;114,25;-1.113,5\n"
    "13.02.2024 12:00;;2.500\n13.02.24 13:00:20;0,5;\n"
)


@pytest.fixture
def read(tmp_path):
    def run(content, tags=None, **options):
        path = tmp_path / "export.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return nmpc.read_historian(path, tags=tags, format=nmpc.TableFormat(**options))

    return run


def check(table):
    assert list(table) == ["T", "Q"]
    assert list(table.index) == list(TIMES)
    np.testing.assert_array_equal(table, VALUES)


ALIKE = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252", "cp850")},
    "mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "german": GERMAN,
    "hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "quoted commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "title": "Plant 3, reactor\nExported:,2024-03-01 08:00\nTags,2\n\n" + CLEAN,
    "units": HEAD + ",°C,kJ/h\n" + "".join(BODY),
    "units in the header": CLEAN.replace("ure 1", "ure 1 (°C)").replace(".PV", ".PV [kJ/h]"),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "case and spaces": " TIMESTAMP , TEMPÉRATURE\u00a01 ,qi-102.pv \n" + "".join(BODY).replace(",", " , "),
    "unsorted and repeated": HEAD + "".join(BODY[i] for i in (2, 0, 2, 1, 0)),
    "two exports joined": HEAD + BODY[0] + "# resumed\n" + HEAD + BODY[1] + BODY[2] + "Average,57,693\n3 rows\n",
    "timeout": CLEAN.replace("Bad", "I/O Timeout").replace("0.5,", "0.5,[-11059] No Good Data For Calculation"),
    "spreadsheet errors": CLEAN.replace("Bad", "#N/A").replace("-1113", "\u22121113"),
    "date and time apart": CLEAN.replace("Timestamp", "Date,Time").replace("-13 ", "-13,"),
    "other columns": "Comment," + HEAD + "".join(f"see log 3,{line}" for line in BODY),
    "quality": "Time,Température 1,Température 1 Quality,QI-102.PV,Quality\n"
    "2024-02-13 11:59:40,114.25,Good,-1113.5,192\n2024-02-13 12:00,0,Bad,2500,192\n2024-02-13 13:00:20,.5,Good,9,24\n",
    "a row for each value": "Tag,Timestamp,Value,Status\nTempérature 1,2024-02-13 11:59:40,114.25,Good\n"
    "QI-102.PV,2024-02-13 11:59:40,-1113.5,Good\nother,2024-02-13 11:59:50,Open,Good\n"
    "TEMPÉRATURE 1,2024-02-13 13:00:20,0.5,Good\nQI-102.PV,2024-02-13 12:00,2500,Good\n"
    "QI-102.PV,2024-02-13 13:00:20,7,Uncertain\n",
    "times for each tag": "Time,Température 1,Time,QI-102.PV\n2024-02-13 11:59:40,114.25,2024-02-13 11:59:40,-1113.5\n"
    "2024-02-13 12:00,Bad,2024-02-13 12:00,2500\n2024-02-13 13:00:20,0.5,,\n",
}


@pytest.mark.parametrize("name", ALIKE)
def test_the_same_table(read, name):
    check(read(ALIKE[name], TAGS))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%dT%H:%M:%S.%f", "%Y/%m/%d %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%Y%m%dT%H%M%S"),
        *("%d-%b-%y %H:%M:%S", '"%B %d, %Y %I:%M:%S %p"', "%a %b %d %H:%M:%S %Y", "%d. Februar %Y %H:%M:%S"),
        *("%d févr. %Y %H:%M:%S", "%Y年%m月%d日 %H:%M:%S", "%H:%M:%S %d.%m.%Y", "%d.%m.%Y %H.%M.%S"),
    ],
)
def test_spellings_of_dates(read, spelling):
    check(read(HEAD + "".join(t.strftime(spelling) + row[19:] for t, row in zip(TIMES, BODY, strict=True)), TAGS))


@pytest.mark.parametrize("encoding", ["cp1251", "cp866", "gbk", "cp932"])
def test_the_code_page_is_the_one_that_spells_the_tags(read, encoding):
    tag = "Температура" if encoding in ("cp1251", "cp866") else "温度"
    assert read(f"time,{tag}\n0,1.5\n".encode(encoding), [tag])[tag].tolist() == [1.5]


def test_a_code_page_is_not_guessed_silently(read, caplog):
    assert list(read(CLEAN.encode("cp1252"))) == list(TAGS.values())
    assert "line 1: this is not UTF-8" in caplog.text
    assert list(read("time,Ток\n0,1\n".encode("cp1251"), encoding="cp1251")) == ["Ток"]


def test_units_and_names_that_differ_only_in_case(read):
    table = read("t,T (K),x[1],x[2]\nmin,,-,mol/l\n0,300,1,2\n")
    assert table.iloc[0].to_dict() == {"T": 300, "x[1]": 1, "x[2]": 2}
    assert table.attrs == {"units": {"T": "K", "x[1]": "-", "x[2]": "mol/l"}, "time_unit": "min"}


def test_a_plain_file_gets_no_warning(read, caplog):
    assert read("time,1001,1002\n0,TRUE,2\n", ["1001"])["1001"].tolist() == [1]
    assert read("Time,A\nDescription,Feed flow\nUnits,kg/h\n0,1\n").attrs == {"units": {"A": "kg/h"}, "time_unit": ""}
    read(CLEAN)
    assert not caplog.text


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the export"])
    sheet = book.create_sheet("Data")
    for row in (["Reactor"], [], ["Time", *TAGS.values()], [None, "°C", "kJ/h"]):
        sheet.append(row)
    for time, row in zip(TIMES, ([114.25, "-1113,5"], ["Bad", 2500], [0.5]), strict=True):
        sheet.append([time.to_pydatetime(), *row])
    book.save(path := tmp_path / "misnamed.csv")
    check(nmpc.read_historian(path, tags=TAGS))
    book.copy_worksheet(sheet)["B5"] = 0
    book.save(path)
    with pytest.raises(nmpc.DataError, match="the sheets Data, Data Copy all hold data"):
        nmpc.read_historian(path, tags=TAGS)
    check(nmpc.read_historian(path, tags=TAGS, format=nmpc.TableFormat(sheet="data")))
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(nmpc.DataError, match="damaged"):
        nmpc.read_historian(path)


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("direction", [1, -1])
def test_clock_changes(read, day, direction):
    true = pd.date_range(f"{day} 00:00", periods=14, freq="10min", tz="UTC").tz_convert("Europe/Berlin")

    def export(spelling):
        return "time,x\n" + "".join([f"{t.strftime(spelling)},{i}\n" for i, t in enumerate(true)][::direction])

    local = export("%Y-%m-%d %H:%M")
    for table in (read(local, timezone="Europe/Berlin"), read(export("%F %T%z")), read(export("%F %T %Z"))):
        assert list(table.index) == list(true)
        assert table["x"].tolist() == list(range(14))
    with pytest.raises(nmpc.DataError, match=r"line \d+: the clock seems to change.*timezone"):
        read(local)


def test_numbers_as_times(read):
    noon = pd.Timestamp("2024-02-13 12:00")
    assert read("time,x\n1707825600,1\n").index[0] == noon.tz_localize("UTC")
    assert read("time,x\n1707825600000,1\n").index[0] == noon.tz_localize("UTC")
    assert read("Date,x\n45335.5,1\n45335.51,2\n").index[0] == noon
    assert read("time,x\n45000,1\n45020,2\n").index[0] == 45000
    assert read("time,x\n25:00:30,1\n").index[0] == datetime.timedelta(hours=25, seconds=30)


@pytest.mark.parametrize(
    ("content", "message", "option", "time", "value"),
    [
        ("time,x\n01/02/2024,1\n", "line 2.*2024-02-01 or 2024-01-02", {"date_order": "MDY"}, "2024-01-02", 1),
        ("time;x\n0;1.234\n", "line 2: '1.234' under 'x' may be 1.234 or 1234", {"decimal": ","}, "0", 1234),
        ('time,x\n0,"1,234"\n', "line 2.*decimal", {"decimal": ","}, "0", 1.234),
        ("time,x\n0,1\n\n0,2\n", "line 4: 'x' is 2 at 0.0, but 1 in line 2", {"repeated": "mean"}, "0", 1.5),
        ("time,x\n0,1\n1,Aus\n", "line 3: 'Aus' under 'x' is not a number", {"missing": ["aus"]}, "0", 1),
        ("a,x\n0,1\n", "line 1: no column is called time", {"time": "A"}, "0", 1),
        ("time,x\n45335.5,1\n45335.51,1\n", "line 2.*spreadsheet", {"numeric_time": "excel"}, "2024-02-13 12", 1),
        (
            "time,x\n2024-02-13 06:00 CST,1\n",
            "line 2.*'CST'",
            {"timezone": "America/Chicago"},
            "2024-02-13 06:00:00-06",
            1,
        ),
    ],
)
def test_an_ambiguous_file_names_the_line_and_the_option(read, content, message, option, time, value):
    with pytest.raises(nmpc.DataError, match=message) as error:
        read(content)
    assert next(iter(option)) in str(error.value)
    table = read(content, **option)
    assert str(table.index[0]).startswith(time)
    assert table["x"].iloc[0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,x\n", "line 1: no rows of data"),
        ("0,1\n1,2\n", "line 1: no row names the columns"),
        ("time,y\n0,1\n", "line 1: there is no 'x'"),
        ("time,x,x\n0,1,2\n", "'x' is there 2 times"),
        ("time,x\n0,1\n1,2,5\n", "line 3: there are 3 cells"),
        ("time,x\n0,1\n1,1.O9\n", "line 3: '1.O9'"),
        ("time,x\n0,1\n,2\n3,4\n", "line 3: the row has values, but no time"),
        ("time,x\n0,1\nten,2\n30,4\n", "line 3: 'ten' is no time"),
        ('time,x,note\n0,1,"3 inch\n1,2,a\n2,3,b\n', "line 2: a quotation mark"),
        ("time,x\n2024-02-30 00:00,5\n2024-03-01 00:00,2\n", "line 2: '2024-02-30 00:00' is no time"),
        ("time,x\n13/02/2024,1\n02/14/2024,2\n", "line 3.*not in the order DMY"),
        ("time,x\n2024-02-13 10:00Z,1\n2024-02-13 11:00,2\n", "line 3: only one of"),
        ("time,x\n23:59:40,1\n00:00:00,2\n", "line 3.*midnight"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), "old .xls"),
        (b"time,x\n0,1\n1,\x002\n", "line 3.*damaged"),
    ],
)
def test_a_broken_file(read, content, message):
    with pytest.raises(nmpc.DataError, match=message):
        read(content, ["x"])


def test_times_that_a_zone_lacks_or_has_twice(read):
    for time, message in (("2024-03-31 02:30", "does not exist"), ("2024-10-27 02:30", "comes twice")):
        with pytest.raises(nmpc.DataError, match=f"line 2.*{message}"):
            read(f"time,x\n{time},1\n", timezone="Europe/Berlin")


def test_a_code_for_missing_values(read):
    assert read("time,x\n0,-9999.0\n1,2\n", missing=[-9999])["x"].count() == 1


def test_the_size_limits(tmp_path, monkeypatch):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(rows.MOST_BYTES + 1)
    with pytest.raises(nmpc.DataError, match="limit of 250 MB"):
        nmpc.read_historian(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(2_000_000))
    monkeypatch.setattr(rows, "MOST_UNPACKED_BYTES", 1_000_000)
    with pytest.raises(nmpc.DataError, match="unpacked, it is over the limit"):
        nmpc.read_historian(path)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|."]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, values, marks, encoding):
    path, values = tmp_path_factory.getbasetemp() / "numbers.csv", [0.5, *values]
    pd.DataFrame({"x": values}).rename_axis("time").to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding)
    assert nmpc.read_historian(path)["x"].tolist() == values


def test_schedules(tmp_path):
    path = tmp_path / "plan.csv"
    path.write_text("Week 7\nTime (min);C B;t0\n10;0,8;\n0;1,09;104,9\n20;;100\n", encoding="utf-16")
    found = nmpc.read_schedule(path, tags=["cB", "T0"], time_unit="s")
    assert found["cB"].to_dict() == {0: 1.09, 600: 0.8}
    assert found["T0"].to_dict() == {0: 104.9, 1200: 100}
    path.write_text("time,x\n2024-02-13 23:30,1\n2024-02-14 01:00,2\n")
    assert nmpc.read_schedule(path, time_unit="h")["x"].to_dict() == {0: 1, 1.5: 2}
    with pytest.raises(nmpc.DataError, match="unit of time is needed"):
        nmpc.read_schedule(path)
