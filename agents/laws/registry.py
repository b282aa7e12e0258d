"""Finds a law by the name that a scenario gives: built in, in a file, or from a plug-in."""

import difflib
import hashlib
import re
import sys
import traceback
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from agents.laws.avq import Avq
from agents.laws.base import AqmLaw, CapacityLaw, Command, Law, Qdisc, SourceLaw, Trace
from agents.laws.cbr import Cbr
from agents.laws.dba import Dba, DiscreteDba
from agents.laws.dual import Dual
from agents.laws.per_flow_backlog import PerFlowBacklog
from agents.laws.pi import Pi
from agents.laws.plug_and_play import PlugAndPlay
from agents.laws.power import Power
from agents.laws.primal import Primal
from agents.laws.primal_dual import PrimalDual
from agents.laws.queueing_delay import QueueingDelay
from agents.laws.red import Red
from agents.laws.rem import Rem
from agents.laws.step import Step
from agents.laws.tcp import KernelTcp
from agents.laws.tcp_like import TcpLike
from agents.laws.virtual_delay import VirtualDelay

ENTRY_POINTS = "fluidbed.laws"
BUILT_IN: tuple[type[Law], ...] = (
    *(PrimalDual, QueueingDelay, Dual, Primal, TcpLike, PlugAndPlay, Cbr, KernelTcp, Command),
    *(VirtualDelay, Power, PerFlowBacklog, Red, Pi, Rem, Avq, Step, Qdisc),
    *(Dba, DiscreteDba, Trace),
)
_KINDS = {SourceLaw: "source", AqmLaw: "aqm", CapacityLaw: "capacity"}

L = TypeVar("L", bound=Law)


def available(kind: type[L]) -> dict[str, type[L]]:
    """The built-in laws of a kind, then those of the plug-ins that load."""
    laws = {law.name: law for law in BUILT_IN if issubclass(law, kind)}
    for point in entry_points(group=ENTRY_POINTS):
        try:
            law = point.load()
        except Exception:  # `find` gives the cause to whoever asks for this one
            continue
        if isinstance(law, type) and issubclass(law, kind):
            laws.setdefault(point.name, law)
    return laws


def find(kind: type[L], name: str, folder: Path | None = None) -> type[L]:
    """The law of this name, or a LookupError that says what to write instead."""
    file, colon, attribute = name.strip().rpartition(":")
    if colon:
        law = _from_file((folder or Path()) / file.strip(), attribute.strip())
    elif attribute.endswith(".py"):
        raise LookupError(f'name the class too, as in "{attribute}:MyLaw"')
    else:
        law = _by_name(kind, name)
    if isinstance(law, type) and issubclass(law, kind):
        return law
    for other, key in _KINDS.items():
        if isinstance(law, type) and issubclass(law, other):
            raise LookupError(f'"{name}" is a law for `{key}`, not for `{_KINDS.get(kind)}`')
    raise LookupError(f'"{name}" is not a law; make it a subclass of agents.laws.{kind.__name__}')


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]+", "-", name.strip().casefold())


def _by_name(kind: type[Law], name: str) -> object:
    wanted = _plain(name)
    for law in BUILT_IN:
        if law.name == wanted:
            return law
    for point in entry_points(group=ENTRY_POINTS):
        if _plain(point.name) == wanted:
            try:
                return point.load()
            except Exception as error:
                raise LookupError(
                    f'the plug-in "{point.name}" ({point.value}) does not load: {error!r}'
                ) from error
    names = sorted(available(kind))
    close = difflib.get_close_matches(wanted, names, n=1)
    guess = f'did you mean "{close[0]}"? ' if close else ""
    raise LookupError(
        f'unknown law "{name}"; {guess}'
        f'{"Choose" if close else "choose"} from {", ".join(names)}, or give "file.py:Class"'
    )


def _from_file(path: Path, attribute: str) -> object:
    module = _load(path)
    if hasattr(module, attribute):
        return getattr(module, attribute)
    own = [
        name
        for name, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Law)
        if value.__module__ == module.__name__
    ]
    raise LookupError(f'{path} has no class "{attribute}"; it defines {", ".join(own) or "no law"}')


def _load(path: Path) -> ModuleType:
    import cloudpickle

    try:
        source = path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise LookupError(f"cannot read {path}: {reason}; paths start at the scenario") from error
    # Named by place and content, so that an edited file is read again and an unchanged one is not.
    name = "fluidbed_law_" + hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]
    if name in sys.modules:
        return sys.modules[name]
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        place = f"{path}{lines[-1] if lines else ''}"
        raise LookupError(f"{place}: {type(error).__name__}: {error}") from error
    cloudpickle.register_pickle_by_value(module)  # agents and workers do not have the file
    return module
