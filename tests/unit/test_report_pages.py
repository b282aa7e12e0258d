"""The two pages, as a browser with no network shows them, and the numbers on them."""

import csv
import html
import json
import math
import os
import re
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from testbed.errors import BadInput
from testbed.report import compare, conclude, differences, report
from testbed.report.curves import Curve
from testbed.report.figures import curves_of
from testbed.results import ResultWriter, read_result, theory
from topologies import dumbbell

HOSTILE = ["<script>alert(1)</script>", r"$\frac{$", "_hidden", "链路" * 200, "a&b"]
# Runs in the browser: lays each figure out, and reports what a reader would find.
PROBE = """<script>
addEventListener("load", () => {
  const apart = (a, b) => a.right <= b.left + 1 || b.right <= a.left + 1
    || a.bottom <= b.top + 2 || b.bottom <= a.top + 2;
  const found = {
    fetched: performance.getEntriesByType("resource").length,
    scripts: document.scripts.length - 1,
    spills: document.documentElement.scrollWidth > innerWidth,
    text: document.body.innerText,
  };
  found.figures = [...document.images].map(image => {
    const bytes = Uint8Array.from(atob(image.src.split(",")[1]), c => c.charCodeAt(0));
    const source = new TextDecoder().decode(bytes);
    const parsed = new DOMParser().parseFromString(source, "image/svg+xml");
    const svg = document.body.appendChild(parsed.documentElement);
    const frame = svg.getBoundingClientRect(), texts = [...svg.querySelectorAll("text")];
    const boxes = texts.map(text => text.getBoundingClientRect());
    const axis = n =>
      svg.querySelector(`[id="matplotlib.axis_${n}"] > [id^=text]`)?.textContent.trim();
    const size = Math.min(...texts.map(text => parseFloat(text.style.fontSize)));
    return {
      title: image.alt, drawn: image.naturalWidth > 0, axes: [axis(1), axis(2)],
      texts: texts.map(text => text.textContent),
      pixels: size * image.width / svg.viewBox.baseVal.width,
      cut: texts.filter((_, i) => boxes[i].left < frame.left - 1 || boxes[i].top < frame.top - 2
        || boxes[i].right > frame.right + 1 || boxes[i].bottom > frame.bottom + 2)
        .map(text => text.textContent),
      overlapping: texts.filter((_, i) => boxes.some((b, j) => i < j && !apart(boxes[i], b)))
        .map(text => text.textContent),
    };
  });
  document.body.textContent = "FOUND" + JSON.stringify(found) + "END";
});
</script>"""


def browse(page):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    assert browser, "these tests need Chromium: apt-get install chromium"
    snap = Path.home() / "snap/chromium/common"  # a snap cannot read /tmp
    if confined := Path("/snap/bin/chromium").exists():
        snap.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=snap if confined else None) as scratch:
        text = page.read_text(encoding="utf-8")
        assert not re.search(r"""(src|href)="(?!data:|figures/)|url\(|@import""", text)
        copy = Path(scratch, "page.html")  # away from its folder, which it must not need
        allowed = text.replace("img-src", "script-src 'unsafe-inline'; img-src")
        copy.write_text(allowed + PROBE, encoding="utf-8")
        flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
        flags += " --disable-background-networking --disable-component-update"
        flags += " --window-size=1280,900 --dump-dom" + " --no-sandbox" * (os.geteuid() == 0)
        offline = "--host-resolver-rules=MAP * ~NOTFOUND"
        command = [browser, *flags.split(), offline, f"--user-data-dir={scratch}/profile"]
        done = subprocess.run([*command, copy.as_uri()], capture_output=True, timeout=120)
    match = re.search(r"<body>FOUND(.*)END", done.stdout.decode())
    assert match, done.stderr.decode()
    found = json.loads(html.unescape(match[1]))
    assert (found["fetched"], found["scripts"], found["spills"]) == (0, 0, False)
    for figure in found["figures"]:
        assert figure["drawn"] and figure["pixels"] >= 9, figure
        assert not figure["cut"] and not figure["overlapping"], figure
        if figure["title"] != "Topology":
            assert all(re.fullmatch(r"\w.* \(.+\)", axis or "") for axis in figure["axes"]), figure
    for file in re.findall(r'href="(figures/[\w.-]+)"', text):
        assert (page.parent / file).stat().st_size > 1000
    return found


def recorded(plan, folder, rate=1e6, capacity=6e8, changes=0, valid=True):
    """What a run would write, with noise on every flow."""
    writer, rng = ResultWriter(plan, folder), np.random.default_rng(1)
    for n in range(1, round(plan.duration * 10) + 1):
        for index, group in enumerate(plan.groups):
            noise = rng.uniform(0.8, 1.2, group.count)
            columns = rate * noise, 0.04 * noise, 9 * noise, 0.1, 3, 0
            writer.flows(n / 10, index, np.arange(group.count), *columns)
        writer.link(n / 10, 0, 512 * rate, capacity, 20 + n % 3, 0.1, 0.5, 9, 0, changes)
        writer.link(n / 10, 1, 13 * rate, 6e8, 0, math.nan, math.nan, 0, 0)
        writer.series(n / 10, plan.groups[0].name, "level $x$", None, n)
    problems = [] if valid else ["The router ran <b>late</b>."]
    writer.close("complete", valid, problems, ["A short stall."], warnings=["Small windows."])
    return writer.path


@pytest.fixture(scope="module")
def crowd():
    """512 flows in 20 groups, some with names that try to be more than text."""
    rtts = [f"{40 + 5 * n}ms" for n in range(20)]
    keys = {"rate": "600Mbit", "aqm": "virtual-delay", "duration": "3s"}
    plan = dumbbell(rtts=rtts, count=[25] * 19 + [37], **keys).plan()
    renamed = [replace(g, name=name) for g, name in zip(plan.groups, HOSTILE, strict=False)]
    return replace(plan, name=HOSTILE[0], groups=(*renamed, *plan.groups[len(renamed) :]))


def test_the_report_of_512_flows_is_readable_offline(crowd, tmp_path):
    conclude(crowd, recorded(crowd, tmp_path, valid=False))
    found = browse(tmp_path / "report.html")
    lines = [line for line in found["text"].splitlines() if line]
    assert lines[:2] == [HOSTILE[0], "Invalid"]
    assert {"The router ran <b>late</b>.", "A short stall.", "Small windows."} <= set(lines)
    figures = {figure["title"].split(",")[0]: figure for figure in found["figures"]}
    wanted = {"Rate of one flow", "Window", "Round-trip time", "Queue", "Price", "Utilization"}
    wanted |= {"Capacity", "Topology", "Eigenloci", "A law's own series: level $x$"}
    assert wanted <= set(figures)
    rates = figures["Rate of one flow"]
    assert rates["axes"] == ["Time (s)", "Rate of one flow (Mbit/s)"]
    assert {*HOSTILE[:3], "g20", "fluid model", "equilibrium", "Not a valid run"} <= set(
        rates["texts"]
    )
    assert "core" in figures["Queue"]["texts"] and "core:reverse" not in figures["Queue"]["texts"]


def test_the_comparison_of_512_flows_is_readable_offline(crowd, tmp_path):
    folders = recorded(crowd, tmp_path / "one"), recorded(crowd, tmp_path / "<i>", 9e5, valid=False)
    found = browse(compare(folders, tmp_path / "both"))
    assert len(found["figures"]) >= 8
    assert all({"one", "<i> (invalid)"} <= set(figure["texts"]) for figure in found["figures"])
    assert "<i> is invalid" in found["text"] and "460.8 Mbit/s (-10.0%)" in found["text"]
    with (tmp_path / "both" / "compare.csv").open(encoding="utf-8") as file:
        rows = {(row["subject"], row["metric"], row["run"]): row for row in csv.DictReader(file)}
    assert float(rows["link core", "rate", "<i>"]["change"]) == pytest.approx(-0.1)
    with pytest.raises(BadInput, match="something other than a comparison"):
        compare(folders, folders[0])


def test_dba_is_judged_against_the_fixed_link_wherever_that_comes(tmp_path):
    fixed = dumbbell(duration="2s").plan()
    dba = dumbbell(duration="2s", capacity={"law": "dba", "min": "1Mbit"}).plan()
    folders = (
        recorded(dba, tmp_path / "a/run", 0.99e6, 4.5e8, 1),
        recorded(fixed, tmp_path / "b/run"),
    )
    table = differences(folders)
    assert [row[1:] for row in table.cells()[:4]] == [
        ["metric", "a/run", "b/run"],
        ["capacity_saved", "25.0%", "0.0%"],
        ["throughput_lost", "1.0%", "0.0%"],
        ["rate_changes", "20", "0"],
    ]
    with pytest.raises(BadInput, match="from 2 to"):
        differences(folders[:1])


def test_a_steady_flow_plots_flat_and_a_step_stays_a_step(tmp_path):
    writer = ResultWriter(dumbbell(duration="20s").plan(), tmp_path)
    true = np.repeat([1e6, 3e6], 100)
    whole = np.diff(np.floor(np.cumsum(true) / 120_000), prepend=0) * 120_000  # 8 or 9 packets
    for n, rate in enumerate(whole, 1):
        writer.flows(n / 10, 0, [0], rate, 0.04, 5, math.nan, 0, 0)
    writer.close("complete", True, [])
    assert np.ptp(whole[:100]) == 120_000
    assert curves_of(read_result(tmp_path)).of_group("g1", "rate").values == pytest.approx(
        true, 0.02
    )


def test_a_long_curve_is_thinned_with_its_spikes_and_gaps_kept():
    time = np.delete(np.arange(100_000) / 10, np.s_[60_000:70_000])
    values = np.ones(len(time))
    values[[12_345, 54_321]] = 9, -9
    _, drawn = Curve(time, values).points(0.1)
    assert len(drawn) < 2100 and (np.nanmin(drawn), np.nanmax(drawn)) == (-9, 9)
    assert np.isnan(drawn).sum() == 1


def test_a_folder_with_no_samples_still_gets_its_page(tmp_path):
    text = report(ResultWriter(dumbbell().plan(), tmp_path).path).read_text(encoding="utf-8")
    assert "Unfinished: validity unknown" in text and "holds no samples" in text


@pytest.mark.parametrize(
    ("source", "note"),
    [
        ({"law": "tcp", "cc": "bbr"}, "no fluid trajectory: flows g1: the kernel's bbr has no"),
        ("primal-dual", "fluid trajectory stops at 0 s"),
    ],
)
def test_the_page_says_why_the_fluid_trajectory_is_missing(tmp_path, monkeypatch, source, note):
    monkeypatch.setattr(theory, "OVERLAY_SECONDS", (0, 0))
    monkeypatch.setattr("testbed.report.page.save", lambda *_: b"")
    plan = dumbbell(source=source, duration="1s").plan()
    conclude(plan, recorded(plan, tmp_path))
    assert note in html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
