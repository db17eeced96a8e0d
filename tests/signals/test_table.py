"""Tables with jumps and with timestamps."""

import datetime
import zoneinfo

import numpy as np
import pandas
import pytest

import ltmor_dolfinx as ltmor
from ltmor_dolfinx import Table


@pytest.mark.parametrize("interpolation", ["linear", "previous"])
def test_a_repeated_time_is_a_jump(interpolation, tmp_path):
    table = Table([0, 0, 1, 1, 2, 2], [9, 0, 0, 3, 3, 5], interpolation=interpolation)
    assert table([0, 0.5, 1, 1.5, 2]).tolist() == [0, 0, 3, 3, 5]
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(1), np.eye(1), loads=[ltmor.Load([1.0], table)], outputs={"u": [1.0]}
    )
    ltmor.reduce(problem, 2.0).save(tmp_path / "m.npz")
    times = np.linspace(0, 2, 9)
    outputs = ltmor.load(tmp_path / "m.npz").solve(times).outputs
    np.testing.assert_allclose(outputs["u"], -3 * np.expm1(-np.maximum(times - 1, 0)), atol=1e-12)


def test_lines_go_on_either_side_of_a_jump():
    table = Table([0, 2, 2, 4], [0, 2, 10, 6])
    assert table([-1e-13, 1, 2 - 1e-9, 2, 3, 4]) == pytest.approx([0, 1, 2, 10, 8, 6])


STAMPS = ["2024-02-28T23:59:59.5", "2024-02-29T00:00:01", "2024-03-01T00:00:01"]


@pytest.mark.parametrize(
    "times",
    [
        np.array(STAMPS, "datetime64[ms]"),
        [np.datetime64(stamp) for stamp in STAMPS],
        [datetime.datetime.fromisoformat(stamp) for stamp in STAMPS],
        pandas.to_datetime(STAMPS, format="ISO8601"),
        pandas.Series(pandas.to_datetime(STAMPS, format="ISO8601", utc=True), [7, 8, 9]),
        pandas.to_timedelta([0, 1.5, 86401.5], "s"),
        [datetime.timedelta(seconds=s) for s in (0, 1.5, 86401.5)],
    ],
)
def test_timestamps_become_seconds(times):
    assert Table(times, pandas.Series([1, 2, 3])).times.tolist() == [0, 1.5, 86401.5]


def test_months_and_dates():
    for times in (
        np.arange("2024-01", "2024-04", dtype="M8[M]"),
        [datetime.date(2024, month, 1) for month in (1, 2, 3)],
    ):
        assert (Table(times, [1, 2, 3]).times / 86400).tolist() == [0, 31, 60]


def test_a_change_of_the_clocks():
    local = [datetime.datetime(2022, 3, 27, *clock) for clock in [(1, 0), (1, 30), (3, 0), (3, 30)]]
    zoned = [stamp.replace(tzinfo=zoneinfo.ZoneInfo("Europe/Berlin")) for stamp in local]
    for times in (zoned, pandas.DatetimeIndex(zoned)):
        assert Table(times, range(4)).times.tolist() == [0, 1800, 3600, 5400]
    for times in (local, pandas.DatetimeIndex(local)):
        with pytest.warns(ltmor.AccuracyWarning, match="entry 2.*time zone"):
            Table(times, range(4))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 1, 1], "three times, from entry 1"),
        ([1, 1], "two different times"),
        (np.array(["2024-01-01", "NaT"], "M8[s]"), "Entry 1.*NaT"),
        (pandas.to_datetime(["2024-01-01", None], utc=True), "Entry 1.*NaT"),
        (STAMPS, "not str.*datetime64"),
        (
            [datetime.datetime(2024, 1, 1), datetime.datetime(2024, 1, 2, tzinfo=datetime.UTC)],
            "time zone",
        ),
    ],
)
def test_times_that_are_refused(times, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Table(times, np.ones(len(times)))
