"""The report of one result."""

from pathlib import Path

from testbed.report import figures
from testbed.report.page import pictures, render, verdict
from testbed.report.stability import stability_plots
from testbed.report.style import styled
from testbed.report.topology import topology
from testbed.results import Result
from testbed.results.files import to_json

LINK_COLUMNS = {
    "rate": "Rate",
    "capacity": "Capacity",
    "utilization": "Utilization",
    "queue": "Queue",
    "queue_delay": "Queue delay",
    "price": "Price",
    "mark_prob": "Marking",
    "drops": "Drops",
}
GROUP_COLUMNS = {
    "rate": "Rate of one flow",
    "total_rate": "Total rate",
    "jain": "Jain's index",
    "window": "Window",
    "rtt": "RTT",
    "price": "Price",
    "lost": "Lost",
    "completed": "Completed",
    "completion_time": "Completion time",
}


def write_report(result: Result) -> Path:
    outline, done = result.outline, result.completions
    finite = [(g.name, done[done["group"] == g.name]) for g in outline.groups if g.finite]
    with styled():
        network = pictures([topology(outline)], result.path)
        drawings = [*figures.over_time(result), *figures.completion_times(finite)]
        # A figure may be copied without its page, so it carries the warning itself.
        for drawing in drawings if not result.valid else ():
            drawing.figure.axes[0].set_title(
                "Not a valid run", loc="right", color="#a3211a", size=9
            )
        plots = pictures(drawings, result.path)
        stability = pictures(stability_plots(result), result.path)
    return render(
        "report.html",
        result.path / "report.html",
        result=result,
        run=result.run,
        outline=outline,
        summary=result.summary,
        verdict=verdict(result),
        network=network,
        plots=plots,
        stability=stability,
        overlay_note=result.theory.get("overlay", {"note": "The folder holds no theory."})["note"],
        evidence=to_json(result.run.get("evidence")).decode(),
        link_columns=LINK_COLUMNS,
        group_columns=GROUP_COLUMNS,
        scenario=to_json(result.run.get("scenario")).decode(),
    )
