"""struct tcp_info, with the offsets of the kernel's include/uapi/linux/tcp.h."""

import math
import random
import struct

from agents.hosts.tcp_info import TcpInfo, parse, parse_all


def test_fields_are_read_from_the_kernels_offsets():
    data = bytearray(280)
    for offset, value in (68, 40_000), (80, 10), (100, 3), (152, 77), (216, 2), (248, 5):
        struct.pack_into("I", data, offset, value)
    struct.pack_into("Q", data, 176, 1 << 40)
    wanted = TcpInfo(rtt_us=40_000, window=10, retransmitted=3, segments_in=77, duplicates=2)
    wanted = wanted._replace(received_ce=5, rwnd_limited_us=1 << 40)
    assert parse(bytes(data)) == wanted
    assert parse_all([bytes(data)]).tolist() == [wanted]


def test_many_are_read_as_each_would_be():
    draw = random.Random(1)
    datas = [draw.randbytes(size) for size in (252, 232, 280)]  # Linux 6.1 gives 232 bytes
    columns = parse_all([*datas, b""])
    for at, wanted in enumerate([*map(parse, datas), TcpInfo()]):
        for name, value in wanted._asdict().items():
            got = columns[name][at]
            assert got == float(value) or (math.isnan(got) and math.isnan(value)), (at, name)
    assert math.isnan(columns["received_ce"][1])
    assert parse_all([])["window"].shape == (0,)
