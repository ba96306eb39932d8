"""Totals, repeated headers and broken rows are never taken for data, nor data for them."""

import itertools
import random
import re

import pytest
from hypothesis import given, settings, strategies as st

from qenvs.errors import InputError
from qstudy.files import read_durations, read_line_log

TEAMS = {"North": [120, 240, 185], "South": [300, 150, 215], "West": [95, 410]}
TALKS = [*itertools.chain(*TEAMS.values())]
LOG = "call,type,wait,talk,agent\n1,PS,10,120,7\n2,NE,0,200,7\n{}4,PS,12,260,9\n5,NE,3,95,8\n"


def talks(save, text, **options):
    return read_durations(save(text), "talk", **options).values.tolist()


def report(row, subtotal, grand="", teams=TEAMS, above=False, header="Team,Agent,Talk"):
    lines, everyone = [header], [*itertools.chain(*teams.values())]
    for team, times in teams.items():
        rows = [row.format(team=team, agent=f"{team[0]}{k}x", talk=t) for k, t in enumerate(times)]
        total = subtotal.format(team=team, sum=sum(times), mean=round(sum(times) / len(times), 1))
        lines += [total, *rows] if above else [*rows, total]
    return "\n".join([*lines, grand.format(sum=sum(everyone))]) + "\n"


@pytest.mark.parametrize("grand", ["", "Grand Total,,{sum}", "Alle,,{sum}", ",,{sum}"])
@pytest.mark.parametrize(
    "subtotal",
    [
        "{team} Total,,{sum}",
        "Total for {team}:,,{sum}",
        "{team},Subtotal,{sum}",
        "{team} Ergebnis,,{sum}",
        "{team} 小計,,{sum}",
        "{team},,{sum}",
        ",,{sum}",
        "{team},everybody,{sum}",
        "{team} Average,,{mean}",
        "{team},Average,{mean}",
        "{team} Total,,{sum}\n{team} Average,,{mean}",
    ],
)
def test_subtotals_however_they_are_labelled(save, subtotal, grand):
    found = read_durations(save(report("{team},{agent},{talk}", subtotal, grand)), "talk")
    assert found.values.tolist() == TALKS
    assert found.notes[0].startswith("Skipped totals or averages: lines 5, ")


@pytest.mark.parametrize(
    "text",
    [
        report(
            "{agent},{talk}", "{team},{sum}", "Grand Total,{sum}", above=True, header="Who,Talk"
        ),
        report("{agent},{talk}", "{team} Total,{sum}", header="Who,Talk"),
        report("{agent},{talk}", "Team {team},{sum}", header="Who,Talk"),
        report(",{agent},{talk}", "{team},,{sum}", above=True),
        report("{team},{agent},{talk}", "{team} Total,{sum}", "Min,,95\nMax,,410"),
        report("{team},{agent},{talk}", "{team} Total,,9999"),
        report("{team},{agent},{talk}", "Team average,,199"),
        report("{team},{agent},{talk}", "", "(8 rows)"),
    ],
)
def test_other_layouts_of_a_report(save, text):
    assert talks(save, text) == TALKS


@settings(max_examples=50)
@given(st.lists(st.lists(st.integers(1, 3000), min_size=1, max_size=6), min_size=2, max_size=5))
def test_any_teams_with_unlabelled_subtotals(save, blocks):
    teams = dict(zip("ABCDE", [[50, 70, 90], *blocks], strict=False))
    text = report("{team},{agent},{talk}", "{team},,{sum}", ",,{sum}", teams)
    assert talks(save, text) == [*itertools.chain(*teams.values())]


@pytest.mark.parametrize(
    "rows",
    [
        ["Total loss,Ann,120", "Theft,Bo,240", "Total loss,Bo,310", "Total loss,,75", "Fire,,20"],
        ["Theft,Max,120", "Average,Bo,240", "Fire,Ann,77", "Fire,Max,30"],
        ["Theft,Ann,60", "Fire,Bo,120", "Fire,Cy,180", "Fire,,45"],
        ["Theft,Ann,60", "Fire,,60", "Fire,Cy,60", "Fire,,60"],
    ],
)
def test_calls_that_only_resemble_totals_are_kept(save, rows):
    expected = [float(row.rpartition(",")[2]) for row in rows]
    assert talks(save, "\n".join(["type,agent,talk", *rows])) == expected


def test_random_logs_with_codes_and_blanks_lose_no_call(save):
    draw = random.Random(0)
    for size in [10, 30] * 100:
        times = [1 + int(draw.expovariate(1 / 180)) for _ in range(size)]
        rows = [f"990101,{draw.randint(0, 2)},{draw.choice(['Max', 'Bo', ''])},{t}" for t in times]
        assert talks(save, "\n".join(["date,priority,agent,talk", *rows])) == times


def test_a_frequent_type_with_a_totals_name_beside_steady_columns(save):
    types = ["Fire", "Theft", "Total loss"]
    rows = [f"990101,{30000 + 7 * k},2,{types[k % 3]},{20 + k * k % 311}" for k in range(90)]
    assert len(talks(save, "\n".join(["date,clock,line,type,talk", *rows]))) == 90


@pytest.mark.parametrize("last", ["3,,360", "3,Total Care,77"])
def test_a_row_that_may_be_a_total_is_kept_aloud(save, last):
    found = read_durations(save(f"call,who,talk\n1,A,120\n2,B,240\n{last}\n"), "talk")
    assert len(found.values) == 3
    assert "may be a total: line 4" in found.notes[0]


@pytest.mark.parametrize(
    "between",
    [
        "Call,Talk\n",
        "\ufeffCALL, talk\n",
        "\nCalls in June\nExported:,2024-07-01\n\nCall,Talk\n",
        "June,\nCall,Talk\n(no),(s)\n",
    ],
)
def test_repeated_headers(save, between):
    found = read_durations(save(f"Call,Talk\n1,120\n2,240\n{between}3,180\n4,200\n"), "talk")
    assert found.values.tolist() == [120, 240, 180, 200]
    assert found.notes[0].startswith("Skipped repeated headers: line ")


@pytest.mark.parametrize("second", ["Talk,Call", "Call,Talk minutes"])
def test_a_second_header_with_other_columns_is_never_skipped(save, second):
    with pytest.raises(InputError, match="line 4 is a second header"):
        talks(save, f"Call,Talk\n1,120\n2,240\n{second}\n3,4\n5,6\n", skip_bad_rows=True)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("3,5,310,29325", "too short"),
        ("3,PS,310,8", "too short"),
        ("3,PS,5,31,5,8", "too long"),
        ("3,PS,5,about 310,8", "not a number"),
        ("3,PS,5,0:05:10,8", "clock time among plain numbers"),
    ],
)
def test_a_bad_row_is_named_and_can_be_skipped(save, row, message):
    path = save(LOG.format(row + "\n"))
    with pytest.raises(InputError, match=f"line 4.*{message}.*--skip-bad-rows"):
        read_durations(path, "talk")
    found = read_durations(path, "talk", skip_bad_rows=True)
    assert found.values.tolist() == [120, 200, 260, 95]
    assert found.notes[0] == "Skipped 1 bad row of 5: line 4."


@pytest.mark.parametrize(
    ("text", "column", "line"),
    [
        ("1,120,7\n2,200,7\n3,5,8,1\n4,260,9\n", "2", 3),
        ("1,120,7\n2,7\n3,95,8\n4,260,9\n", "2", 2),
        ("id,talk,note\n1,120,\n2,20,5,\n3,95,late\n", "talk", 3),
        ("id,talk,agent\n1,120,Ann\n2,200,Bo\n3,9", "talk", 4),
    ],
    ids=["long without a header", "short without a header", "a split number", "cut off"],
)
def test_shifts_that_are_hard_to_see(save, text, column, line):
    with pytest.raises(InputError, match=f"line {line} has"):
        read_durations(save(text), column)


def test_many_bad_rows_are_not_skipped(save):
    rows = "".join(f"{k},{100 + k * k}\n{k},1,5\n" for k in range(12))
    with pytest.raises(InputError, match="12 bad rows of 25, too many"):
        talks(save, f"id,talk\n{rows}99,7\n", skip_bad_rows=True)


@pytest.mark.parametrize(
    "text",
    [
        "id,talk,note\n1,120\n2,240,late\n3,185\n",
        "id,talk\n1,120,\n2,240\n3,185,,\n",
        '"id" "talk"\n"1" 7 120\n"2" 5 240\n"3" 9 185\n',
        "id date time talk\n1 2024-04-01 08:00:00 120\n2 2024-04-01 9:00:00 240\n3 4/2/24 9:00 185",
        "id start talk\n1 1/4/2024 8:00 AM 120\n2 1/4/2024 1:00 PM  240\n3 2/4/2024 9:00 AM 185\n",
        "agent talk\nAnn 120\nBo 240\nCy 185\n",
        "type day talk\nPS 01.04.2024 120,0\nNE 01.04.2024 240,0\nPS 02.04.2024 185,0\n",
    ],
)
def test_whole_rows_in_uneven_or_spaced_files(save, text):
    assert talks(save, text) == [120, 240, 185]


def test_spaces_with_dates_and_no_header(save):
    text = "101 2024-04-01 08:00:00 120\n102 2024-04-01 08:10:00 340\n"
    assert read_durations(save(text), "4").values.tolist() == [120, 340]


@settings(max_examples=10)
@given(st.permutations(["100,101,0,0", "101,103,0,0", "101,106,0,0", "110,114,4,0"]))
def test_a_line_log_in_any_order(save, rows):
    jobs = read_line_log(save("\n".join(["arrival,departure,idle,blocked", *rows]))).jobs
    assert jobs.service_times.ravel().tolist() == [1, 2, 3, 4]
    assert jobs.arrival_times.tolist() == [100, 101, 101, 110]


@pytest.mark.parametrize(
    "rows",
    [["23:58:00,5", "0:01:00,7"], [f"{1 + k * 7 % 5},3" for k in range(30)]],
    ids=["past midnight", "gaps"],
)
def test_sorting_hides_no_fault(save, rows):
    with pytest.raises(InputError, match=re.escape("is earlier than the row before")):
        read_line_log(save("\n".join(["arrival,service (s)", *rows])))
