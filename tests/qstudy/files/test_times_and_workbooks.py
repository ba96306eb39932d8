"""Durations from two times, conditions on rows, and packed files."""

import datetime as dt
import gzip
import io
import warnings

import openpyxl
import pytest

from qenvs.errors import InputError
from qstudy.files import read_durations, read_table

CALLS = "type,outcome,talk\nPS,AGENT,120\n ps ,agent,200\nNE,AGENT,95\nTT,HANG,5\nNE,,7\n"


def spans(save, rows, **options):
    return read_durations(save("\n".join(["a;b", *rows])), start="a", end="b", **options)


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize(
    "row",
    [
        "23:58:30;0:01:30",
        "23:59;00:02",
        "11:58:30 PM;12:01:30 a.m.",
        "2024-02-29 23:58:30;2024-03-01T00:01:30.000",
        "2024-03-31T01:59:00+01:00;2024-03-31T03:02:00+02:00",
        "20240430T235830;20240501T000130",
        "30.04.2024 23:58:30;01.05.2024 00:01:30",
        "4/30/24 11:58:30 PM;5/1/24 12:01:30 AM",
        "Apr 30, 2024, 23:58:30;1 May 2024 0:01:30",
        "2024-04-30 23:58:30;0:01:30",
        "28800;28980",
    ],
)
def test_three_minutes_from_start_to_end(save, row):
    assert spans(save, [row]).values.tolist() == [180]


def test_an_ambiguous_order_of_dates_is_refused_with_its_cure(save):
    rows = ["01/02/2024 23:00;02/02/2024 01:00"]
    with pytest.raises(
        InputError, match="--date-order to dmy for 2024-02-01, or mdy for 2024-01-02"
    ):
        spans(save, rows)
    assert spans(save, rows, date_order="dmy").values.tolist() == [7200]
    assert spans(save, rows, date_order="mdy").values.tolist() == [30 * 86400 + 7200]
    assert spans(save, rows, date_format="%d/%m/%Y %H:%M").values.tolist() == [7200]
    settled = spans(save, [*rows, "02/02/2024 01:00;13/02/2024 01:00"])
    assert settled.values.tolist() == [7200, 11 * 86400]
    rows += ["13/02/2024 01:00;13/02/2024 01:05"]
    assert spans(save, rows, where="a=01/02/2024 23:00").values.tolist() == [7200]


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        ("990131 990201", "1999-01-31"),
        ("25/04/24 26/04/24 27/04/24", "2024-04-25"),
        ("20240102", "2024-01-02"),
    ],
)
def test_dates_alone(save, cells, first):
    seconds = read_table(save("\n".join(["day", *cells.split()]))).moments("day").seconds
    assert seconds[0] == dt.datetime.fromisoformat(first + "T00:00Z").timestamp()


def test_faults_of_a_clock_are_no_durations(save):
    found = spans(
        save, ["9:00:00;9:02:00", "9:05:00;9:04:59", "14:00:00;0:00:00", "0:00:00;0:00:00"]
    )
    assert (found.values.tolist(), found.negative, found.missing, found.zero) == ([120], 1, 1, 1)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["8:00;8:05", "8:10;soon", "8:20;8:21"], "line 3, column 'b': 'soon' is not a time"),
        (["2024-02-28 8:00;2024-02-30 8:05"], "line 2.*not a time"),
        (["8:00:00;120"], "two columns of times, or two of plain numbers"),
        (["2024-05-01 8:00Z;2024-05-01 10:05"], "time zone"),
    ],
)
def test_bad_times(save, rows, message):
    with pytest.raises(InputError, match=message):
        spans(save, rows)


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("t\n8:02:05\n13:45:20\n0:01:30\n", True),
        ("ser_exit\n0:02:05\n0:45:20\n0:01:30\n", True),
        ("t\n0:02:05\n0:03:00\n0:07:30\n0:08:00\n0:11:10\n", True),
        ("startTime\n28800\n28860\n", True),
        ("t\n0:02:05\n0:45:20\n0:01:30\n", False),
        ("shift length\n8:02:05\n7:45:20\n", False),
    ],
)
def test_times_of_day_are_not_taken_for_durations_in_silence(save, text, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        notes = read_durations(save(text)).notes
    assert len(caught) == sum("--start and --end" in note for note in notes) == warns


@pytest.mark.parametrize(
    ("where", "values"),
    [
        ("type=ps", [120, 200]),
        (["type=PS", "type=NE", "outcome=agent"], [120, 200, 95]),
        (["outcome!=AGENT", "type != TT"], [7]),
        ("outcome=", [7]),
    ],
)
def test_conditions(save, where, values):
    assert read_durations(save(CALLS), "talk", where=where).values.tolist() == values


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("outcome=AGNT", "Did you mean 'AGENT'"),
        ("type", "must be COLUMN=VALUE"),
        (["type=TT", "outcome=AGENT"], "No row"),
    ],
)
def test_bad_conditions(save, where, message):
    with pytest.raises(InputError, match=message):
        read_durations(save(CALLS), "talk", where=where)


def test_a_workbook_keeps_its_types_and_its_row_numbers(save):
    day = dt.datetime(2024, 4, 1, 23, 59)
    rows = [
        ["Calls"],
        [],
        ["start", "end", "talk", "length", "note"],
        [day, dt.time(0, 1), 1.234, dt.timedelta(hours=26), "two\nlines"],
        [day, dt.time(0, 2, 30), 950, dt.timedelta(seconds=90)],
        [day, None, "#N/A"],
    ]
    path = save(gzip.compress(workbook(About=[["Made on", day]], Calls=rows)))
    found = read_durations(path, "talk")
    assert found.values.tolist() == [1.234, 950]
    assert "sheet 'Calls'" in found.notes[0]
    assert found.notes[-1] == "Left out 1 missing duration of 3: line 6."
    assert read_durations(path, "length").values.tolist() == [93_600, 90]
    assert read_durations(path, start="start", end="end").values.tolist() == [120, 210]


def test_one_of_several_sheets_must_be_chosen(save):
    path = save(workbook(May=[["talk"], [1], [2]], June=[["talk"], [3.5], [4]]))
    with pytest.raises(InputError, match=r"\['May', 'June'\]. Set --sheet"):
        read_durations(path)
    with pytest.raises(InputError, match="Did you mean 'June'"):
        read_durations(path, sheet="Jnue")
    for sheet in "june", "2":
        assert read_durations(path, sheet=sheet).values.tolist() == [3.5, 4]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (gzip.compress(b"1\n" * 10**5), {"max_bytes": 10**4}, "unpacks to more than"),
        (workbook(A=[[1]] * 3000), {"max_bytes": 10**5}, "unpacks to more than"),
        (workbook(A=[{"XFD": 1}]), {}, "over the limit of 2,000 columns"),
        (gzip.compress(CALLS.encode())[:-12], {}, "damaged gzip"),
        (workbook(A=[[1]])[:-100], {}, "no .xlsx spreadsheet"),
        (CALLS, {"sheet": "May"}, "no workbook"),
    ],
    ids=["gzip", "xlsx", "wide", "cut gzip", "cut xlsx", "text"],
)
def test_packed_files_that_are_refused(save, content, options, message):
    with pytest.raises(InputError, match=message):
        read_table(save(content), **options)
