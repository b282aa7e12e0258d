"""The wire's packet-filter rules: which links' packets the router agent sees, and mark to CE."""

from agents.io.nfqueue import MARK
from testbed.errors import MachineLacks
from testbed.network.layout import wire_name
from testbed.network.system import call


def ruleset(queued: list[int], ipv6: bool) -> str:
    # A chain for each 16 interfaces keeps the search short in a large network.
    chains = sorted({wire_name(index)[:-1] for index in queued})
    lines = ["*raw", *(f":{chain} - [0:0]" for chain in chains)]
    lines += [f"-A PREROUTING -i {chain}+ -j {chain}" for chain in chains]
    for index in queued:
        name = wire_name(index)
        lines.append(f"-A {name[:-1]} -i {name} -j NFQUEUE --queue-num {index}")
    lines += [
        "COMMIT",
        "*mangle",
        f"-A PREROUTING -m mark --mark {MARK} -j TOS --set-tos 0x03/0x03",
        # The wire forwards, but is no hop.
        "-A PREROUTING -j HL --hl-inc 1" if ipv6 else "-A PREROUTING -j TTL --ttl-inc 1",
        "COMMIT",
    ]
    return "\n".join(lines) + "\n"


def install(queued: list[int], ipv6: bool) -> None:
    tool = "ip6tables-nft-restore" if ipv6 else "iptables-nft-restore"
    if complaint := call(tool, text=ruleset(queued, ipv6)):
        raise MachineLacks(
            f"the kernel refused the packet-filter rules ({complaint}); it needs the modules "
            "nf_tables, nft_compat, xt_NFQUEUE, xt_mark, xt_DSCP and xt_HL, which distributions' "
            "kernels have"
        )
