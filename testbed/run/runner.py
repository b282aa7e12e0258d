"""One run, from the caller's side: start the keeper, record what comes, and give the verdict."""

import math
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from agents.laws.base import Command
from agents.records import Completion, FlowSample, Health, LinkSample, SeriesSample
from testbed.errors import FluidbedError, MachineLacks
from testbed.results.writer import ResultWriter
from testbed.run import advice
from testbed.run.evidence import Evidence
from testbed.run.protocol import Balance, Built, Start
from testbed.run.session import Session
from testbed.run.validity import judge
from topologies import as_plan
from topologies.plan import Plan

if TYPE_CHECKING:
    from testbed.results import Result
    from topologies import Scenario


class Progress(NamedTuple):
    time: float
    duration: float
    groups: dict[str, tuple[int, float]]  # active flows, their total bit/s
    links: dict[str, tuple[float, float, float, float]]  # bit/s, capacity, queue, price


class Recorder:
    """Sends each record where it belongs."""

    def __init__(
        self, plan: Plan, writer: ResultWriter, on_progress: Callable[[Progress], None] | None
    ) -> None:
        self._plan, self._writer, self._on_progress = plan, writer, on_progress
        self.evidence = Evidence(plan)
        self._groups: dict[int, FlowSample] = {}
        self._links: dict[str, tuple[float, float, float, float]] = {}

    def take(self, record: Any) -> None:
        match record:
            case FlowSample():
                self._writer.flows(*record)
                self._groups[record.group] = record
            case LinkSample():
                self._writer.link(*record)
                self.evidence.link(record)
                self._links[self._plan.directions[record.direction].name] = record[2:6]
            case SeriesSample():
                self._writer.series(*record)
            case Completion():
                self._writer.completion(*record)
                self.evidence.completed[record.group] += 1
            case Balance():
                self.evidence.balance = record
            case Health():
                self.evidence.health(record)
                if record.agent == "router":
                    self._writer.flush()
                    self._show(record.time)

    def _show(self, time: float) -> None:
        if self._on_progress:
            groups = dict.fromkeys((group.name for group in self._plan.groups), (0, 0.0))
            for index, sample in self._groups.items():
                if sample.time > time - 1.5 * self._plan.sample:
                    rate = math.fsum(sample.rate_bps)
                    groups[self._plan.groups[index].name] = len(sample.flows), rate
            self._on_progress(Progress(time, self._plan.duration, groups, dict(self._links)))


@contextmanager
def _noting_signals() -> Iterator[list[int]]:
    """Turn the signals that ask us to stop into a note, so that no row is left half written."""
    caught: list[int] = []
    mine = {signal.SIGINT, signal.SIGTERM}
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        mine.add(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        mine.clear()
    before = {number: signal.signal(number, lambda got, _: caught.append(got)) for number in mine}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _require_programs(plan: Plan) -> None:
    for group in plan.groups:
        if isinstance(group.law, Command):
            for words in filter(None, (group.law.run, group.law.serve)):
                if not shutil.which(words[0]):
                    raise MachineLacks(
                        f'flows "{group.name}" run {words[0]}, which is not installed or not on '
                        "PATH; install it, or give its full path"
                    )


def _files(plan: Plan, writer: ResultWriter) -> Start:
    groups, ways = enumerate(plan.groups), enumerate(plan.directions)
    logs = {i: writer.log_path(g.name) for i, g in groups if isinstance(g.law, Command)}
    return Start(logs, {i: writer.capture_path(way.name) for i, way in ways if way.capture})


def run(
    scenario: "Scenario | Plan | str | Path",
    output: str | Path | None = None,
    *,
    on_progress: Callable[[Progress], None] | None = None,
    on_warning: Callable[[str], None] | None = None,
    report: bool = True,
) -> "Result":
    """Run a scenario on real packets, and return its result folder, opened.

    A run that breaks, or is stopped by a signal, returns too: see the result's `status`.
    """
    plan = as_plan(scenario)
    _require_programs(plan)
    warn = on_warning or (lambda text: None)
    with Session(plan) as session:
        warnings = advice.warnings(plan)  # while the keeper builds
        built: Built = session.receive()
        warnings += advice.on_speed(plan)
        for warning in warnings:
            warn(warning)
        with _noting_signals() as caught:
            writer = ResultWriter(plan, output)
            recorder = Recorder(plan, writer, on_progress)
            causes = []
            try:
                user = "user namespace" if session.rootless else "root"
                writer.update(backends=built.backends | {"privileges": user}, warnings=warnings)
                session.send(_files(plan, writer))
                while not (caught or recorder.evidence.balance):
                    recorder.take(session.receive(0.1))
            except FluidbedError as error:
                causes.append(str(error))
            finally:
                session.close()
                _close(writer, recorder.evidence, causes, caught)
    if caught and report:
        warn(f"Stopped. The samples are in {writer.path}; Ctrl-C again skips the report.")
    from testbed.report import conclude  # heavy, and not needed until the packets have stopped

    return conclude(plan, writer.path, page=report)


def _close(writer: ResultWriter, evidence: Evidence, causes: list[str], caught: list[int]) -> None:
    # A signal to the whole control group may reach an agent first; that is still no failure.
    stopped = {"signal": caught[0]} if caught and not evidence.balance else {}
    causes = [] if stopped else causes
    status = "failed" if causes else "complete" if evidence.balance else "interrupted"
    problems, notes = judge(evidence)
    problems = causes + problems
    with suppress(FluidbedError):  # the folder still opens, with what it had
        writer.close(status, not problems, problems, notes, evidence=evidence.to_json(), **stopped)
