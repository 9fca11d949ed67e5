"""A trace as simulators and loggers write it gives the API's run, or an error with its line."""

import csv
import io
import warnings

import numpy as np
import pytest

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.cli import main
from dolfinx_whitneygp.files import tables, times
from helpers import ROOT, serial

pytestmark = serial

MODEL = ROOT / "tests" / "data" / "model-2-form-runs.wgp"
HEADER = "time,m,left,right"
TIMES = [0, 0.001, 0.002, 0.012, 0.03]
MILLISECONDS = [0, 1, 2, 12, 30]
LEFT = [0.2, 0.3, 0.6, 0.4, 0.8]


@pytest.fixture(scope="module")
def expected():
    with warnings.catch_warnings(action="ignore", category=wgp.ExtrapolationWarning):
        run = wgp.Circuit.load(MODEL).simulate(
            TIMES, parameters={"m": 0.5}, boundary={"left": np.array(LEFT), "right": 0.25}
        )
    return run.flux["left"].tolist()


@pytest.fixture
def simulate(tmp_path, capsys):
    """Run the command on a text, and give its columns as text, and its messages."""

    def simulate(text, *flags, status=0):
        (tmp_path / "in.csv").write_text(text, encoding="utf-8")
        found = main(["simulate", str(MODEL), str(tmp_path / "in.csv"), *flags])
        out, err = capsys.readouterr()
        assert found == status, err
        return {name: cells for name, *cells in zip(*csv.reader(io.StringIO(out)))}, err

    return simulate


def trace(header, row, stamps=TIMES, left=LEFT):
    """``row`` has a field for the time and one for the left port."""
    return "\n".join([header, *map(row.format, stamps, left)]) + "\n"


def in_ms(header, row):
    return trace(header, row, MILLISECONDS)


def fluxes(columns):
    return list(map(float, columns["flux_left"]))


ROW = "{},0.5,{},0.25"
SPACED = " {}  0.5 {}\t0.25 "
FORMS = {
    "plain": trace(HEADER, ROW),
    **{
        name: trace(f"{name},m,left,right", ROW)
        for name in ["Time [s]", "time(sec)", "t", "TIME_S", "Timestamp", "Time in seconds"]
    },
    **{
        name: in_ms(f"{name},m,left,right", ROW)
        for name in ["time (ms)", "t/ms", "t / ms", "time_ms", "% Time[msec]"]
    },
    "microseconds": in_ms("time [\xb5s],m,left,right", "{}000,0.5,{},0.25"),
    "row of units": in_ms(f"{HEADER}\nms,,,", ROW),
    "units twice": in_ms("t/ms,m,left,right\nms,1,K,K", ROW),
    "no units": trace("time m left right\n# min to max", SPACED),
    "commented units": in_ms("# time m left right\n# [ms] [-] [K] [K]", SPACED),
    "decimal commas": in_ms("Time [s];m;left;right", "0,{:03};0,5;{};0,25").replace(".", ","),
    "Unix": in_ms(HEADER, "1709294400.{:03},0.5,{},0.25"),
    "Unix in ns": in_ms("time [ns],m,left,right", "1709294400{:03}000001,0.5,{},0.25"),
    **{
        date: in_ms(HEADER, date + ",0.5,{},0.25")
        for date in [
            "2024-03-01T12:00:00.{:03}",
            "2024-03-01 12:00:00.{:03}000001Z",
            "2024-03-01T12:00:00.{:03}-05:30",
            '"2024-03-01T12:00:00,{:03}+0100"',
            "20240301T120000.{:03}Z",
            "2024/03/01 12:00:00.{:03} UTC",
            "12:00:00.{:03}",
        ]
    },
    "date and time": in_ms(f"Date,{HEADER}", "2024-03-01,12:00:00.{:03},0.5,{},0.25"),
    "spaces": trace("time m left right", SPACED),
    "spaces and dates": in_ms("time m left right", "2024-03-01 12:00:00.{:03} +01:00 0.5 {} 0.25"),
    "ngspice": trace(" time  m  time  v(left)  time  v(right)", " {0:e} 0.5 {0:e} {1} {0:e} 0.25 "),
    "gnuplot": in_ms("# left in run 2\n#t / ms m left right", SPACED) + "\n\n# 5 points\n",
    "COMSOL": in_ms("% Dimension: 1\n% Time (ms)    m (1)    left (K)    right (K)", SPACED),
    "OpenFOAM": trace("# Faces : 10\n# Time      \tm\tleft\tright", "{}     \t0.5\t{}\t0.25"),
    "tabs over spaces": trace("# Time\tm\tleft\tright", "{} 0.5 {} 0.25"),
    "comments": trace(f"{HEADER}\n# started", ROW) + "# stopped, at 0.03\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_run_to_the_last_bit(simulate, expected, form):
    assert fluxes(simulate(FORMS[form])[0]) == expected


@pytest.mark.parametrize("row", range(len(TIMES)))
@pytest.mark.parametrize("after", [[0.7], [0.1, 0.7]])
def test_the_first_row_at_a_time_ends_the_step(simulate, expected, row, after):
    stamps = [*TIMES[:row], *[TIMES[row]] * len(after), *TIMES[row:]]
    left = [*LEFT[: row + 1], *after, *LEFT[row + 1 :]]
    columns, err = simulate(trace(HEADER, ROW, stamps, left))
    assert fluxes(columns) == expected
    assert list(map(float, columns["time"])) == TIMES[1:]
    assert "repeat" not in err


def test_offsets_from_utc_may_change(simulate, expected):
    stamps = ["2024-10-27T02:59:59.998+02:00", "2024-10-27T02:59:59.999+02:00"]
    stamps += ["2024-10-27T02:00:00+01:00", "2024-10-27T01:00:00.01Z", "2024-10-27T01:00:00.028Z"]
    assert fluxes(simulate(trace(HEADER, ROW, stamps))[0]) == expected


@pytest.mark.parametrize(
    "form, heading, first",
    [
        ("plain", "time", "0.001"),
        ("t/ms", "time [ms]", "1.0"),
        ("Unix", "time", "1709294400.001"),
        ("Unix in ns", "time [ns]", "1709294400001000001"),
        ("date and time", "time", "2024-03-01 12:00:00.001"),
    ],
)
def test_the_output_has_the_files_own_times_and_reads_back(simulate, form, heading, first):
    columns, _ = simulate(FORMS[form])
    assert list(columns)[:5] == [heading, "m", "left", "right", "source"]
    assert columns[heading][0] == first
    again, _ = simulate("\n".join(map(",".join, [columns, *zip(*columns.values())])))
    assert again[heading] == columns[heading][1:]


def test_the_models_time_may_have_another_unit(simulate, expected):
    seconds = trace("time [s],m,left,right", ROW, [0, 3.6, 7.2, 43.2, 108])
    minutes = trace("time [min],m,left,right", ROW, [0, 0.06, 0.12, 0.72, 1.8])
    dates = trace(HEADER, "2024-03-01T12:{},0.5,{},0.25", ["00", "00:03.6", "00:07.2", "00:43.2"])
    dates += "2024-03-01T12:01:48,0.5,0.8,0.25"
    for text in (seconds, minutes, dates, FORMS["plain"]):
        columns, err = simulate(text, "--time-unit", "h")
        assert fluxes(columns) == expected
        assert "converted" not in err


@pytest.mark.parametrize(
    "text, message",
    [
        (FORMS["t/ms"], "converted from ms to seconds. Pass --time-unit"),
        (FORMS["COMSOL"], "{'m': '1', 'left': 'K', 'right': 'K'} are not converted"),
        (FORMS["commented units"], "'left': 'K', 'right': 'K'} are not converted"),
        (trace(f"{HEADER},source [W/m^3]", ROW + ",0"), "{'source': 'W/m^3'} are not converted"),
        (trace(f"# Time unit: ms\n{HEADER}", ROW), "line 1: the unit 'ms' is only in a remark"),
        (in_ms(HEADER, "1709294400{:03},0.5,{},0.25"), "looks like a Unix time in ms"),
        (trace(HEADER, ROW, [0, 0, 1, 1, 2]), "line 3: most times repeat"),
    ],
)
def test_what_is_in_doubt_is_warned_of(simulate, text, message):
    assert message in simulate(text)[1]


@pytest.mark.parametrize(
    "text, message",
    [
        (
            trace(HEADER, ROW, ["1709294400.002", "1709294400.001"]),
            "line 3: times must increase, but 1709294400.001 follows 1709294400.002 in line 2",
        ),
        (trace(HEADER, ROW, [1, 1]), "line 3: the trace ends at its start"),
        (trace("time [years],m,left,right", ROW), "line 1: the time's unit 'years' is not one"),
        (trace("t/m,m,left,right", ROW), "line 1: the time's unit 'm' is not one"),
        (trace("# time m left right\n# (yr) - K K", SPACED), "the time's unit 'yr' is not one"),
        (trace("t/ms,m,left,right", ROW, ["2024-03-01"] * 2), "line 1: the time's unit is 'ms'"),
        (
            trace(HEADER, ROW, ["2024-03-01T12:00Z", "2024-03-01T13:00"]),
            "line 3: the time '2024-03-01T13:00' is a date without an offset from UTC, but",
        ),
        (trace(HEADER, ROW, ["01/03/2024 12:00"]), "line 2: cannot read the time '01/03/2024"),
        (trace(HEADER, ROW, ["2024-03-01", "5"]), "line 3: cannot read the time '5'"),
        (
            trace("Date,m,left,right", ROW, [45352.5, 45353]),
            "line 2: cannot read the time '45352.5'",
        ),
        (trace(HEADER, ROW, ["2023-02-29"]), "line 2: '2023-02-29' is not a date"),
        (trace(HEADER, ROW, [0, "#N/A"]), "line 3: 'time' is '#N/A'"),
        (trace("t/s m left right\n# ms 1 K K", SPACED), "line 2: the time's unit is 'ms' here"),
        (trace("T,m,left,right", ROW), "line 1: there is no column for ['time']"),
        (trace("time m left right", "{} 0.5 {}"), "line 2: there are 3 values for the 4 columns"),
        (trace("time m left time right", "{0} 0.5 {1} 7 0.25"), "columns 1 and 4 are both 'time'"),
        (trace("source 2\ntime m left right", SPACED), "line 1: ['source', '2'] is above"),
        (trace(HEADER, ROW, [0, 0, 1, 2], [0.2, 0.3, 0.3, 1e308]), "line 5: "),
    ],
)
def test_errors_name_the_line(simulate, text, message):
    assert message in simulate(text, status=1)[1]


@pytest.mark.filterwarnings("ignore:.*(skipped|not converted)")
@pytest.mark.parametrize(
    "text, name",
    [
        ("t,T\n0,5\n2,6", "T"),
        ("t/ms,T/K\n0,5\n2000,6", "T"),
        ("time,t\n0,5\n2,6", "T"),
        ("timestamp,T,Time [s]\n7,5,0\n8,6,2", "T"),
        ("t,a [F],a,time\n7,41,5,0\n8,43,6,2", "a"),
        ("time,a,source (name of the maker)\n0,5,ours\n2,6,theirs", "a"),
        ("date,time,a\n# 1,0,5\n# 2,2,6", "a"),
        ("time a source\nremark,time,a\n# 1,0,5\n# 2,2,6", "a"),
        ("Time (s) left port [W / m]\n0 5\n2 6", "left port"),
        ("time tip[1] [m]\n0 5\n2 6", "tip[1]"),
    ],
)
def test_the_likeliest_column_is_taken(tmp_path, text, name):
    (tmp_path / "in.csv").write_text(text)
    table = tables.read(tmp_path / "in.csv", [name, "source"], optional=["source"], time="time")
    assert {key: column.tolist() for key, column in table.columns.items()} == {name: [5, 6]}
    assert times.since_start(table.times, table.lines, "s").tolist() == [0, 2]


@pytest.mark.parametrize(
    "stamps, message",
    [
        ([1709294400.002, 1709294400.001], r"= 1709294400\.001 follows 1709294400\.002\. Sort"),
        ([10**18, 10**18 + 1], "= 1000000000000000001 follows 1000000000000000000. A double"),
    ],
)
def test_the_api_prints_times_in_full(stamps, message):
    with pytest.raises(ValueError, match=message):
        wgp.Circuit.load(MODEL).simulate(stamps)


def test_a_value_with_no_logarithm_is_refused_with_its_line(tmp_path, capsys):
    circuit = wgp.Circuit.load(MODEL)
    circuit.engine.inputs.logarithmic[0] = True  # as if m had spanned decades
    circuit.save(tmp_path / "model")
    (tmp_path / "in.csv").write_text(f"{HEADER}\n0,0.5,0.2,0.2\n\n1,0,0.2,0.2\n")
    assert main(["simulate", str(tmp_path / "model"), str(tmp_path / "in.csv")]) == 1
    assert "in.csv, line 4: 'm' must be positive" in capsys.readouterr().err
