import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from topologies import ScenarioError
from topologies.traces import parse_trace, read_trace

fuzz = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def parse(text):
    return parse_trace(text, "t", 1000)


def test_a_mahimahi_trace_of_one_line_is_12_megabits():
    assert parse("1\n").until(1.0005) == 12e6 / 8


@fuzz
@given(st.lists(st.integers(0, 50), min_size=1).filter(any).map(sorted), st.integers(0, 200))
def test_a_mahimahi_trace_delivers_what_replaying_its_lines_does(stamps, now):
    replayed = sum(stamp + turn * stamps[-1] <= now for turn in range(201) for stamp in stamps)
    trace = parse("\n".join(map(str, stamps)))
    assert trace.until((now + 0.5) / 1000) == 1500 * replayed


@pytest.mark.parametrize(
    "text",
    [
        "time_s,rate_bps\n0,8000000\n2,0\n3,4000000\n",
        "0s,8Mbit\n2s,0\n3s,500pps\n",
        "TIME_S,RATE_BPS\n0,8e6\n2,0\n3,4e6",
        'Drive 7\n"Time (ms)";"Rate (Mbit/s)"\n0;8\n\n2000;0\n3000;4\n;\n',
        "# measured\nrate_mbps\tnote\ttime_s\n8\ta\t10\n0\tb\t12\n4\tc\t13\n",
        "0s  8Mbit\n2s 0\n3s 4Mbit\n",
    ],
)
def test_each_rate_of_a_table_holds_until_the_next_row(text):
    trace = parse(text)
    sent = [trace.until(time) for time in (1, 2, 3, 4, 5)]
    assert sent == pytest.approx([1e6, 2e6, 2e6, 2.5e6, 3.5e6])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_trace_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "t").write_bytes("1\r\n1\r\n4\r\n".encode(encoding))
    assert list(read_trace(tmp_path / "t", 1500).total) == [3000, 4500]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("", "empty"),
        ("0\n0\n", "line 2: .*period"),
        ("5\n3\n", "line 2: time goes back"),
        ("1\n2.5\n", "line 2: .*whole number"),
        ("1700000000000\n1700000000001\n", "line 1: .*subtract the first"),
        ("0,10\n1,20\n", "line 1: 10 needs a unit.*time_s,rate_bps"),
        ("time,rate\n0,10\n1,20\n", "line 2: 10 needs a unit"),
        ("Time S,Rate Bps\n0,10\n1,20\n", "line 1: .*bits or bytes"),
        ("time_s,rate_bps\n0,1,5\n1,2\n", "line 2: has 3 cells"),
        ("time_s,rate_bps\n#REF!,5\n1,2\n2,2\n", "line 2: .*not a time"),
        ("0s,1Mbit\n0s,2Mbit\n", "line 2: .*not later"),
        ("0s,0\n1s,0\n", "every rate is zero"),
    ],
)
def test_a_bad_trace_is_refused_with_its_line(text, says):
    with pytest.raises(ScenarioError, match=says):
        parse(text)


PIECES = [*'0129.,;\t\n\n "#-e²', "s", "ms", "Mbit", "time_s", "rate_bps", "1e300", "\n1s,1Mbit"]


@fuzz
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=30).map("".join))
def test_any_text_gives_a_usable_trace_or_a_message(text):
    try:
        trace = parse(text)
    except ScenarioError as error:
        assert str(error).startswith("t")
        return
    assert np.all(np.diff(trace.times) > 0) and np.all(np.diff(trace.total) >= 0)
    assert 0 < trace.until(2.5 * trace.times[-1]) < np.inf
