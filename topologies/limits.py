"""How large a scenario may be. Past these it is refused before any work is done."""

SCENARIO_BYTES = 4_000_000
DATA_BYTES = 64_000_000  # a trace, or a graph to import
NODES = 4_000
LINKS = 4_000
GROUPS = 4_000
EVENTS = 10_000
EXPECTATIONS = 10_000
FLOWS = 60_000
ACCESS_FLOWS = 1_000
HOPS = 250  # an IP packet's hop limit is one byte
ARRIVALS = 2_000_000
SAMPLES = 1_000_000
ROWS = 500_000_000


def within(count: float, limit: int, what: str, fix: str = "") -> None:
    if count > limit:
        advice = f"; {fix}" if fix else ""
        raise ValueError(f"{count:,.0f} {what} are over the limit of {limit:,}{advice}")
