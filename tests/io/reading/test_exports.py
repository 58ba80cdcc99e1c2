"""Qualities, units of time, spreadsheets' faults, vendors' files, and files that lack a header or times."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import pyomo_nmpc as nmpc
from pyomo_nmpc.io.units import conversion, unit_in

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def run(content, tags=None, units=None, **options):
        if isinstance(content, str):
            (path := tmp_path / "export.csv").write_text(content, encoding="utf-8")
        else:
            path = content
        return nmpc.read_historian(path, tags=tags, units=units, format=nmpc.TableFormat(**options))

    return run


def stacked(codes, head="Quality"):
    """Tag A has the first of each pair of codes, and B the second."""
    rows = (
        f"{tag},{k},{k + 0.5},{code}\n" for k, pair in enumerate(codes) for tag, code in zip("AB", pair, strict=True)
    )
    return f"Tag,Time,Value,{head}\n" + "".join(rows)


def side_by_side(codes, head="Quality"):
    return f"Time,A,A.{head},B,B.{head}\n" + "".join(
        f"{k},{k + 0.5},{a},{k + 0.5},{b}\n" for k, (a, b) in enumerate(codes)
    )


@pytest.mark.parametrize("layout", [stacked, side_by_side])
@pytest.mark.parametrize(
    ("codes", "head", "options", "good"),
    [
        ([(192, 0), (216, 0)], "Quality", {}, [False, False]),
        ([(192, 24), (192, 0x400C0)], "Quality", {}, [False, True]),
        ([("0xC0", "0x00"), ("0xC0", "0x40")], "Quality", {}, [False, False]),
        ([(0x80000000, 0), (0, 0x402)], "Quality", {}, [True, True]),
        ([(0, 0x00960000), (0, -2147483648)], "Status", {}, [True, False]),
        ([(0, "0x40920000"), (0, 0)], "StatusCode", {}, [False, True]),
        ([("Good", "Bad_NotConnected"), ("Good", "GoodLocalOverride")], "Quality", {}, [False, True]),
        ([(1, 1), (1, 0)], "Validity", {}, [True, False]),
        ([(0, 1), (0, 0)], "Quality", {"good": [0]}, [False, True]),
        ([(0, 0), (0, 0)], "Quality", {"quality_codes": "da"}, [False, False]),
    ],
)
def test_the_kind_of_quality_is_that_of_the_whole_file(read, caplog, layout, codes, head, options, good):
    assert read(layout(codes, head), ["B"], **options)["B"].notna().tolist() == good
    assert not caplog.records


@pytest.mark.parametrize("codes", [[(1, 1), (1, 0)], [(192, 0), (0x80000000, 0)], [(0, "Maybe"), (0, 0)]])
def test_qualities_with_two_meanings_are_refused(read, codes):
    with pytest.raises(nmpc.DataError, match=r"line \d: the quality '.*' is not known.*good = "):
        read(stacked(codes), ["B"])


def test_nothing_but_zeros_is_good_with_a_warning(read, caplog):
    assert read(stacked([(0, 0), (0, 0)]))["B"].notna().all()
    assert len(caplog.records) == 1 and "quality_codes" in caplog.text


def test_options_name_the_columns(read):
    text = "Report,of,today\nKanal,Stempel,Messwert,Zustand,Unit\nA,0,1.5,3,bar\nB,0,7,3,K\nA,5,9,2,bar\nB,5,8,3,K\n"
    table = read(text, tag="Kanal", time="Stempel", value="Messwert", quality="Zustand", good=[3])
    np.testing.assert_array_equal(table, [[1.5, 7], [NAN, 8]])
    assert table.attrs["units"] == {"A": "bar", "B": "K"}
    np.testing.assert_array_equal(read("t,a,b,valid\n0,1,2,OK\n1,3,4,Bad\n", quality="valid"), [[1, 2], [NAN, NAN]])
    with pytest.raises(nmpc.DataError, match="no column is called value"):
        read(text, tag="Kanal", time="Stempel")


SECONDS = {
    60: "TimeMin, Time/min, Time_min, time in minutes, Time [min.], Zeit in Min, t/min, Minutes, timemin, TIME (MIN)",
    1e-3: "Time_ms, TimeMs, time.ms, Time (msec), ElapsedMilliseconds, Time-ms, t_ms, TimeInMs",
    3600: "Time/h, time_hours, TimeHr, Zeit [Std], Elapsed Time (hrs), Temps en heures",
    1: "Time (sec), Time_s, TimeSec, Seconds, t [s], Times, Zeit/Sek",
    1e-6: "Time (µs), Time_us",
    86400: "Time/d, Days",
}


@pytest.mark.parametrize(("header", "seconds"), [(h, s) for s, own in SECONDS.items() for h in own.split(", ")])
def test_a_unit_in_the_name_of_the_times(tmp_path, header, seconds):
    (path := tmp_path / "plan.csv").write_text(f"{header},level\n0,1\n10,2\n", encoding="utf-8")
    for format in (None, nmpc.TableFormat(time=header)):
        assert nmpc.read_schedule(path, time_unit="s", format=format)["level"].index[1] == pytest.approx(10 * seconds)


def test_each_tag_may_have_elapsed_times_of_its_own(read):
    np.testing.assert_array_equal(read("Time,a,Time,b\n0,1,0.5,2\n"), [[1, NAN], [NAN, 2]])


def test_a_long_count_of_milliseconds_is_no_date(read):
    assert read("Time_ms,x\n700000000,1\n700001000,2\n").index.tolist() == [7e8, 700001000]
    assert read("Hours,Time,x\n7,0,1\n8,10,2\n").index.tolist() == [0, 10]


def workbook(path, rows, stored=None, epoch=None, flag=True, formats=()):
    """`stored` is the value that each formula gets as its cache."""
    book = openpyxl.Workbook()
    book.epoch, book.calculation.fullCalcOnLoad = epoch or book.epoch, flag
    for row in rows:
        book.active.append(row)
    for cell, format in formats:
        book.active[cell].number_format = format
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            for blank in (b"<v />", b"<v/>", b"<v></v>") if stored is not None else ():
                data = data.replace(blank, f"<v>{stored}</v>".encode())
            archive.writestr(name, data)
    return path


@pytest.mark.parametrize("stored", [None, 0])
@pytest.mark.parametrize("last", [[2, "=B2+1"], ["=A3+1", 7], ["=A3+1", "=B2+1"]])
def test_a_formula_that_was_not_calculated_is_refused(read, tmp_path, stored, last):
    with pytest.raises(nmpc.DataError, match=r"row 4: the formula '=.*' has not been calculated"):
        read(workbook(tmp_path / "a.xlsx", [["time", "x"], [0, 5], [1, 6], last], stored))


def test_calculated_formulas_are_read_and_others_do_not_matter(read, tmp_path):
    rows = [["time", "x", "y"], [0, 5, "=B2-5"]]
    assert read(workbook(tmp_path / "a.xlsx", rows, 0, flag=False))["y"].tolist() == [0]
    assert read(workbook(tmp_path / "a.xlsx", rows, 3.5))["y"].tolist() == [3.5]
    assert read(workbook(tmp_path / "a.xlsx", rows), ["x"])["x"].tolist() == [5]


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#WERT!", "#¡VALOR!", "#NAME?", "########", "Err:502", "#N/A"])
def test_a_spreadsheets_error_is_never_passed_over(read, caplog, error):
    for row in (f"{error},2", f"{error},{error}", f"{error},"):
        for text in (f"time,x\n0,1\n{row}\n2,3\n", f"time,x\n0,1\n{row}\n", f"time,x\n{row}\n2,3\n"):
            with pytest.raises(nmpc.DataError, match=r"line \d: the time is the spreadsheet's error"):
                read(text)
    np.testing.assert_array_equal(read(f"x,time\n1,0\n{error},1\n3,2\n")["x"], [1, NAN, 3])
    assert ("line 3" in caplog.text) == (error != "#N/A")


def test_what_a_workbook_says_of_its_dates(read, tmp_path):
    first = datetime.datetime(2024, 2, 1, 8)
    serial = (first - datetime.datetime(1904, 1, 1)) / datetime.timedelta(days=1)
    for cells in ([first, first + datetime.timedelta(minutes=15)], [serial, serial + 1 / 96]):
        path = workbook(tmp_path / "a.xlsx", [["Date", "x"], *([cell, 1] for cell in cells)], epoch=CALENDAR_MAC_1904)
        assert read(path, date_order="MDY").index.tolist() == [first, first + datetime.timedelta(minutes=15)]
    for format in ("h:mm", "[h]:mm:ss"):
        for epoch in (None, CALENDAR_MAC_1904):
            rows, formats = [["time", "x"], [0.25, 1], [0.5, 2], [1.25, 3]], [(f"A{i}", format) for i in (2, 3, 4)]
            table = read(workbook(tmp_path / "a.xlsx", rows, epoch=epoch, formats=formats))
            assert table.index.total_seconds().tolist() == [21600, 43200, 108000]
    swapped = [["Date", "x"], [datetime.datetime(2024, 12, 2), 1], ["13/02/2024", 2]]
    with pytest.raises(nmpc.DataError, match="row 3.*swapped"):
        read(workbook(tmp_path / "a.xlsx", swapped))


WINCC = """"VarName";"TimeString";"VarValue";"Validity";"Time_ms"
"Level";"01/02/2024 08:00:00";1,5;1;45323333333,3333
"Temp";"01/02/2024 08:00:00";80,5;1;45323333333,3333
"Level";"01/02/2024 08:00:00";1,6;1;45323333339,1204
"$RT_OFF$";"01/02/2024 08:00:30";0;2;45323333680,5556
"Temp";"01/02/2024 08:01:00";0;0;45323334027,7778
"$RT_COUNT$";6;;;;
"""


@pytest.mark.parametrize("options", [{}, {"time": "TimeString", "tag": "VarName", "value": "VarValue"}])
def test_a_wincc_log(read, caplog, options):
    table = read(WINCC, **options)
    assert list(table) == ["Level", "Temp"]
    assert table.index.tolist() == [pd.Timestamp(f"2024-02-01 08:{t}") for t in ("00:00", "00:00.5", "01:00")]
    np.testing.assert_array_equal(table, [[1.5, 80.5], [1.6, NAN], [NAN, NAN]])
    assert not caplog.records


def test_a_wincc_trend(read):
    text = '"Level Time";"Level ValueY";"Temp Time";"Temp ValueY"\n13.02.2024 08:00:00;1,5;13.02.2024 08:00:01;80\n'
    np.testing.assert_array_equal(read(text, ["Level", "Temp"]), [[1.5, NAN], [NAN, 80]])


def lvm(columns, segments):
    text = f"LabVIEW Measurement|\nSeparator|Tab\nDecimal_Separator|,\nX_Columns|{columns}\n"
    text += "Time|08:00:00\n***End_of_Header***|\n"
    gap = "||" if columns == "Multi" else "|"
    for clock, first, rows in segments:
        fields = {"Date": "2024/02/01", "Time": clock, "X_Dimension": "Time", "X0": first, "Delta_X": "0,500"}
        text += "|\nChannels|2|\n" + "".join(f"{key}|{value}{gap}{value}|\n" for key, value in fields.items())
        text += f"Y_Unit_Label|m{gap}Deg C|\n***End_of_Header***||\n"
        text += f"X_Value|Level|{'X_Value|' * (columns == 'Multi')}Temp|Comment\n" + "".join(f"{row}\n" for row in rows)
    return text.replace("|", "\t")


LVM = {
    "one": lvm("One", [("08:00:00", 0, ["0,000|1,500|80,500|first", "0,500|1,600|80,700", "1,000|1,700|NaN"])]),
    "no": lvm("No", [("08:00:00", "0,0E+0", ["|1,500|80,500", "|1,600|80,700", "|1,700|NaN"])]),
    "multi": lvm("Multi", [("08:00:00", 0, ["0,000|1,500|0,000|80,500", "0,500|1,600|0,500|80,700", "1,000|1,700"])]),
    "going on": lvm("One", [("08:00:00", 0, ["0|1,500|80,500", "0,5|1,600|80,700"]), ("08:00:01", 1, ["1|1,700|NaN"])]),
    "anew": lvm("No", [("08:00:00,25", 0, ["|1,500|80,500", "|1,600|80,700"]), ("08:00:01,25", 0, ["|1,700|NaN"])]),
}


@pytest.mark.parametrize("kind", LVM)
def test_a_labview_file(read, caplog, kind):
    for options in ({}, {"time": "X_Value"}):
        table = read(LVM[kind], **options)
        assert table.index.tolist() == [0, 0.5, 1] and list(table) == ["Level", "Temp"]
        np.testing.assert_array_equal(table, [[1.5, 80.5], [1.6, 80.7], [1.7, NAN]])
    assert table.attrs == {"units": {"Level": "m", "Temp": "Deg C"}, "time_unit": "s"}
    assert not caplog.records


def test_the_row_with_the_named_column_is_the_header(read):
    assert read("Dimension,Time,Time,Time\nclock,a,b\n0,1,2\n", time="clock")["b"].tolist() == [2]


@pytest.mark.parametrize("top", ["", "Step test 3\n", "a,b,c\n", "# from the lab\n"])
def test_names_for_a_file_with_no_header(read, top):
    table = read(top + "0,0,299.5\n1.01,50,299.6\n", names=["time (s)", "", "T [K]"])
    assert table.to_dict() == {"T": {0: 299.5, 1.01: 299.6}}
    assert table.attrs == {"units": {"T": "K"}, "time_unit": "s"}
    with pytest.raises(nmpc.DataError, match="there are 3 cells, but names has 2"):
        read(top + "0,0,299.5\n", names=["time", "T"])


def test_a_sample_time_for_a_file_with_no_times(read):
    text = "u,y,Ts\n%,m,s\n3.2,5.2,4\n# a remark\nBad,NaN,\n3.4,5.5,\n"
    with pytest.raises(nmpc.DataError, match="no column is called time.*sample_time"):
        read(text.replace("Bad,NaN", "1,2"))
    table = read(text, ["u", "y"], sample_time="0.1 min")
    assert table.index.tolist() == [0, 0.1, 0.2] and table.attrs == {"units": {"u": "%", "y": "m"}, "time_unit": "min"}
    np.testing.assert_array_equal(table["y"], [5.2, NAN, 5.5])
    assert read("5.5\n6.5\n", names=["y"], sample_time=2)["y"].to_dict() == {0: 5.5, 2: 6.5}
    assert read("y\n\n5\n\n6\n\n7\n", sample_time=2)["y"].to_dict() == {0: 5, 2: 6, 4: 7}
    for text in ("u,y\n1,2\n3,4\n,\n5,6\n", "u,y\n1,2\n,\n3,4\n5,6\n", "u,y\n1,2\n,\n3,4\n"):
        with pytest.raises(nmpc.DataError, match=r"line [34]: with sample_time, an empty row"):
            read(text, sample_time=1)
    with pytest.raises(nmpc.DataError, match="'time' holds times"):
        read("time,y\n0,1\n5,2\n", sample_time=1)


@pytest.mark.parametrize(
    ("old", "new", "value", "converted"),
    [
        ("°C", "K", 25, 298.15),
        ("Deg F", "degC", 212, 100),
        ("C", "K", 0, 273.15),
        ("m3/h", "l/min", 6, 100),
        ("t/h", "kg/s", 3.6, 1),
        ("barg", "kPa", 1, 201.325),
        ("Pa", "psig", 101325, 0),
        ("bar(a)", "MPa", 5, 0.5),
        ("°C/min", "K/s", 6, 0.1),
        ("%", "-", 50, 0.5),
        ("kJ/h", "kg m²/s³", 3.6, 1),
        ("mol/l", "mol/m³", 1, 1000),
        ("1/h", "min-1", 60, 1),
    ],
)
def test_units(read, old, new, value, converted):
    table = read(f"time,x [{old}]\n0,{value}\n", units={"x": new})
    assert table["x"].item() == pytest.approx(converted, abs=1e-9) and table.attrs["units"] == {"x": new}


@pytest.mark.parametrize(
    ("old", "new"), [("Nm3/h", "m3/h"), ("ton/h", "kg/s"), ("rpm", "1/s"), ("kg", "m"), ("9**9**9", "m")]
)
def test_units_with_no_single_meaning_are_refused(old, new):
    with pytest.raises(nmpc.DataError, match="no single meaning|cannot be converted"):
        conversion(old, new)


def test_the_unit_of_a_label():
    labels = ["temperature, K", "flow (m3/h)", "mol/m³", "level of the tank", "feed, as measured", "", None]
    assert list(map(unit_in, labels)) == ["K", "m3/h", "mol/m³", None, None, None, None]
