"""netem gives the answers of the conformance table.

The guest is too slow for the rows that overload a link, which test its shaper and not its delay.
A unit test holds the rows that netem cannot keep, and is spared.
"""

import pytest

from tests.conformance import BATCHES, failures, from_result, scenario

pytestmark = pytest.mark.long

ROWS = [
    ("rates", ["64 kbit/s", "an RTT of 1 s", "three links in a line", "an access link"]),
    ("impairments", ["loss", "a new rate and delay"]),
    ("impairments", ["jitter that reorders"]),
    ("small packets", ["idle"]),
    ("jumbo packets", ["idle"]),
]


@pytest.mark.parametrize(("name", "rows"), ROWS, ids=[", ".join(rows) for _, rows in ROWS])
def test_netem_gives_the_tables_answers(run, name, rows, tmp_path):
    batch = BATCHES[name]._replace(rows={row: BATCHES[name].rows[row] for row in rows})
    result = run(scenario(batch, dilation=2), tmp_path)
    assert {result.run["backends"]["delays"][row] for row in rows} == {"netem"}
    assert result.valid, result.problems
    assert failures(batch, from_result(result), real=True) == []
