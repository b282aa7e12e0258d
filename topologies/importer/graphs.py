"""Read GraphML or GML, with the liberties that the Topology Zoo's files take."""

import re
import warnings
from pathlib import Path

import networkx as nx

from topologies import limits
from topologies.errors import ScenarioError, brief
from topologies.files import decode, read_bytes


def read_graph(path: Path) -> nx.MultiGraph:
    """The content tells the format. Opposite edges of a directed graph are one link."""
    data = read_bytes(path, limits.GRAPH_BYTES)
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']((?:iso|windows|latin)[\w-]+)", data, re.I)
    try:
        text = decode(data, path, declared[1].decode() if declared else "utf-8").lstrip()
    except LookupError:
        raise ScenarioError("its encoding is unknown; save it as UTF-8", where=str(path)) from None
    if text.startswith("<"):
        kind, parse = "GraphML", _graphml
    elif re.search(r"\bgraph\s*\[", text):
        kind, parse = "GML", _gml
    else:
        problem = "is neither GraphML nor GML; export the graph in one of the two"
        raise ScenarioError(problem, where=str(path))
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = parse(text)
    except Exception as error:  # networkx lets many kinds through on damaged files
        problem = f"is not valid {kind} ({brief(str(error), 160)}); export it again"
        raise ScenarioError(problem, where=str(path)) from None
    return graph.to_undirected() if graph.is_directed() else graph


def _graphml(text: str) -> nx.MultiGraph:
    if "<!ENTITY" in text:
        raise ValueError("it defines XML entities, which a graph does not need")
    # networkx would let parallel edges with the same `key` overwrite each other.
    text = re.sub(r"""attr\.name=(["'])key\1""", 'attr.name="edge_key"', text)
    return nx.parse_graphml(text, force_multigraph=True)


def _gml(text: str) -> nx.MultiGraph:
    # The Zoo repeats labels, and has parallel edges without saying `multigraph 1`.
    text = re.sub(r"\bmultigraph\s+[01]\b", "", text)
    text = re.sub(r"\bkey(\s+\d)", r"edge_key\1", text)
    text = re.sub(r"\bgraph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
    return nx.parse_gml([line for line in text.split("\n") if line.strip()], label=None)
