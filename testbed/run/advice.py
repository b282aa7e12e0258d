"""What a user should hear before a run starts."""

from agents.laws.base import Command, Tcp
from topologies.plan import Plan


def warnings(plan: Plan) -> list[str]:
    from testbed import theory

    found = theory.warnings(plan)
    if plan.dilation != 1 and any(isinstance(group.law, Tcp | Command) for group in plan.groups):
        found.append(
            "Kernel TCP and programs follow real time: their timers, CUBIC and BBR do not dilate, "
            "so they will not behave as on the full-speed network."
        )
    return found


def on_speed(plan: Plan) -> list[str]:
    return []
