"""The command line: parse, call the Python API, print. Commands import what they need."""

import sys
from typing import NoReturn

from testbed.cli import signals


def main() -> NoReturn:
    signals.exit_at_once()  # before any import that takes long enough to be interrupted

    from testbed.cli import output
    from testbed.cli.app import app
    from testbed.errors import FluidbedError
    from topologies.errors import ScenarioError

    output.prepare()
    status: int | str | None = 0
    try:
        app(prog_name="fluidbed")
    except SystemExit as done:
        status = done.code
    except (FluidbedError, ScenarioError) as error:
        output.complain("error", str(error))
        status = error.status
    except OSError as error:
        file = f"{error.filename}: " if error.filename else ""
        output.complain("error", f"{file}{error.strerror or error}")
        status = 1
    output.finish()
    sys.exit(status)
