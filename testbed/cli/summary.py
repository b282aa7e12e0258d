"""What is printed when a run ends: measurements beside theory, expectations and the verdict."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from testbed.cli.output import Cell, carries_data, draw, say, table
from testbed.results.units import percent, show, unit_of
from topologies.errors import brief

if TYPE_CHECKING:
    from testbed.results import Result

MOST_PHASES = 8
MOST_LINKS = 4
MOST_GROUPS = 8


def conclude(result: "Result") -> None:
    """The verdict comes last, where the eye is when the command ends."""
    summary = result.summary
    phases = [phase for phase in summary["phases"] if phase["complete"]]
    rows = [row for phase in phases[:MOST_PHASES] for row in _phase(phase)]
    if len(phases) > MOST_PHASES:
        rows.append(("", f"and {len(phases) - MOST_PHASES} more phases"))
    if rows:
        say()
        headers = ("Phase", "Of", "Mean of second half", "Measured", "Theory", "Error")
        draw(table(headers, rows, left=3))
    # A run that did not finish would only fail them all for want of samples.
    if summary["expectations"] and result.status == "complete":
        say()
        for outcome in summary["expectations"]:
            _expectation(outcome)
    say()
    say(*_verdict(result))
    for problem in result.problems:
        say(f"  problem: {problem}")
    for note in result.run.get("notes") or ():
        say(f"  note: {note}")
    page = result.path / "report.html"
    say(f"Report: {page}" if page.exists() else f"Results: {result.path}")


def _phase(phase: dict[str, Any]) -> Iterator[Sequence[Cell]]:
    loads = {name: _measured(link, "utilization") for name, link in phase["links"].items()}
    links = {name: link for name, link in phase["links"].items() if carries_data(name, loads[name])}
    busiest = sorted(links, key=lambda name: -loads[name])[:MOST_LINKS]
    groups = list(phase["groups"])
    subjects = [
        *((name, links[name], _of_link(links[name])) for name in links if name in busiest),
        *(
            (name, phase["groups"][name], ("rate", "completion_time"))
            for name in groups[:MOST_GROUPS]
        ),
        *([("all flows", phase["all"], ("jain",))] if len(groups) > 1 else []),
    ]
    span = f"{phase['start_s']:g}-{phase['stop_s']:g} s"
    for name, entry, metrics in subjects:
        for metric in filter(entry.__contains__, metrics):
            value, unit = entry[metric], unit_of(metric)
            figures = (show(value["measured"], unit), show(value["predicted"], unit))
            yield (span, brief(name, 30), metric, *figures, percent(value["error"]))
            span = name = ""
    if hidden := len(links) - len(busiest) + len(groups[MOST_GROUPS:]):
        yield ("", f"and {hidden} more")


def _measured(entry: dict[str, Any], metric: str) -> float:
    return entry.get(metric, {}).get("measured") or 0.0


def _of_link(link: dict[str, Any]) -> list[str]:
    changed = _measured(link, "rate_changes") > 1
    extra = [metric for metric in ("price", "drops") if _measured(link, metric)]
    return ["utilization", *(["capacity"] if changed else []), "queue_delay", *extra]


def _expectation(outcome: dict[str, Any]) -> None:
    text = f"{outcome['claim']}: {outcome['text']}" if outcome["claim"] else outcome["text"]
    if outcome["passed"]:
        values = [check["measured"] for check in outcome["checks"] if check["measured"] is not None]
        ends = dict.fromkeys(show(end(values, default=None), outcome["unit"]) for end in (min, max))
        say(f"ok      {text} ({' to '.join(ends)})")
    else:
        say(f"FAILED  {text}", "red")
        say(f"        {brief(outcome['reason'], 400)}")


def _verdict(result: "Result") -> tuple[str, str]:
    if result.status == "failed":
        return "Failed: the run broke. The samples up to then are kept.", "bold red"
    if result.status != "complete":
        return "Interrupted. The samples up to then are kept.", "bold yellow"
    if not result.valid:
        return "Invalid: the machine did not keep up, so do not use these figures.", "bold red"
    outcomes = result.summary["expectations"]
    met = sum(outcome["passed"] for outcome in outcomes)
    kind = "Simulated (no packets)" if result.summary["kind"] == "simulation" else "Valid run"
    tally = f"; {met} of {len(outcomes)} expectations met" if outcomes else ""
    return f"{kind}{tally}.", "bold green" if met == len(outcomes) else "bold red"
