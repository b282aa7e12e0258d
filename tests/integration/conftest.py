import pytest
from scapy.utils import rdpcap

from topologies import Scenario


@pytest.fixture
def path():
    """Builds a - r - z, with keys for the link out of the router and for the link into it."""

    def build(flows=(), core=None, edge=None, duration="3s", **keys):
        links = [
            {"name": "edge", "from": "a", "to": "r", **(edge or {})},
            {"name": "core", "from": "r", "to": "z", **(core or {})},
        ]
        groups = [{"name": f"g{i}", "from": "a", "to": "z", **flow} for i, flow in enumerate(flows)]
        keys = {"packet_size": "1000B", "duration": duration, **keys}
        return Scenario.model_validate({"links": links, "flows": groups, **keys})

    return build


@pytest.fixture
def captured():
    def read(result, link, layer):
        return [p for p in rdpcap(str(result.path / "captures" / f"{link}.pcap")) if layer in p]

    return read
