"""Requests that pyroute2 can encode but has no call for: a peer's index, size tables, bfifo."""

from typing import Any

from pyroute2 import AsyncIPRoute
from pyroute2.netlink import NLM_F_ACK, NLM_F_CREATE, NLM_F_REQUEST


def attrs(prefix: str, **values: Any) -> list[list[Any]]:
    return [[f"{prefix}_{name.upper()}", value] for name, value in values.items()]


async def create(route: AsyncIPRoute, message: Any, kind: int, **fields: Any) -> None:
    message.update(fields)
    async for _ in await route.nlm_request(message, kind, NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE):
        pass
