"""The files of loggers, weather services and simulators: right, or with advice that works."""

import ast
import re
import warnings

import pytest

from ltmor_dolfinx import AccuracyWarning, Table


def lines(text):
    return text.replace(" / ", "\n") + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text, column="p", **options):
        (tmp_path / "t.csv").write_text(lines(text), "utf-8")
        table = Table.read_csv(tmp_path / "t.csv", column, **options)
        return table.times.tolist(), table.values.tolist()

    return read


SCOPE = (
    "Scope\t / Version\t2 / ***End***\t / \t / Channels\t2\t2\t / X0\t0.0E+0\t0.0E+0\t / "
    "Delta_X\t2\t2\t / ***End***\t\t / X_Value\tp\tq\tComment / "
)
SETTINGS = "Channel,Name,Gain / " + "".join(f"{n},,1 / " for n in range(201, 221))
SCANS = "Scan,Time,201 (V) / 1,6/30/2023 8:00:00:500,5 / 2,6/30/2023 8:00:02:000,6"
EVENTS = '"#","Date Time, GMT+01:00","p (S/N: 7)","Coupler" / '
PROBES = (
    "% Model:   b / % Date:    May 1 2023, 9:00 / "
    "% Time (s)   Mean value (K), Probe 1 Flux (W), Probe 2 / "
    "0            5           1 / 2            6           2 / 4            7           3"
)
EVEN = [0, 2, 4]
HOURLY, DAILY = [0, 3600, 7200], [0, 86400, 172800]

# The values are 5, 6, 7 and so on, one for each time.
READ = {
    "an index": (",time_s,p / 0,0,5 / 1,2,6 / 2,4,7", {}, EVEN),
    "a record number": ("Rec,Run Time (s),p / 1,0,5 / 2,2,6 / 4,4,7", {}, EVEN),
    "a step number": ('"x" / ("Time Step" "p" "flow-time") / 0 5 0 / 10 6 2 / 20 7 4', {}, EVEN),
    "a station": (
        "STN,YYYYMMDD,HH,p / 9,20230131,23,5 / 9,20230131,24,6 / 9,20230201,1,7",
        {},
        HOURLY,
    ),
    "values first": ("p,when / 5,10:00:00 / 6,10:00:02 / 7,10:00:04", {}, EVEN),
    "a calendar": (",Year,Month,Day,Hour,p / 0,2023,2,28,23,5 / 1,2023,3,1,0,6", {}, [0, 3600]),
    "a calendar by position": (
        "a,b,c,p / 2024,2,28,5 / 2024,2,29,6 / 2024,3,1,7",
        {"time": (0, 1, 2)},
        DAILY,
    ),
    "days of the year": ("year,DOY,hour,p / 2023,365,23,5 / 2024,1,0,6 / 2024,1,1,7", {}, HOURLY),
    "hours, with the least and the most": (
        "hour,min,p / 0,3,5 / 1,9,6 / 2,4,7",
        {"time_unit": "h"},
        HOURLY,
    ),
    "packed dates": ("date,p / 20231231,5 / 20240101,6 / 20240102,7", {}, DAILY),
    "packed hours": ("id;at;p / 3;2023013123;5 / 3;2023020100;6 / 3;2023020101;7", {}, HOURLY),
    "packed minutes": ("t,p / 202301312300,5 / 202302010000,6 / 202302010100,7", {}, HOURLY),
    "basic ISO": ("t,p / 20230131T235958Z,5 / 20230201T000000Z,6 / 20230201T000002Z,7", {}, EVEN),
    "a legend below": (
        "Site: x / time(UTC),p / 20200101:0010,5 / 20200101:0110,6 /  / p: 2 m, in C / (c) 2024",
        {},
        [0, 3600],
    ),
    "totals": ("Day,Hour,p / 1,0,5 / 1,1,6 / 1,2,7 / Totals, ,18", {"step": 3600}, HOURLY),
    "totals below names": ("month,p / Jan,5 / Feb,6 / Mar,7 / Total,18", {"step": 2}, EVEN),
    "totals without a label": ("k,p / 1,5 / 2,6 / 3,7 / ,18", {"step": 2}, EVEN),
    "a sum in another column": (
        "d;c;p / 13.1.2023;9:00;5 / 13.1.2023;10:00;6 / ;Summe;11",
        {},
        [0, 3600],
    ),
    "blanks between the names only": (
        "Index   time   p / ---- / 0\t0.0\t5 / 1\t2.0\t6",
        {},
        [0, 2],
    ),
    "a dash for a unit": ("t,p / [s],- / -, / 0,5 / 2,6", {}, [0, 2]),
    "a time that is the code too": ("t,p / 0,5 / 1,0 / 2,6", {"missing": 0}, [0, 2]),
    "a dash over one column": ("p / - / 5 / 6", {"step": 2}, [0, 2]),
    "a note in the first row": ("5\tstart / 6\t / 7\t", {"column": 0, "step": 2}, EVEN),
    "a title with a number": ("Run 7 / p,note / 5,a / 6, / 7,", {"step": 2}, EVEN),
    "an index with points": (",time,p / 0.0,0,5 / 1.0,2,6", {}, [0, 2]),
    "statistics": ("t,p / 0,5 / 2,6 / 4,7 / Min,5 / Max,7 / (3 rows)", {}, EVEN),
    "a long header with numbers": (
        "SITE,Town,1,2.5 / PERIODS,1,1,Data,Sunday, 1/ 1,12/31 / "
        "1999,1,1,1,60,?9,5,80 / 1999,1,1,2,60,?9,6,80 / 1999,1,1,3,60,?9,7,80",
        {"column": 6},
        HOURLY,
    ),
    "settings above": (SCOPE + "0.0\t5\t1 / 2.0\t6\t1 / 4.0\t7\t1", {}, EVEN),
    "settings above, by position": (SCOPE + "\t5\t1 / \t6\t1", {"column": 1, "step": 2}, [0, 2]),
    "a longer block above": (SETTINGS + SCANS, {"column": "201"}, [0, 1.5]),
    "events": (
        EVENTS + "1,07/20/21 12:58:10 PM,,Logged / 2,07/20/21 01:00:00 PM,5, / "
        "3,07/20/21 02:00:00 PM,6, / 4,07/20/21 02:10:00 PM,,Logged / "
        "5,07/20/21 03:00:00 PM,7, / 6,07/20/21 03:04:10 PM,,Logged",
        {},
        HOURLY,
    ),
    "a note between rows": ("t,p / 0,5 / 2,6 / paused / 4,7", {}, EVEN),
    "a sensor lost after a note": ("t,p,q / 0,5,1 / 2,6,1 / q is off / 4,7,", {}, EVEN),
    "the header again": ("Run 1 / t,p / 0,5 / 2,6 / Run 2 / t,p / 4,7", {}, EVEN),
    "padding tabs": ("n,at,p / 1,\t2023-01-01 10:00,5 / 2,\t2023-01-01 11:00,6", {}, [0, 3600]),
    "no year": ("at,p /  03/04  23:00:00,5 /  03/04  24:00:00,6 /  03/05  01:00:00,7", {}, HOURLY),
    "no year, at its end": ("at,p / 12/31 23:00,5 / 01/01 00:00,6 / 01/01 01:00,7", {}, HOURLY),
    "past midnight": ("t,p / 23:59:58,5 / 00:00:00,6 / 00:00:02,7", {}, EVEN),
    "newest first": ("date,p / 2024-01-03,7 / 2024-01-02,6 / 2024-01-01,5", {}, DAILY),
    "row names": ('"t","p" / "1",0,5 / "2",2,6 / "3",4,7', {}, EVEN),
    "one name for date and time": ("at p / 2024-01-01 10:00 5 / 2024-01-01 11:00 6", {}, [0, 3600]),
    "names with blanks": ("Run time    Mean p / 0    5 / 2    6", {"column": "Mean p"}, [0, 2]),
    "names that run together": (PROBES, {"column": "Mean value (K), Probe 1"}, EVEN),
    "an epoch": ("time,p / 1700000000.1,5 / 1700000000.3,6", {"from_zero": True}, [0, 0.2]),
    "a step in minutes": ("p / 5 / 6 / 7", {"step": 60, "time_unit": "min"}, HOURLY),
    "a format": (
        "at;p / Mon 1 Jan 24 23h;5 / Mon 1 Jan 24 24h;6 / Tue 2 Jan 24 01h;7",
        {"time_format": "%a %d %b %y %Hh"},
        HOURLY,
    ),
    "a format over columns": (
        "y,j,hm,p / 2023,59,2300,5 / 2023,59,2400,6 / 2023,60,0100,7",
        {"time": ("y", "j", "hm"), "time_format": "%Y %j %H%M"},
        HOURLY,
    ),
    "a gap by day": (
        "t,p / 2022-03-27 11:30,5 / 2022-03-27 11:45,6 / 2022-03-27 13:00,7 / 2022-03-27 13:15,8",
        {},
        [0, 900, 5400, 6300],
    ),
    "a jump": ("t,p / 0,5 / 2,6 / 2,7 / 4,8", {}, [0, 2, 2, 4]),
    "a jump in three rows": ("t,p / 0,5 / 2,6 / 2,6 / 2,7 / 4,8", {}, [0, 2, 2, 4]),
    "from the first reading": (
        "t,p / 0,x / 3,5 / 5,6",
        {"missing": "X", "from_zero": True},
        [0, 2],
    ),
}


@pytest.mark.parametrize(("text", "options", "times"), READ.values(), ids=READ)
def test_files_that_are_read(read, text, options, times):
    assert read(text, **options) == (times, [5 + i for i in range(len(times))])


def stamped(day, clocks):
    return "t,p" + "".join(f" / {day} {clock},{5 + i}" for i, clock in enumerate(clocks.split()))


QUARTERS = [0, 900, 1800, 2700]
DOUBTED = {
    "a counter alone": ("No.,p / 1,5 / 2,6 / 3,7", {}, "counts the rows.*step=", None),
    "a counter without names": ("0,5 / 1,6 / 2,7", {"column": 1}, "counts the rows", None),
    "perhaps a counter": ("x,lap time,p / 1,0,5 / 2,2,6 / 3,4,7", {}, "counts the rows", EVEN),
    "hours": ("Time (h),p / 0,5 / 1,6 / 2,7", {}, "in h", HOURLY),
    "a row of units": ("Zeit;p / min;W / 0;5 / 60;6 / 120;7", {}, "in min", HOURLY),
    "a suffix": ("t_ms,p / 0,5 / 2000,6 / 4000,7", {}, "in ms", EVEN),
    "hours beside an index": (",hours,p / 0,0,5 / 1,1,6 / 2,2,7", {}, "in h", HOURLY),
    "a prefix": ("hours_elapsed,p / 0,5 / 1,6 / 2,7", {}, "in h", HOURLY),
    "minutes and seconds": ("Time (mm:ss),p / 00:00,5 / 00:02,6", {}, "hours and minutes", [0, 2]),
    "years": ("Time [yr],p / 0,5 / 1,6", {}, "in years.*Scale", [0, 1]),
    "milliseconds since 1970": ("t,p / 1700000000000,5 / 1700000002000,6", {}, "1970", [0, 2]),
    "chosen day numbers": ("d,p / 45000,5 / 45001,6 / 45002,7", {"time": "d"}, "in d", DAILY),
    "a packed clock": (
        "time,p / 0,5 / 30,6 / 100,7 / 130,8",
        {},
        "separators",
        [0, 1800, 3600, 5400],
    ),
    "a spelled clock": ("HHMM,p / 2200,5 / 2300,6 / 2400,7", {}, "separators", HOURLY),
    "short dates": ("date,p / 230130,5 / 230131,6 / 230201,7", {}, "separators", DAILY),
    "months": ("t,p / 202311,5 / 202312,6 / 202401,7", {}, "%Y%m", [0, 30 * 86400, 61 * 86400]),
    "spring": (stamped("2023-03-26", "01:30 01:45 03:00 03:15"), {}, "row 4.*clocks", QUARTERS),
    "autumn, in a calendar": (
        "Year,Month,Day,Hour,p / 2023,10,29,1,5 / 2023,10,29,2,6 / 2023,10,29,2,7",
        {},
        "clocks",
        HOURLY,
    ),
    "autumn, hourly": (stamped("2023-10-29", "01:00 02:00 02:00"), {}, "clocks", HOURLY),
    "a coarse clock": (
        stamped("2023-01-01", "9:00:00 9:00:00 9:00:01 9:00:01 9:00:02 9:00:02"),
        {},
        "coarser",
        [0, 0.5, 1, 1.5, 2, 2.5],
    ),
    "nines": ("t,p / 0,5 / 1,-999.9 / 2,6 / 3,9999 / 4,7", {}, "row 3.*no reading", EVEN),
    "nines with a comma": ("t;p / 0;5 / 1;-9999,0 / 2;6", {}, "row 3.*no reading", [0, 2]),
    "an overload": ("t,p / 0,5 / 1,+9.9E+37 / 2,6", {}, "row 3.*no reading", [0, 2]),
    "a full register": ("t,p / 0,5 / 1,-32768 / 2,6", {}, "row 3.*no reading", [0, 2]),
    "a header of numbers": (
        "5000 2020 900 / 1 1 5 / 1 2 6 / 1 3 7",
        {"column": 2, "step": 2},
        "row 1.*unlike",
        EVEN,
    ),
    "a row of gains": ("q,p / Gain,1 / 1,5 / 1,6", {"step": 2}, "row 2.*'Gain'", [0, 2]),
    "a wrong step": (stamped("2023-01-01", "9:00 10:00 11:00"), {"step": 60}, "overrides", HOURLY),
    "a second table": ("t,p / 0,1 / 1,1 / t,p (V) / 0,5 / 2,6", {"column": 1}, "another", [0, 2]),
    "a slip in the last row": ("t,p / 0,5 / 2,6 / 4O,7", {}, "row 4.*ended before", None),
}
REFUSED = {
    "two clocks": ("n,at,time,p / 1,9:00,0,5 / 2,10:00,1,6 / 3,11:00,2,7", {}, "column 1", HOURLY),
    "day numbers": ("Date/Time,p / 45000,5 / 45001,6 / 45002,7", {}, "counts days", DAILY),
    "autumn": (stamped("2023-10-29", "02:30 02:45 02:00 02:15"), {}, "row 4.*clocks", QUARTERS),
    "a much coarser clock": (
        "t,p / 0,5 / 0,6 / 0,7 / 0,8 / 2,9 / 2,10 / 2,11 / 2,12",
        {},
        "stands still",
        [0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5],
    ),
    "a restart": ("t,p / 0,1 / 9,1 / t,p / 0,5 / 2,6 / 4,7", {}, "row 5.*backwards", EVEN),
    "words": (
        "t,p / 0,5 / 1,NAN / 2,6 / 3,over / 3.5,-9999 / 4,7",
        {},
        "row 3.*not a number",
        EVEN,
    ),
    "one word more": ("t,p / 0,5 / 1,a / 2,6 / 3,b / 4,7", {"missing": "a"}, "row 5", EVEN),
    "a gap": ("t,p,q / 0,5,1 / 1,,1 / 2,6,1", {}, "row 3.*gap", [0, 2]),
    "a gap with a note": ("t,p,note / 0,5 / 1,6 / 2,,off / 3,7", {}, "row 4.*gap", [0, 1, 3]),
    "an empty row": ("p / 5 / 6 /  / 7", {"step": 1}, "row 4.*gap", [0, 1, 3]),
    "a word for a row": ("p / 5 / error / 6", {"step": 1}, "row 3", [0, 2]),
    "no time": ("t,p / 0,5 / #N/A,9 / 2,6", {}, "row 3.*no time", [0, 2]),
    "no time beside an index": (",time,p / 0,0,5 / 1,n/a,9 / 2,2,6", {}, "row 3.*no time", [0, 2]),
    "a later table": ("t,q / 0,1 / 1,1 / t,p / 0,5 / 2,6", {}, "starts in row 4", [0, 2]),
    "a row of offsets": ("t,p / Offset,0 / 0,5 / 2,6", {}, "row 2", [0, 2]),
    "numbers for names": ("t,0.5 / 0,5 / 2,6", {"column": 1}, "row 1", [0, 2]),
}


def advice(message):
    """The first options with a value in a message, and those joined to them by 'with'."""
    option = r"(\w+)=('[^']*'|\[.*?\]|\(.*?\)|True|[-+\de.]*\d)"
    match = re.search(rf"\b{option}(?: with {option})?", message)
    pairs = zip(match.groups()[::2], match.groups()[1::2], strict=True)
    return {name: ast.literal_eval(value) for name, value in pairs if name}


def assert_advice_works(read, text, options, message, times):
    advised = advice(message)
    replaced = {"step": "time", "time": "step"}.get(next(iter(advised)))
    options = {name: value for name, value in options.items() if name != replaced} | advised
    assert read(text, **options) == (times, [5 + i for i in range(len(times))])


@pytest.mark.parametrize(("text", "options", "cause", "times"), DOUBTED.values(), ids=DOUBTED)
def test_a_warning_names_an_option_that_works(read, text, options, cause, times):
    with pytest.warns(AccuracyWarning, match=f"t.csv.*{cause}") as caught:
        read(text, **options)
    (warning,) = caught
    assert warning.filename == __file__
    if times is not None:
        assert_advice_works(read, text, options, str(warning.message), times)


@pytest.mark.parametrize(("text", "options", "cause", "times"), REFUSED.values(), ids=REFUSED)
def test_a_refusal_names_an_option_that_works(read, text, options, cause, times):
    with pytest.raises(ValueError, match=f"t.csv.*{cause}") as caught, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        read(text, **options)
    assert_advice_works(read, text, options, str(caught.value), times)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t,p / 0,0 / 1,999 / 2,0", {}),
        ("t,p / 0,990 / 1,999 / 2,995", {}),
        ("t,p / 0,1e28 / 1,3e30 / 2,1e31", {}),
        ("t,p / 0,5 / 1,-9999 / 2,6", {"missing": []}),
        ("No.,p / 0,5 / 1,6 / 2,7", {"time": 0}),
        ("Time (h),p / 0,5 / 1,6 / 2,7", {"time_unit": "s"}),
        ("Zeit,p,speed (m/s) / 0,5,1 / 1,6,2 / 2,7,3", {}),
        ("Interval (min),5 / t,p / 0,5 / 1,6 / 2,7", {}),
        ("t,p,dwell time / 0,5,1 / 1,6,2 / 2,7,3", {}),
    ],
)
def test_no_false_alarm(read, text, options):
    assert read(text, **options)[0] == [0, 1, 2]


def test_a_staircase_is_jumps(read):
    text = "t,p / 0,5 / 1,5 / 1,6 / 2,6 / 2,7 / 3,7 / 3,5 / 4,5"
    assert read(text) == ([0, 1, 1, 2, 2, 3, 3, 4], [5, 5, 6, 6, 7, 7, 5, 5])


def test_a_missing_first_reading_does_not_shift_the_clock(read):
    text = "t,p / 10:00,NAN / 11:00,5 / 12:00,6"
    assert read(text, missing="NAN") == ([3600, 7200], [5, 6])
