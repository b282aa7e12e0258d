"""The `fluidbed` fixture, for other projects' integration tests. It loads nothing until used."""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from testbed.results import Result
    from testbed.run.shell import LiveNetwork
    from topologies import Scenario


class Testbed:
    __test__ = False

    def __init__(self, folder: Path, exits: ExitStack) -> None:
        self._folder, self._exits = folder, exits
        self._runs = 0

    def run(
        self,
        scenario: "Scenario | str | Path",
        overrides: Mapping[str, Any] | None = None,
        *,
        attempts: int = 6,
        report: bool = False,
    ) -> "Result":
        """Run on real packets and return a complete, valid result, or fail the test.

        A run is repeated only when its own verdict says that the machine did not keep up.
        Expectations are left to the test: `assert result.passed`.
        """
        from testbed.run import run

        __tracebackhide__ = True
        problems = ["no run was attempted"]
        for attempt in range(attempts):
            time.sleep(min(attempt**2, 15))  # a host's busy spells last a while
            self._runs += 1
            folder = self._folder / f"run-{self._runs}"
            result = run(_loaded(scenario, overrides), folder, report=report)
            if result.run.get("signal"):
                raise KeyboardInterrupt
            if result.status == "complete" and result.valid:
                return result
            problems = [f"{folder} is {result.status} and not valid:", *result.problems]
            if result.status != "complete":
                break
        pytest.fail(" ".join(problems))

    def network(
        self, scenario: "Scenario | str | Path", overrides: Mapping[str, Any] | None = None
    ) -> "LiveNetwork":
        """The scenario's network without its flows, until the test ends."""
        from testbed.run.shell import network

        return self._exits.enter_context(network(_loaded(scenario, overrides)))


def _loaded(scenario: "Scenario | str | Path", overrides: Mapping[str, Any] | None) -> "Scenario":
    from topologies import load

    if isinstance(scenario, str | Path):
        return load(scenario, overrides)
    if overrides:
        raise ValueError("overrides apply to scenario files; change the Scenario itself")
    return scenario


@pytest.fixture
def fluidbed(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Testbed]:
    """Runs scenarios on real packets, or builds their networks for the test's own programs."""
    with ExitStack() as exits:
        yield Testbed(tmp_path_factory.mktemp("fluidbed"), exits)
