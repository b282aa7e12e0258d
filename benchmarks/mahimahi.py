"""mahimahi.py MBITS RTT_MS SECONDS: print the share of a link that four CUBIC flows fill.

kernel_tcp.py starts it in namespaces of its own, since Mahimahi adds interfaces and rules.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

NOBODY = 65534  # Mahimahi refuses root
PACKET, PAYLOAD = 1500, 1448
SCHEDULE = 120  # milliseconds


def main(mbits: int, rtt_ms: int, seconds: int) -> None:
    if os.getpid() != 1:
        sys.exit("Mahimahi changes the namespaces that it runs in; use benchmarks.kernel_tcp")
    Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    subprocess.Popen(["iperf3", "--server"], stdout=subprocess.DEVNULL)
    per_ms = mbits * 1000 / 8 / PACKET
    with tempfile.NamedTemporaryFile("w") as trace:
        count = round(per_ms * SCHEDULE)
        trace.write("".join(f"{1 + i * SCHEDULE // count}\n" for i in range(count)))
        trace.flush()
        os.chmod(trace.name, 0o644)
        queue = ["--uplink-queue=droptail", f"--uplink-queue-args=packets={round(per_ms * rtt_ms)}"]
        client = f"iperf3 -c $MAHIMAHI_BASE -P 4 -C cubic -O {seconds // 2} -t {seconds // 2} -J"
        command = ["mm-delay", str(rtt_ms // 2), "mm-link", trace.name, trace.name, *queue]
        command += ["--", "sh", "-c", client]
        said = subprocess.check_output(command, user=NOBODY, group=NOBODY, cwd="/")
    bits = json.loads(said)["end"]["sum_received"]["bits_per_second"]
    print(bits * PACKET / PAYLOAD / (mbits * 1e6))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
