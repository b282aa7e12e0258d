import tomllib
from pathlib import Path

import pytest

from topologies import Scenario, ScenarioError
from topologies.importer import import_graph
from topologies.importer.network import speed_in

GRAPHS = Path(__file__).parent / "graphs"


def planned(file, **options):
    return Scenario(**tomllib.loads(import_graph(file, **options).text)).plan()


def test_both_formats_give_the_same_scenario():
    assert import_graph(GRAPHS / "quirks.gml") == import_graph(GRAPHS / "quirks.graphml")


def test_rates_come_from_speeds_and_delays_from_distances():
    plan = planned(GRAPHS / "quirks.graphml", scale=0.001, default_rate="500Mbit", flows=0)
    links = {way.name: way for way in plan.directions[::2]}
    assert {name: way.rate for name, way in links.items()} == {
        "Zürich-Paris": 10e6,
        "Zürich-Hub": 0.5e6,
        "Paris-London": 4.977e6,
        "Paris-Paris 2": 1e6,
        "London-Hub": 1e6,
        "East-West": 1e6,
    }
    assert links["Paris-London"].delay == pytest.approx(344 / 200e3, rel=0.01)
    assert links["East-West"].delay == pytest.approx(40_030 * 2 / 360 / 200e3, rel=0.001)
    assert links["Zürich-Hub"].delay == links["London-Hub"].delay


def test_every_guess_is_reported_and_kept_in_the_file():
    made = import_graph(GRAPHS / "quirks.gml")
    comments = " ".join(line[3:].strip() for line in made.text.split("\n") if line.startswith("#"))
    for cause, subject in {
        "repeated labels": "Paris 2",
        "to itself": "London",
        "no link are": "Lonely",
        "2 parts": "kept",
        "from labels": "OC-48c",
        "no speed": "Zürich-Hub",
        "parallel": "Paris-London",
        "multiplied": "0.01",
        "coordinates": "Hub",
        "raised to 0.1ms": "Paris-Paris 2",
    }.items():
        assert any(cause in note and subject in note for note in made.notes), cause
        assert cause in comments


@pytest.mark.parametrize("flows", [1, 7, 40])
def test_sample_groups_meet_a_price_on_every_shaped_hop_and_keep_to_theorem_3(flows):
    plan = planned(GRAPHS / "quirks.gml", flows=flows)
    assert len(plan.groups) == flows
    for group in plan.groups:
        shaped = [plan.directions[i] for i in group.route if plan.directions[i].rate]
        assert {way.aqm.name for way in shaped} == {"virtual-delay"}
        assert group.law.beta * group.law.M / group.law.alpha * plan.base_rtt(group) < 0.642


@pytest.mark.parametrize(
    ("label", "speed"),
    [
        ("OC-192c", 9953.28e6),
        ("STM-1", 155.52e6),
        ("2.5 Gbps", 2.5e9),
        ("2x10GE", 20e9),
        ("34 Mb/s", 34e6),
        ("DS-3", 44.736e6),
        ("OC-3 (155 Mbit/s)", 155e6),
        ("34-155 Mbps", None),
        ("<10 Gbps", None),
        ("2,5 Gbps", None),
        ("Lit Fibre", None),
    ],
)
def test_a_label_gives_a_speed_only_if_it_is_clear(label, speed):
    assert speed_in(label) == pytest.approx(speed)


def test_a_directed_graph_with_no_data_and_awkward_labels(tmp_path):
    (tmp_path / "g").write_text(
        'graph [ directed 1 node [ id 1 label "a&quot;\\ [[b]] &#10;:host" ] node [ id 2 ]\n'
        "edge [ source 1 target 2 ] edge [ source 2 target 1 ] ]"
    )
    plan = planned(tmp_path / "g", flows=0)
    assert plan.nodes == ('a"\\ [[b]] host', "2")
    assert [(way.rate, way.delay) for way in plan.directions] == [(10e6, 0.005)] * 2


@pytest.mark.parametrize(
    ("encoding", "declared"),
    [("utf-16", "utf-16"), ("utf-8-sig", "utf-8"), ("latin1", "ISO-8859-1")],
)
def test_graphml_in_another_encoding(tmp_path, encoding, declared):
    text = (GRAPHS / "quirks.graphml").read_text(encoding="utf-8").replace("utf-8", declared)
    (tmp_path / "g").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert import_graph(tmp_path / "g") == import_graph(GRAPHS / "quirks.graphml")


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("a,b\n", "neither GraphML nor GML"),
        ("<graphml><graph>", "not valid GraphML"),
        ("<html></html>", "not valid GraphML"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entities"),
        ("graph [ edge [ source 1 target 2 ] ]", "not valid GML"),
        ("graph [ node [ id 1 ] ]", "nothing to import"),
    ],
)
def test_an_unusable_graph_is_refused(tmp_path, text, says):
    (tmp_path / "g").write_text(text)
    with pytest.raises(ScenarioError, match=says):
        import_graph(tmp_path / "g")
