"""Files as people save them give the same numbers as a clean file, or a message with the cause."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from qenvs.errors import InputError
from qstudy.files import read_durations, read_table, read_text

TIMES = [12.5, 1234.25, 7.0]
WIDE = "id,agent,Talk time\n1,Zoë,12.5\n2,José,1234.25\n3,Zoë,7\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings_and_line_ends(save, encoding, ending):
    assert read_text(save(WIDE.replace("\n", ending).encode(encoding))) == WIDE


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (WIDE, "cp1252"),
        ("Длительность разговора;оператор\n12;Иванова Мария\n7;Петров Сергей\n", "cp1251"),
        ("通話時間,担当者\n12,やまだ たろう\n7,すずき はなこ\n", "cp932"),
    ],
)
def test_code_pages_are_guessed_aloud_or_given(save, text, encoding):
    path = save(text.encode(encoding))
    with pytest.warns(UserWarning, match=f"read as {encoding}"):
        assert read_text(path) == text
    assert read_text(path, encoding=encoding) == text


def test_a_stray_byte_does_not_spoil_the_rest(save):
    with pytest.warns(UserWarning, match="line 9 is not valid UTF-8"):
        assert read_text(save(2 * WIDE.encode() + b"\xe9")) == 2 * WIDE + "\ufffd"


@pytest.mark.parametrize(
    "content",
    [
        "12.5\n1234.25\n7",
        "12,5\n1234,25\n7\n",
        "12.5\n1,234.25\n7\n",
        "Dauer\n12,5\n1.234,25\n7,0\n",
        "Durée\n12,5\n1\u202f234,25\n7\n",
        "12.5\n1'234.25\n7\n",
        "# duration\n1.25e+01\n1.23425e+03\n7e0\n",
        'Calls in May, all teams\n\nduration\n(s)\n"12.5"\n\n 1234.25 \n\uff17\n\n',
        "0:00:12.5\n0:20:34,25\n00:00:07\n",
        "0 days 00:00:12.500\n0 days 00:20:34.250\n0 days 00:00:07\n",
        "agent,duration\nZoë,12.5\nJosé,1234.25\nZoë,7\n",
        "duration,\n12.5,\n1234.25,\n7,\n,\n",
    ],
)
def test_one_column_of_values(save, content):
    assert read_durations(save(content)).values.tolist() == TIMES


@pytest.mark.parametrize(
    "content",
    [
        WIDE,
        WIDE.upper().replace(",", "\t"),
        WIDE.replace(",", " | "),
        WIDE.replace(",", ";").replace(".", ","),
        WIDE.replace("1234.25", '"1,234.25"').replace("José", '"a;b\nc"'),
        WIDE.replace("12.5", '"12,5"').replace("1234.25", '"1234,25"'),
        "sep=,\n" + WIDE,
        "2024 calls\nExported:,2024-05-01\n,,\nCall,,Times\n" + WIDE + ",,\nTotal,,1253.75\n",
        WIDE + "Average,,417.9\n",
        "# id talk_time\n1   12.5\n2 1234.25\n 3 7\n",
    ],
)
def test_a_column_by_name(save, content):
    durations = read_durations(save(content), "talk_time")
    assert (durations.values.tolist(), durations.missing) == (TIMES, 0)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.text(' ,;|"\tab\n'), st.integers(1, 10**8)), min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from([",.", ".,", " ,"]),
)
def test_what_the_csv_module_writes_is_read_back(save, records, delimiter, marks):
    content = io.StringIO()
    writer = csv.writer(content, delimiter=delimiter)
    writer.writerow(["note", "time"])
    local = str.maketrans(",.", marks)
    writer.writerows((note, f"{cents / 100:,.2f}".translate(local)) for note, cents in records)
    values = read_durations(save(content.getvalue()), "time").values
    assert values.tolist() == [cents / 100 for _, cents in records]


def test_everything_left_out_is_reported(save):
    path = save("Report\n\ntime\nn/a\n0\n5\n\n-1\n#DIV/0!\n0.0\n6\n")
    durations = read_durations(path)
    assert durations.values.tolist() == [5, 6]
    assert (durations.zero, durations.negative, durations.missing) == (2, 1, 2)
    assert durations.notes == (
        "Skipped line 1 above the data, starting 'Report'.",
        "Skipped empty rows: line 7.",
        "Left out 2 zero durations of 7: lines 5, 10.",
        "Left out 1 negative duration of 7: line 8.",
        "Left out 2 missing durations of 7: lines 4, 9.",
    )


def test_clock_times(save):
    table = read_table(save('t\n0:03:25\n26:00:00\n-0:00:05\n"-1 day, 23:59:55"\n1:02.5\n0\nNA\n'))
    times = table.numbers("t")
    np.testing.assert_array_equal(times.values, [205, 93600, -5, -5, 62.5, 0, np.nan])
    assert times.unit == "seconds"


def test_three_decimals_throughout_are_read_with_a_note(save):
    durations = read_durations(save("1.234\n12.500\n"))
    assert durations.values.tolist() == [1.234, 12.5]
    assert "decimal mark" in durations.notes[0]


def test_text_cells_and_their_lines(save):
    table = read_table(save('event,time\n"two\nlines",1\n\n arrival ,2\ndeparture\n'))
    assert table.cells("EVENT") == ["two\nlines", "arrival", "departure"]
    assert (table.cells("2"), list(table.lines)) == (["1", "2", ""], [2, 5, 6])


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        (
            "t\n950\n1,234\n",
            "line 3.*'1,234' may mean 1234 or 1.234",
            {"decimal": "."},
            [950, 1234],
        ),
        ("t\n950\n1.234\n", "Set decimal", {"decimal": ","}, [950, 1234]),
        ("t\n3:25\n", "line 2.*Set clock", {"clock": "m:s"}, [205]),
        ("t\n3:25\n", "hours and minutes", {"clock": "h:m"}, [12300]),
        ("1,35\n2,47\n", "one number or several", {"delimiter": "none"}, [1.35, 2.47]),
        ("1,35\n2,47\n", "Set delimiter", {"delimiter": ",", "column": "2"}, [35, 47]),
        ("Time, s\n1,35\n2,47\n", "one number or several", {"decimal": ","}, [1.35, 2.47]),
        ("id,t\n1,35\n2,47\n", "Set column .* id, t", {"column": "t"}, [35, 47]),
        ("2024-05-01\nt\n4\n5\n", "line 1.*header_line", {"header_line": 2}, [4, 5]),
    ],
)
@pytest.mark.filterwarnings("ignore:The column 't' looks like times of day")
def test_ambiguity_is_named_and_an_option_settles_it(save, content, message, options, values):
    with pytest.raises(InputError, match=message):
        read_durations(save(content))
    assert read_durations(save(content), **options).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("time\n", {}, "no rows of data"),
        ("time\n0\n-1\n", {}, "no positive duration.*1 zero"),
        (b"PK\x03\x04", {}, "spreadsheet"),
        (bytes(range(256)), {"encoding": "latin-1"}, "binary"),
        (WIDE, {"max_bytes": 10}, "limit of 10 bytes"),
        (WIDE, {"encoding": "utf-9"}, "Unknown encoding"),
        (WIDE, {"encoding": "ascii"}, "not valid ascii"),
        (WIDE, {"column": "talk tmie"}, "Did you mean 'Talk time'"),
        (WIDE, {"decimal": "comma"}, "decimal must be"),
        ("t,T\n1.5,2.5\n", {"column": "t "}, "2 columns called"),
        (WIDE.replace("12.5", "12,5"), {"column": "3"}, "line 2 has 4 cells"),
        (WIDE.replace("José", '"José'), {"column": "3"}, "line 3: a quoted cell"),
        ("t\nabout 3\n4\n5\n", {}, "line 2.*'about 3' is not a number"),
        ("t\ninf\n4\n5\n", {}, "line 2.*'inf' is not a number"),
        ("3 min\n20 s\n", {}, "without words or units"),
        ("t\n10\u00b2\n4\n", {}, "not a number"),
        ("t\n1.5\n2.5\n3,5\n", {}, "line 4.*decimal mark"),
        ("t\n0:01:00\n75\n", {}, "line 3.*among clock times"),
        ("2\n" * 20 + "40\n", {}, "line 21.*looks like a total"),
        pytest.param("1," * 3000, {}, "over 2,000 columns", id="columns"),
        pytest.param("\n" * 5_000_001, {}, "over 5,000,000 lines", id="lines"),
    ],
)
def test_bad_files_name_the_cause(save, content, options, message):
    with pytest.raises(InputError, match=message):
        read_durations(save(content), **options)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read .*absent\.csv"):
        read_text(tmp_path / "absent.csv")
