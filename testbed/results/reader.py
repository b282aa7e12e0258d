"""A result folder, opened. Reading needs nothing outside the folder and runs no code of it."""

from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import TypeAdapter, ValidationError

from testbed.errors import BadInput
from testbed.results.files import FORMAT
from testbed.results.load import damaged, load_json, load_table
from testbed.results.outline import Outline


class Result:
    def __init__(self, path: Path, run: dict[str, Any], outline: Outline) -> None:
        self.path = path
        self.run = run
        self.outline = outline
        self.status: str = run["status"]
        self.valid: bool = run.get("valid") is True
        self.problems: list[str] = list(run.get("problems") or [])

    @cached_property
    def flows(self) -> pd.DataFrame:
        return load_table(self.path, "flows")

    @cached_property
    def links(self) -> pd.DataFrame:
        return load_table(self.path, "links")


def read_result(folder: Path | str) -> Result:
    """Open a result folder, finished or not."""
    path = Path(folder)
    file = path / "run.json"
    if not file.is_file():
        raise BadInput(
            f"{path} is not a result folder: it has no run.json; "
            "name a folder that `fluidbed run` or `fluidbed simulate` wrote"
        )
    run = load_json(file)
    version = run.get("format")
    if not isinstance(version, int) or version < 1 or not isinstance(run.get("status"), str):
        raise damaged(file, "it has no format or no status")
    if version > FORMAT:
        raise BadInput(
            f"{path} is in format {version}, and this fluidbed reads up to format {FORMAT}; "
            "upgrade fluidbed"
        )
    try:
        outline = TypeAdapter(Outline).validate_python(run.get("outline"))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, ("outline", *first["loc"])))
        raise damaged(file, f"{place}: {first['msg']}") from error
    return Result(path, run, outline)
