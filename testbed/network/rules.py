"""Packet-filter rules: which packets the router agent sees, and its mark turned into CE."""

from agents.io.nfqueue import MARK
from testbed.errors import MachineLacks
from testbed.network.system import call
from testbed.network.wiring import Hook


def ruleset(hooks: dict[int, Hook], *, marks: bool, wire: bool, ipv6: bool) -> str:
    """One namespace's rules, given its hooks by queue number."""
    # Past a few, a chain for each ten interfaces keeps the search short.
    chains = {hook.enters[:-1] for hook in hooks.values() if hook.enters and len(hooks) > 16}
    lines = ["*mangle", *(f":{chain} - [0:0]" for chain in chains)]
    lines += [
        f"-A FORWARD -i {chain}+ -j {chain}" for chain in sorted(chains, key=len, reverse=True)
    ]
    for number, hook in hooks.items():
        chain = hook.enters[:-1] if chains and hook.enters else "FORWARD"
        match = f" -i {hook.enters}" * bool(hook.enters) + f" -o {hook.leaves}" * bool(hook.leaves)
        lines.append(f"-A {chain}{match} -j NFQUEUE --queue-num {number}")
    if marks:
        lines.append(f"-A POSTROUTING -m mark --mark {MARK} -j TOS --set-tos 0x03/0x03")
    if wire:  # it forwards, but is no hop
        lines.append("-A PREROUTING -j " + ("HL --hl-inc 1" if ipv6 else "TTL --ttl-inc 1"))
    return "\n".join([*lines, "COMMIT", ""])


def install(rules: str, ipv6: bool) -> None:
    if complaint := call("ip6tables-nft-restore" if ipv6 else "iptables-nft-restore", text=rules):
        raise MachineLacks(
            f"the kernel refused the packet-filter rules ({complaint}); it needs the modules "
            "nf_tables, nft_compat, xt_NFQUEUE, xt_mark, xt_DSCP and xt_HL, which distributions' "
            "kernels have"
        )
