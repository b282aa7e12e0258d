"""mininet_star.py HOSTS MBITS [DELAY]: print the seconds that Mininet takes up and down.

For Debian's Python, which has Mininet. setup_time.py starts it in namespaces of its own.
"""

import os
import sys
import time

from mininet.link import TCLink
from mininet.net import Mininet


def main(hosts: str, rate: str, delay: str | None = None) -> None:
    if os.getpid() != 1:
        sys.exit("Mininet changes the namespaces that it runs in; use benchmarks.setup_time")
    Mininet.inited = True  # or it would raise sysctls that belong to the whole machine

    start = time.perf_counter()
    net = Mininet(controller=None, link=TCLink)
    router = net.addHost("r", ip="10.0.1.1/24")
    router.cmd("sysctl net.ipv4.ip_forward=1")
    for i in range(1, int(hosts) + 1):
        host = net.addHost(f"h{i}", ip=f"10.0.{i}.2/24", defaultRoute=f"via 10.0.{i}.1")
        net.addLink(host, router, bw=float(rate), delay=delay, params2={"ip": f"10.0.{i}.1/24"})
    net.start()
    built = time.perf_counter()

    answer = net["h1"].cmd(f"ping -c 1 -W 2 {host.IP()}")
    if " 1 received" not in answer:
        sys.exit(f"Mininet's network does not carry a ping: {answer}")
    if not all("htb" in node.cmd("tc qdisc show dev", node.intf()) for node in (host, router)):
        sys.exit("Mininet's links are not shaped")

    checked = time.perf_counter()
    net.stop()
    print(built - start, time.perf_counter() - checked)


if __name__ == "__main__":
    main(*sys.argv[1:])
