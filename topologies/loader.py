"""Scenarios from TOML files, by path or by the name of a shipped one."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from topologies import limits
from topologies.errors import ScenarioError, brief, suggest
from topologies.files import read_text
from topologies.origin import Origin
from topologies.overrides import override
from topologies.plan import Plan
from topologies.scenario import Scenario

SHIPPED = Path(__file__).parent / "scenarios"


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"), key=lambda path: path.stem)}


def locate(path_or_name: str | Path) -> Path:
    """The scenario's file. A file of that name comes before a shipped scenario."""
    given = os.fspath(path_or_name)
    if os.path.exists(given) and not os.path.isdir(given):
        return Path(given)
    known = shipped()
    if given in known:
        return known[given]
    if os.path.isdir(given):
        problem = "is a folder; name a scenario file"
    elif os.path.isfile(f"{given}.toml"):
        problem = f'no such file; did you mean "{given}.toml"?'
    elif os.sep in given:
        problem = "no such file"
    else:
        hint = suggest(given.removesuffix(".toml"), known, "shipped scenarios")
        problem = f"no such file or shipped scenario; {hint}"
    raise ScenarioError(problem, where=given or '""')


def load(path_or_name: str | Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario. `overrides` are as for `--set`: {"links.core.rate": "5Mbit"}."""
    scenario = read(path_or_name, overrides)
    scenario.plan()
    return scenario


def read(path_or_name: str | Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """As `load`, but leave the checks of the whole to `plan`."""
    path = locate(path_or_name)
    text = read_text(path, limits.SCENARIO_BYTES)
    origin = Origin(path.stem, os.fspath(path_or_name), path.absolute().parent, text)
    data = _parse(text, origin.file)
    for key, value in (overrides or {}).items():
        try:
            origin.overrides.update(dict.fromkeys(override(data, key, value), key))
        except ValueError as error:
            raise ScenarioError(str(error), where=f"{origin.file}: --set {brief(key)}") from None
    with origin.blamed():
        scenario = Scenario(**data)
    scenario._origin = origin
    return scenario


def as_plan(scenario: Scenario | Plan | str | Path) -> Plan:
    if isinstance(scenario, Plan):
        return scenario
    return (scenario if isinstance(scenario, Scenario) else read(scenario)).plan()


def _parse(text: str, file: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ScenarioError("its brackets nest too deeply", where=file) from None
    except ValueError as error:
        reason, _, position = str(error).partition(" (at ")
    lines = text.rstrip().split("\n")
    found = re.match(r"line (\d+)", position)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip(" \t")[:300]  # the patterns below are slow on long lines
    problem = f"not valid TOML ({reason[:1].lower()}{reason[1:]}); {_syntax_fix(line, reason)}"
    raise ScenarioError(problem, where=f"{file}, line {number}")


def _syntax_fix(line: str, reason: str) -> str:
    if re.search("[“”‘’„]", line):
        return 'replace the curly quotes with straight ones (")'
    if odd := re.search("[\xa0\u2000-\u200b\u202f\u3000\ufeff]", line):
        return f"replace the invisible character U+{ord(odd[0]):04X} with a plain space"
    if "overwrite" in reason or "twice" in reason or "Duplicate" in reason:
        return "a key is given twice, or a [[heading]] is missing above it"
    if "\\" in line:
        return "write paths with / in place of \\"
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return "write true and false in lower case"
    if re.search(r"=\s*\d+,\d", line):
        return "write decimals with a point, and thousands with no separator"
    if bare := re.search(r"(\w+)\s*=\s*(?!true|false)([\d.]*\s?[^\W\deE_][^,}#\"]*|[\d.]+%)", line):
        return f'put the value in quotes: {bare[1]} = "{brief(bare[2].strip())}"'
    if line.count("{") > line.count("}"):
        return "a { table } must close on the line where it opens"
    return f"look at: {brief(line)}"
