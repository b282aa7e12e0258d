"""Tells the kernel what to do with the packets that it holds."""

import math

import numpy as np

from agents import wire
from agents.io import nfqueue
from agents.io.batch import Ints
from agents.router.packets import ECN, HOP, ID, TIME, Packets, split

LONGEST_KEPT = 1.0  # scenario seconds
MOST_KEPT, MOST_BATCHES = 16_384, 16  # Linux 7 holds only 65,536 packets in a queue
FEW = 48  # verdicts, which cost less than looking for runs among them
MOST_UNCOUNTED = 100  # batches


class Verdicts:
    """The kernel searches a queue from its oldest packet for the one that a verdict names.

    So a packet that is dropped behind a long queue is kept until it has become the oldest.
    """

    def __init__(self, queues: nfqueue.Queues) -> None:
        self._queues = queues
        self.discarded: list[Packets] = []
        self._newest = np.zeros(len(queues.socket_of))  # the latest id that each hop has let go
        # Ids count from 1. Where these two are equal, no packet has been passed over.
        self._answered, self._highest = np.zeros((2, len(queues.socket_of)), np.intp)
        self._uncounted: list[Ints] = []  # verdicts that are not yet in those two

    def let_go(self, packets: Packets) -> None:
        if self.discarded:
            self._newest[packets[HOP].astype(np.intp)] = packets[ID]
            self.drop(packets.item(TIME, -1) - LONGEST_KEPT)
        self._send(packets, packets[ECN] == wire.CE)

    def make_room(self) -> None:
        """Where nothing leaves, as on a link that is down, nothing overtakes the discarded."""
        kept = self.discarded
        if len(kept) > MOST_BATCHES or sum(each.shape[1] for each in kept) > MOST_KEPT:
            self.drop(math.inf)

    def drop(self, before: float) -> None:
        """Drop the discarded packets that have been overtaken, or were due before some time."""
        if not self.discarded:
            return
        kept = np.concatenate(self.discarded, axis=1)
        going = (kept[ID] < self._newest[kept[HOP].astype(np.intp)]) | (kept[TIME] < before)
        count = np.count_nonzero(going)
        if count:
            self._send(kept.compress(going, axis=1), np.full(count, nfqueue.DROP))
        self.discarded[:] = [kept.compress(~going, axis=1)] if count < len(going) else []

    def _send(self, packets: Packets, fates: np.ndarray) -> None:
        queues = self._queues
        rows = np.array([packets[HOP], packets[ID], fates], np.intp)
        for socket, own in split(rows, queues.socket_of[rows[0]]):
            queues.answer(socket, *(self._in_runs(own) if own.shape[1] >= FEW else own))
        self._uncounted.append(rows)
        if len(self._uncounted) > MOST_UNCOUNTED:
            self._count()

    def _count(self) -> None:
        """Many small batches at once, which keeps a step that lets a few packets go short."""
        if self._uncounted:
            hops, ids, _ = np.concatenate(self._uncounted, axis=1)
            np.add.at(self._answered, hops, 1)
            np.maximum.at(self._highest, hops, ids)
            self._uncounted = []

    def _in_runs(self, rows: Ints) -> Ints:
        """One verdict for each run of like ones, if packets leave in the order that they came."""
        hops, ids, fates = rows
        if not self._oldest_first(hops, ids):
            return rows
        last = np.append((hops[1:] != hops[:-1]) | (fates[1:] != fates[:-1]), True)
        fates += nfqueue.UP_TO
        return rows.compress(last, axis=1)

    def _oldest_first(self, hops: Ints, ids: Ints) -> bool:
        self._count()
        for hop, own in split(ids[None], hops):
            first = self._highest[hop] + 1
            if (
                self._answered[hop] + 1 != first
                or (own != np.arange(first, first + own.size)).any()
            ):
                return False
        return True
