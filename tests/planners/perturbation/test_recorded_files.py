import pytest

from planners import perturbation as pa
from qenvs.errors import InputError
from qstudy.files.paths import read_line_log, read_path


@pytest.fixture
def save(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "log.csv"
        path.write_bytes(text.encode(encoding))
        return path

    return write


@pytest.mark.parametrize(
    ("text", "encoding", "options"),
    [
        ("time,state\n0,0\n1.5,2\n62,1\n", "utf-8-sig", {}),
        ("Press 4\r\n\r\nSTATE;Time (s)\r\n0;0\r\n2;1,5\r\n\r\n1;62\r\n", "utf-16", {}),
        ("step,state,time\n1,0,8:00:00\n2,2,8:00:01.5\n3,1,8:01:02\n", "utf-8", {}),
        (
            "timestamp,state\n2024-05-01 23:59,0\n2024-05-01T23:59:01.5,2\n2024-05-02 00:00:02,1",
            "utf-8",
            {},
        ),
        (
            "time,state\n1/5/24 8:00:00.0,0\n1/5/24 8:00:01.5,2\n1/5/24 8:01:02.0,1",
            "utf-8",
            {"date_format": "%d/%m/%y %H:%M:%S.%f"},
        ),
        ("t,state\n0,1\n1.5,3.0\n62,2\n", "utf-8", {"labels": range(1, 4)}),
        (
            "Zeit,Modus\n0,Up\n1.5,down\n62,SLOW\n",
            "utf-8",
            {"time": "zeit", "state": "modus", "labels": ["up", "slow", "down"]},
        ),
    ],
)
def test_a_path_however_it_was_saved(save, text, encoding, options):
    path = read_path(save(text, encoding), **options).path
    assert path.states.tolist() == [0, 2, 1]
    assert (path.times - path.times[0]).tolist() == [0, 1.5, 62]


def test_chains_and_networks(save):
    chain = read_path(save("3\n1\n2\n"))
    assert (chain.path.states.tolist(), chain.path.times) == ([3, 1, 2], None)
    assert "counts from 1" in chain.notes[0]
    assert read_path(save(",state\n0,1\n1,0\n")).path.times is None
    assert read_path(save("state,cost\n0,7\n1,5\n"), time=False).path.times is None
    network = read_path(save("time,a,b\n0,2,0\n1,1,1\n"), state=["a", "b"])
    assert network.path.states.tolist() == [[2, 0], [1, 1]]


def test_a_saved_path_gives_the_same_estimate(save):
    (path,) = pa.MarkovProcess([[-1, 1], [2, -2]], 0).simulate(2000)
    rows = "".join(f"{time},{state}\n" for time, state in zip(path.times, path.states, strict=True))
    again = read_path(save("time,state\n" + rows)).path
    first, second = (pa.estimate_potentials(each, [0, 1]).average_cost for each in (path, again))
    assert first == second


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("job,arrival,service_1,service_2\n7,0,1,4\n9,1,1.5,1\n", {}),
        ("Service Time 2;Arrival time;Service Time 1\n4;0;1\n1;1;1,5\n", {}),
        ("arrival,service 0 (s),service 1 (s)\n8:00:00,1,4\n8:00:01,1.5,1\n", {}),
        ("in,saw,drill\n0,1,4\n1,1.5,1\n", {"arrival": "in", "services": ["saw", "drill"]}),
        (
            "arrival,departure_1,idle_1,blocked_1,departure_2,idle_2,blocked_2\n"
            "100,101,0,0,105,1,0\n101,105,0,2.5,106,0,0\n",
            {},
        ),
    ],
)
def test_a_line_log_however_it_was_saved(save, text, options):
    jobs = read_line_log(save(text), **options).jobs
    assert jobs.service_times.tolist() == [[1, 4], [1.5, 1]]
    assert jobs.arrival_times[1] - jobs.arrival_times[0] == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [("state\n0\n1\n\n0\n", "missing values"), ("time,state\n45352.4,0\n45352.5,1\n", "a day")],
)
def test_doubtful_files_warn(save, text, message):
    with pytest.warns(UserWarning, match=message):
        read_path(save(text))


def test_zero_times_are_kept_and_reported(save):
    log = read_line_log(save("service\n2\n0\n3\n"))
    assert log.jobs.service_times.ravel().tolist() == [2, 0, 3]
    assert "Kept 1 zero" in log.notes[0]


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_path, "time,state\n0,0\n1,\n2,1\n", "line 3, column 'state': '' is missing"),
        (read_path, "time,state\n2,0\n1,1\n", "line 3.*earlier"),
        (read_path, "time,state\n0,0\n1,1.5\n", "whole number"),
        (read_path, "time,state\n0,up\n1,down\n", "Set labels"),
        (read_path, "Zeit,state\n0,0\n1.5,1\n", "'Zeit' may be it"),
        (read_path, "time\n0\n1\n", "Set state"),
        (read_path, "time,state\n01/03/2024 10:00,0\n01/03/2024 11:00,1\n", "date_format"),
        (read_path, "time,mode\n0,0\n1,1\n", "Set state"),
        (read_path, "time,state\n2024-05-01 08:00,0\n2024-05-01 09:00Z,1\n", "time zone"),
        (read_line_log, "service_1,service_3\n1,2\n1,2\n", "every station"),
        (read_line_log, "service_1,servce_2\n1,2\n1,2\n", "every station"),
        (read_line_log, "job,station,service\n1,1,2\n1,2,2\n", "one row per job"),
        (read_line_log, "service_1,service_2\n1,2\n1,-2\n", "line 3.*negative"),
        (read_line_log, "gap,service\n3,2\n1,2\n", "'gap' may be it"),
        (read_line_log, "service_1 (s),service_2 (min)\n1,2\n1,2\n", "one unit"),
        (read_line_log, "arrival,service\n8:00:00,2\n8:05:00,2\n", "one unit"),
        (read_line_log, "departure,idle,blocked\n1,0,0\n2,3,0\n", r"\[1, 0\] must be at least 0"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(save, read, text, message):
    with pytest.raises(InputError, match=message):
        read(save(text))
