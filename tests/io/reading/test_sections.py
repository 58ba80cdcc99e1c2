"""Files with several tables or several runs. The advice in each refusal is followed."""

import re
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar

import mhe
import pyomo_nmpc as nmpc

FIRST = "0,1.5\n1,1.25\n2,1.125\n"
SECOND = "0.5,7.5\n1.5,7.25\n2.5,7.125\n"
LATER = "10,7.5\n11,7.25\n12,7.125\n"
VALUES = [[1.5, 1.25, 1.125], [7.5, 7.25, 7.125]]


def refusal(path, **arguments):
    with pytest.raises(nmpc.DataError) as error:
        nmpc.read_historian(path, **arguments)
    return str(error.value)


def values(tables):
    return [table.iloc[:, 0].tolist() for table in tables]


TWO_TABLES = {
    "brackets": (f"[Data1]\nTime,x\n{FIRST}\n[Data2]\nTime,x\n{SECOND}", ["Data1", "Data2"]),
    "titles": (f"Plant 3\nNorth tank\nTime,x\n{FIRST}\nSouth tank\nTime,x\n{LATER}", ["North tank", "South tank"]),
    "no gap": (f"Vessel 1\nTime,x\n{FIRST}Vessel 2\nTime,x\n{LATER}", ["Vessel 1", "Vessel 2"]),
    "comments": (f"# cold start\nTime,x\n{FIRST}# warm start\nTime,x\n{LATER}", ["cold start", "warm start"]),
    "one header": (f"Time,x\nRun 1\n{FIRST}\nRun 2\n{LATER}", ["Run 1", "Run 2"]),
    "key and value": (f"Run:,1\nTime,x\n{FIRST}Run:,2\nTime,x\n{LATER}", ["Run: 1", "Run: 2"]),
    "serial numbers": (f"Serial,17\n\nTime,x\n{FIRST}Serial,18\n\nTime,x\n{LATER}", ["Serial 17", "Serial 18"]),
    "units in the header": (f"Time,x (bar)\n{FIRST}Time,x (psi)\n{LATER}", ["1", "2"]),
    "units in a row": (f"Time,x\ns,bar\n{FIRST}Time,x\nmin,bar\n{LATER}", ["1", "2"]),
    "columns swapped": (f"Time,x\n{FIRST}x,Time\n7.5,10\n7.25,11\n7.125,12\n", ["1", "2"]),
    "summaries": (f"Run A\nTime,x\n{FIRST}Mean,1.3\n\nRun B\nTime,x\n{LATER}Mean,7.3\n", ["Run A", "Run B"]),
}


@pytest.mark.parametrize("tags", [None, ["x"]])
@pytest.mark.parametrize("kind", TWO_TABLES)
def test_a_second_table_is_never_merged(saved, kind, tags):
    text, names = TWO_TABLES[kind]
    path = saved(text)
    message = refusal(path, tags=tags, format=nmpc.TableFormat(repeated="mean"))
    assert "read_experiments(path)" in message and "repeated" not in message
    advised = tomllib.loads(re.search(r"section = [^;]*", message)[0])
    chosen = [nmpc.read_historian(path, tags=tags, format=nmpc.TableFormat(**own)) for own in (advised, {"section": 2})]
    tables = nmpc.read_experiments(path, tags=tags)
    assert values(chosen) == values(tables) == VALUES
    assert [table.attrs["run"] for table in tables] == names


@pytest.mark.parametrize("between", ["\n", "", "\nSecond\n", "Mean,1\n"])
def test_tags_come_from_the_tables_that_have_them(saved, between):
    path = saved(f"Time,x\n{FIRST}{between}Time,y\n{SECOND}")
    assert values(nmpc.read_historian(path, tags=tag) for tag in "xy") == VALUES
    both = nmpc.read_historian(path, tags=["x", "y"])
    assert [both[tag].dropna().to_dict() for tag in "xy"] == [
        {0: 1.5, 1: 1.25, 2: 1.125},
        {0.5: 7.5, 1.5: 7.25, 2.5: 7.125},
    ]
    assert "second table" in refusal(path)
    assert values(nmpc.read_experiments(path)) == VALUES
    assert "there is no 'z'. It has x, y" in refusal(path, tags=["x", "z"])
    assert "no section 'third'" in refusal(path, format=nmpc.TableFormat(section="third"))


def test_tables_in_different_units_of_time_share_no_index(saved):
    assert "different units: s, h" in refusal(saved(f"Time (s),x\n{FIRST}\nTime (h),y\n{SECOND}"), tags=["x", "y"])


def test_a_second_header_that_names_no_time(saved, caplog):
    path = saved(f"Time,x\n{FIRST}\nAge,y\n{LATER}")
    assert nmpc.read_historian(path, tags="x")["x"].tolist() == VALUES[0]
    assert "left out, as its header or its times are not found" in caplog.text
    assert nmpc.read_historian(path, tags="y", format=nmpc.TableFormat(time="Age"))["y"].tolist() == VALUES[1]
    assert "several runs" in refusal(saved(f"Time,x\n{FIRST}Age,y\n{SECOND}"), tags="x")


@pytest.mark.parametrize(
    "text",
    [
        f"Time,x\n{FIRST}Time,x\n{LATER}Time,x\n",
        f"Tank\nAs of 2024-02-13 08:00\nTime,x\ns,m\n{FIRST}\nTank\nAs of 2024-02-14 09:30\nTime,x\ns,m\n{LATER}",
        f"Report\nPage 1 of 2\nTime,x\n{FIRST}\nPage 2 of 2\nTIME,X\n{LATER}",
        f"Time,x\n{FIRST}Time,x\n1,1.25\n2,1.125\n{LATER}",
        f"Time,x\n{FIRST}Logger restarted\n\n{LATER}",
        f"Time,x\n{LATER}Time,x\n{FIRST}",
    ],
)
def test_joined_exports_are_one_table(saved, caplog, text):
    assert nmpc.read_historian(saved(text))["x"].tolist() == VALUES[0] + VALUES[1]
    assert not caplog.records


@pytest.mark.parametrize("tags", [None, ["DO"]])
def test_the_trends_among_other_sections(saved, caplog, tags):
    tracks = "".join(f"track {i},analog\n" for i in range(300))
    text = (
        f"[Info]\nProduct,Version,Timestamp\nControl,4,2022-03-15 08:00:00\n\n[Tracks]\nName,Kind\nDO,analog\n{tracks}"
    )
    text += "\n[Data]\nTimestamp,DO [%]\n2022-03-15 09:00:00,98.5\n2022-03-15 09:01:00,97.5\n\n[Events]\n"
    text += "No,Timestamp,Text,User,Host\n1,2022-03-15 09:00:10,Pump on,A,B\n2,2022-03-15 09:00:20,Pump off,A,B\n"
    table = nmpc.read_historian(saved(text + "\n[End]\n2534869\n"), tags=tags)
    assert table.to_dict("list") == {"DO": [98.5, 97.5]} and table.attrs["units"] == {"DO": "%"}
    assert caplog.messages == [] if tags else "left out. To read it, set section = 3" in caplog.text


def rows(labels, times=(FIRST, SECOND)):
    return [f"{label},{row}\n" for label, run in zip(labels, times, strict=True) for row in run.split()]


def by_time(lines):
    return "".join(sorted(lines, key=lambda line: float(line.split(",")[1])))


SAME_TIMES = (FIRST, "0,7.5\n1,7.25\n2,7.125\n")
LABELLED = {
    "one after the other": "Run,Time,x\n" + "".join(rows("AB", SAME_TIMES)),
    "no time twice": "Subject,Time,x\n" + "".join(rows("12")),
    "sorted by time": "Batch ID,Time,x\n" + by_time(rows("AB", SAME_TIMES)),
    "sorted, with no time twice": "Vessel,Time,x\n" + by_time(rows("12")),
    "any header": "Catalyst,Time,x\n" + by_time(rows(["Pd", "Pt"], SAME_TIMES)),
    "a condition": "Dose,Time,x\n" + "".join(rows(["0.5", "2.5"])),
    "merged cells": "Run,Time,x\nA,0,1.5\n,1,1.25\n,2,1.125\nB,0,7.5\n,1,7.25\n,2,7.125\n",
    "a row for each value": "Run,Time,Value,Tag\n" + "".join(rows("AB", SAME_TIMES)).replace("\n", ",x\n"),
    "durations": "Run,Time,x\nA,0:10,1.5\nA,9:00,1.25\nA,20:00,1.125\nB,0:20,7.5\nB,9:00,7.25\nB,20:00,7.125\n",
    "dates": "Timestamp,Reactor,x\n"
    + "".join(f"2024-02-13 08:0{k}:0{i},R{i},{VALUES[i][k]}\n" for k in range(3) for i in range(2)),
}


@pytest.mark.parametrize("tags", [None, ["x"]])
@pytest.mark.parametrize("kind", LABELLED)
def test_runs_that_a_column_tells_apart(saved, kind, tags):
    path = saved(LABELLED[kind])
    message = refusal(path, tags=tags)
    assert "repeated" not in message and "timezone" not in message
    tables = nmpc.read_experiments(path, tags=tags, by=re.search(r'read_experiments\(path, by="(.*?)"\)', message)[1])
    assert values(tables) == VALUES and [list(table) for table in tables] == [["x"], ["x"]]


@pytest.mark.parametrize("second", [SECOND, SAME_TIMES[1]])
@pytest.mark.parametrize("between", ["", "\n", "Time,x\n"])
def test_runs_that_only_start_anew(saved, between, second):
    path = saved(f"Time,x\n{FIRST}{between}{second}")
    assert re.search(r"starts anew.*read_experiments\(path\)", message := refusal(path)) and "repeated" not in message
    assert values(nmpc.read_experiments(path)) == VALUES


def test_runs_side_by_side(saved):
    path = saved("Time,x,,Time,x\n0,1.5,,0.5,7.5\n1,1.25,,1.5,7.25\n2,1.125,,2.5,7.125\n,,,3.5,7\n")
    assert "read_experiments(path)" in refusal(path)
    assert values(nmpc.read_experiments(path)) == [VALUES[0], [*VALUES[1], 7]]


def test_runs_on_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the campaign"])
    for title, run in zip(("Cold", "Warm"), VALUES, strict=True):
        sheet = book.create_sheet(title)
        for row in [("Time (h)", "x (g/l)", "pH" if title == "Warm" else None), *enumerate(run)]:
            sheet.append(row)
    book.save(path := tmp_path / "runs.xlsx")
    assert "read_experiments(path)" in refusal(path, tags="x")
    tables = nmpc.read_experiments(path, tags=["x", "pH"], units={"x": "mg/l"})
    assert values(tables) == (1000 * np.array(VALUES)).tolist()
    assert tables[0].attrs == {"units": {"x": "mg/l"}, "time_unit": "h", "run": "Cold"}


def test_a_laboratorys_table_joins_the_runs_of_the_first(saved):
    path = saved("Run,Time,x\n" + "".join(rows("AB")) + "\nRun,Time,y\nB,2,30\nA,1,10\nA,2,20\n")
    tables = nmpc.read_experiments(path, by="Run")
    assert [table["y"].dropna().to_dict() for table in tables] == [{1: 10, 2: 20}, {2: 30}]


def test_runs_within_runs(saved):
    path = saved("Strain,Flask,Time,x\n" + "".join(rows(["a,1", "a,2"]) + rows(["b,1", "b,2"])))
    with pytest.raises(nmpc.DataError, match=r'by=\["Strain", "Flask"\]'):
        nmpc.read_experiments(path, by="Strain")
    tables = nmpc.read_experiments(path, by=["Strain", "Flask"])
    assert values(tables) == 2 * VALUES and tables[2].attrs["run"] == "b, 1"


def test_conditions_in_several_columns_are_advised_in_turn(saved):
    lines = [f"{k},1,1,1,1,1,1,1,{T},{c},{T + k + len(c)}\n" for k in range(3) for T in (20, 30) for c in ("a", "bb")]
    path = saved("Time,a,b,c,d,e,f,g,T,Catalyst,x\n" + "".join(lines))
    assert 'by="Catalyst"' in refusal(path, tags=["T", "x"])
    with pytest.raises(nmpc.DataError, match=r'by=\["Catalyst", "T"\]'):
        nmpc.read_experiments(path, by="Catalyst", tags=["T", "x"])
    last = nmpc.read_experiments(path, by=["Catalyst", "T"], tags=["T", "x"])[-1]
    assert last.to_dict("list") == {"T": [30, 30, 30], "x": [32, 33, 34]}


def test_a_total_is_no_run_and_a_misspelled_run_is_pointed_out(saved, caplog):
    path = saved("Run,Time,x\n" + "".join(rows("AB")).replace("A,0", "a.,0") + "Bb,3,7\nTotal,10.5,33\n")
    assert values(nmpc.read_experiments(path, by="Run")) == [*VALUES, [7]]
    assert "'Total' is a summary" in caplog.text and "'Bb' has only this row" in caplog.text


@pytest.mark.parametrize(
    ("text", "by"), [("Run,x\nA,1\nA,2\nB,3\nB,4\n", "Run"), ("x,y\n1,0\n2,0\nx,y\n3,0\n4,0\n", None)]
)
def test_runs_that_have_no_times_each_start_at_zero(saved, text, by):
    tables = nmpc.read_experiments(saved(text), by=by, format=nmpc.TableFormat(sample_time=0.5))
    assert [table["x"].to_dict() for table in tables] == [{0: 1, 0.5: 2}, {0: 3, 0.5: 4}]


@pytest.mark.parametrize("remark", ["\nNote,pump changed\n", "Reactor 2 - cleaned\n", "[paused]\n"])
def test_a_remark_does_not_end_the_table(saved, remark):
    assert nmpc.read_historian(saved(f"Time,x,y\n0,1,5\n1,2,5\n{remark}2,3,5\n"))["x"].tolist() == [1, 2, 3]


def test_batches_that_follow_each_other_are_also_one_series(saved, caplog):
    path = saved("Batch,Time,x\n" + "".join(f"{label},{k},{k}\n" for k, label in enumerate([*"AA", "", *"BB", ""])))
    assert nmpc.read_historian(path, tags="x")["x"].tolist() == [0, 1, 2, 3, 4, 5]
    assert values(nmpc.read_experiments(path, by="batch")) == [[0, 1], [3, 4]]
    assert "2 rows name no run" in caplog.text


def test_a_replicate_is_no_run_and_runs_are_averaged_only_with_a_warning(saved, caplog):
    assert "repeated =" in refusal(saved("Time,x\n0,1\n0,2\n1,3\n1,4\n2,5\n2,6\n"))
    assert "repeated =" in refusal(saved("Time,valve,x\n0,0,1\n1,0,2\n1,1,3\n2,1,4\n3,1,5\n"))
    table = nmpc.read_historian(saved(LABELLED["sorted by time"]), tags="x", format=nmpc.TableFormat(repeated="mean"))
    assert table["x"].tolist() == [4.5, 4.25, 4.125] and "'Batch ID' tells several runs apart" in caplog.text


@pytest.mark.parametrize(("by", "message"), [("Lot", "there is no 'Lot'"), (3, "by must be"), ([3], "entry of by")])
def test_a_wrong_by(saved, by, message):
    with pytest.raises(nmpc.NmpcError, match=message):
        nmpc.read_experiments(saved(LABELLED["no time twice"]), by=by)


@given(st.lists(st.sets(st.integers(0, 30), min_size=1), min_size=1, max_size=4), st.randoms())
def test_any_runs_in_any_order_come_back(tmp_path_factory, runs, random):
    path = tmp_path_factory.getbasetemp() / "runs.csv"
    lines = [f"R{run},{time},{100 * run + time}\n" for run, times in enumerate(runs) for time in sorted(times)]
    lines = random.sample(lines, len(lines)) if len(runs) == 1 and len(lines) > 20 else by_time(lines)
    path.write_text("Run,Time,x\n" + "".join(lines))
    found = {table.attrs["run"]: table["x"].to_dict() for table in nmpc.read_experiments(path, by="Run")}
    assert found == {f"R{run}": {time: 100 * run + time for time in times} for run, times in enumerate(runs)}


def test_the_tables_go_into_a_fit(tmp_path):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1), doc="time, h")
    m.c = pyo.Var(m.t, initialize=1, doc="reactant, g/l")
    m.k = pyo.Param(initialize=1, mutable=True)
    m.dc = DerivativeVar(m.c)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.k * m.c[t])
    minutes = np.array([0, 20, 45, 120])
    runs = [{"Run": c, "Time (min)": minutes, "A (mg/l)": c * np.exp(-0.7 * minutes / 60)} for c in (1000, 2500)]
    pd.concat(map(pd.DataFrame, runs)).to_csv(path := tmp_path / "runs.csv", index=False)
    tables = nmpc.read_experiments(path, by="Run", tags={"c": "A"}, units={"c": "g/l"})
    fit = mhe.fit(nmpc.System(m, inputs=[], parameters=[m.k]), tables, estimate=["k", "c"], measurements={"c": 0.01})
    assert fit.parameters.tolist() == pytest.approx([0.7, 1, 2.5], rel=1e-4)
