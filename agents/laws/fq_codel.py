"""RFC 8290 (Høiland-Jørgensen, McKenney, Täht, Gettys and Dumazet, 2018)."""

from collections import deque

from agents.laws import Egress, Packet, State, param
from agents.laws.codel import Codel


class FqCodel(Codel):
    """Gives each flow a queue with its own CoDel, serves them in turn, and new ones first.

    The link's `buffer` is the RFC's `limit`. When it is full, the queue with the most bytes
    loses its oldest packet; the kernel's `fq_codel` drops up to 64 of them at once.
    """

    name = "fq-codel"

    flows: int = param(1024, "how many queues the flows are hashed into", ge=1)
    quantum: int = param(1514, "bytes that a queue may send in one turn", ge=64)
    ce_threshold: float | None = param(None, "also mark above this delay", unit="time", ge=0)

    @property
    def no_fluid_model(self) -> str:
        return f"{self.name} has a queue for each flow, and the theory has one for each link"

    def start(self, capacity: float) -> State:
        return State(queues={}, new=deque(), old=deque())

    def enqueue(self, state: State, packet: Packet, link: Egress) -> None:
        number = packet.flow % self.flows
        if (flow := state.queues.get(number)) is None:
            flow = state.queues[number] = super().start(link.capacity)
            flow.listed = False
        flow.queue.add(packet)
        if not flow.listed:
            flow.listed, flow.credit = True, self.quantum
            state.new.append(flow)

    def overflow(self, state: State, packet: Packet, link: Egress) -> None:
        if link.packets:
            longest = max((*state.new, *state.old), key=lambda flow: flow.queue.bytes)
            link.drop(longest.queue.take())

    def dequeue(self, state: State, link: Egress) -> Packet | None:
        while turn := state.new or state.old:
            flow = turn[0]
            if flow.credit <= 0:
                flow.credit += self.quantum
                state.old.append(turn.popleft())
            elif packet := super().dequeue(flow, link):
                flow.credit -= packet.size
                if self.ce_threshold is not None and link.now - packet.arrival > self.ce_threshold:
                    link.mark(packet)
                return packet
            elif turn is state.new:
                state.old.append(turn.popleft())  # or a flow could stay new, and starve the rest
            else:
                turn.popleft().listed = False
        return None
