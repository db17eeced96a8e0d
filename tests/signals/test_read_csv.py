"""Tables as people save them."""

import csv
import datetime
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.csv_files import ONE_FOLDER

from ltmor_dolfinx import Table


@ONE_FOLDER
@given(
    values=st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=8),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp1250"]
    ),
    delimiter=st.sampled_from(",;\t "),
    decimal=st.sampled_from(".,"),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], [["Run 7, oven 2"]], [["Logger", "12", "3.5"], [], ["# note"]]]),
    units=st.booleans(),
    name=st.sampled_from(["Wärme", " WÄRME ", "wärme (°C)"]),
    clock=st.sampled_from(
        ["seconds", "%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y|%H:%M", "%m/%d/%Y %I:%M %p"]
    ),
)
def test_the_same_values_however_saved(
    read, values, encoding, delimiter, decimal, newline, title, units, name, clock
):
    times, start = (
        5400.0 * np.arange(len(values)),
        datetime.datetime(2024, 3, 31, 21, tzinfo=datetime.UTC),
    )
    names = ["date", "time"] if "|" in clock else ["time"]
    rows = [*title, [*names, name, "state"], *[["s"] * len(names) + ["°C", "-"]] * units]
    for i, (t, value) in enumerate(zip(times, values, strict=True)):
        moment = start + datetime.timedelta(seconds=t)
        if "%z" in clock:
            moment = moment.astimezone(datetime.timezone(datetime.timedelta(minutes=-90 * i)))
        stamp = f"{t:.1f}".replace(".", decimal) if clock == "seconds" else moment.strftime(clock)
        rows.append([*stamp.split("|"), f"{value:.17e}".replace(".", decimal), "on"])
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=newline).writerows(rows)
    assert read(text.getvalue(), "Wärme", encoding, missing=[]) == (times.tolist(), values)


@ONE_FOLDER
@given(st.text('0123456789,;.\t\n" -e:/p#', max_size=60) | st.binary(max_size=30))
def test_any_file_is_read_or_refused_by_name(read, content):
    try:
        times, values = read(content if isinstance(content, bytes) else f"t,p\n{content}")
    except ValueError as error:
        assert "t.csv" in str(error)
    else:
        assert len(times) == len(values) > 1


@pytest.mark.parametrize(
    ("text", "options", "times", "values"),
    [
        ("t,T\n0,5\n1,6\n", {"column": "T"}, [0, 1], [5, 6]),
        ("0,5\n1,6\n", {"column": 1}, [0, 1], [5, 6]),
        ("t,0.5,1\n0,5,7\n1,6,8\n", {"column": "0.5"}, [0, 1], [5, 6]),
        ("# t  p\n  0   5\n# pause\n  1   6\n", {}, [0, 1], [5, 6]),
        ("t [s]  p [deg C]\n0 5,5\n1 6,25\n", {}, [0, 1], [5.5, 6.25]),
        ("p\n5,5\n6,25\n", {"step": 2}, [0, 2], [5.5, 6.25]),
        ("sep=;\nt;p;\n0;1.234,5;\n;;\n1;\u22122;\n", {}, [0, 1], [1234.5, -2]),
        ("t;p\n0;1,234\n0,5;2,345\n", {}, [0, 0.5], [1.234, 2.345]),
        ('t,p\n0,"1,234"\n1,5\n', {"decimal": "."}, [0, 1], [1234, 5]),
        ("t,p\n0,1.234\n1,5\n", {}, [0, 1], [1.234, 5]),
        ("t;мощность\n0;1\n1;2\n", {"column": "Мощность", "saved_as": "cp1251"}, [0, 1], [1, 2]),
        ("p,when\n5,10:00\n6,10:01:30.5\n", {"time": "when"}, [0, 90.5], [5, 6]),
        ("p,h,d\n5,23:00,1-Feb-24\n6,24:00,1-Feb-24\n", {"time": ("d", "h")}, [0, 3600], [5, 6]),
        ("d,p\n01/02/2024,1\n02/02/2024,2\n", {"dayfirst": True}, [0, 86400], [1, 2]),
        ("d,p\n2024-10-27 02:30+02:00,1\n2024-10-27 02:00+01:00,2\n", {}, [0, 1800], [1, 2]),
        ("d,p\n2023-12-31,1\n2024-01-01,2\n2024-01-02,3\n", {}, [0, 86400, 172800], [1, 2, 3]),
    ],
)
def test_files_that_are_read(read, text, options, times, values):
    assert read(text, **options) == (times, values)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("d,p\n01/02/2024,1\n02/02/2024,2\n", {}, "row 3.*dayfirst="),
        ("d,p\n24-01-13,1\n24-01-14,2\n", {}, "row 3.*may be the year"),
        ('t,p\n0,5\n1,"1,234"\n', {}, "row 3.*decimal="),
        ("t;p\n0;998\n1;1.002\n", {}, "row 3.*decimal="),
        ("t;p\n0;1.5\n1;2,5\n", {}, "row 3.*decimal mark"),
        ("t,p\n0,5\n1,1,234\n2,6\n", {}, "row 3.*3 cells where 2"),
        ("t,p,q\n0,,1\n1,5,1\n2,6,1\n", {}, "row 2.*gap"),
        ("t,p\n0,5\n1,\n2,6\n", {}, "row 3.*gap"),
        ("t q p\n0 1 5\n1 6\n2 1 7\n", {"column": "q"}, "row 3.*2 cells"),
        ("p\n5\n6\n\n7\n", {"step": 1}, "row 4.*gap"),
        ("p\nNaN\n6\n7\n", {"step": 1}, "row 2.*not a number"),
        ("t,p\n0,5\n#N/A,6\n2,6\n", {}, "row 3"),
        ("t,p\n0,5\n1,1_0\n2,1\n", {}, "row 3.*not a number"),
        ("t,p\n0,5\n1,1e999\n", {}, "row 3.*too large"),
        ("t,p\n0,5\n\n2,6\n1,7\n", {}, "row 5.*backwards.*step="),
        ("t,p\n0,5\n0,6\n", {}, "row 3.*stands still"),
        ("d,p\n2024-01-01 10:00Z,1\n2024-01-01 11:00,2\n", {}, "row 3.*offset from UTC"),
        ("d,p\n2024-02-29,1\n2024-02-30,2\n", {}, "row 3.*not a date"),
        ("x,p,stamp\n1,5,2024-01-01\n2,6,2024-01-02\n", {}, "column 2.*time="),
        ("x,time,p\n1,0,5\n2,60,6\n", {}, "column 1.*time="),
        ("t,p\n0,5\n1,6\n1,7\n1,8\n2,8\n", {}, "row 4.*over two rows.*first and the last"),
        ("t,p\n0,5\n1,6\n", {"column": 2}, "no column 2"),
        ("t,p\n0,5\n1,6\n", {"skip": 3}, "no rows.*skip="),
        ("t,p\n0,5\n1,6\n", {"skip": -1}, "skip must be"),
        ("t,p\n0,5\n1,6\n", {"time_unit": "hours"}, "time_unit must be one of"),
        ("t,p\n0,5\n1,6\n", {"time_format": "%Q"}, "not for strptime"),
        ("t,p\n0,5\n1,6\n", {"time_format": "%H:%M"}, "row 2.*does not fit"),
        ("t,p\n0,5\n1,6\n", {"missing": 5}, "fewer than two readings"),
        ("t,p\n10:00,5\n11:00,6\n", {"time_unit": "h"}, "Leave out time_unit="),
        ('t,p,note\n0,5,a\n1,6,"b\n2,7,c\n', {}, "row 3.*quotation mark"),
        ('t,p,x\n2024-03-13 10:00,1,"a\nb"\n2024-03-14 10:00,2,c\n', {}, "row 2.*quotation mark"),
        ("t,p,p\n0,1,2\n1,1,2\n", {}, "both named"),
        ("t,power\n0,5\n1,6\n", {}, "no column 'p'.*'t', 'power'"),
        ("p,q\n1,5\n2,6\n", {}, "time= or step="),
        ("t,p\n", {}, "no rows"),
        (b"PK\x03\x04", {}, "Save it as CSV"),
    ],
)
def test_files_that_are_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("padding", range(9))
def test_rows_keep_their_numbers_in_a_long_file(read, newline, padding):
    rows = [
        "t,p" + " " * padding,
        *(f"{t},5" for t in range(10**4, 2 * 10**4)),
        "20000,x",
        "20001,5",
    ]
    with pytest.raises(ValueError, match="row 10002: 'x' is not a number"):
        read(newline.join(rows))


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "t.csv", "wb") as file:
        file.truncate(256 * 2**20 + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        Table.read_csv(tmp_path / "t.csv", "p")


def test_the_public_files_read_as_they_are(data):
    path = data / "weather" / "723170TYA.CSV"
    year = Table.read_csv(path, "Dry-bulb (C)")
    assert np.array_equal(year.times, 3600 * np.arange(8760))
    assert np.array_equal(year.values, np.loadtxt(path, delimiter=",", skiprows=2, usecols=31))

    path = data / "weather" / "midc_20181014.txt"
    day = Table.read_csv(path, "Global PSP [W/m^2]", time=("date (mm/dd/yyyy)", "MST"))
    assert np.array_equal(day.times, 60 * np.arange(1440))
    assert np.array_equal(day.values, np.loadtxt(path, delimiter=",", skiprows=1, usecols=2))

    path = data / "chip" / "gcc.ptrace"
    assert np.array_equal(
        Table.read_csv(path, "L2", step=0.01).values, np.loadtxt(path, skiprows=1)[:, 1]
    )
