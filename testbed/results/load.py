"""Reads the files of a result folder, however early their writer stopped."""

import io
import json
from pathlib import Path
from typing import Any

import pandas as pd

from testbed.errors import BadInput
from testbed.results.files import COLUMNS, TEXT_COLUMNS, from_cell


def load_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise damaged(path, error) from error
    if not isinstance(content, dict):
        raise damaged(path, "it holds no JSON object")
    return content


def load_table(folder: Path, table: str) -> pd.DataFrame:
    """A table's whole rows. One that was never written is empty."""
    path = folder / f"{table}.csv"
    columns = COLUMNS[table].split(",")
    names = [column for column in columns if column in TEXT_COLUMNS]
    try:
        data = _whole_rows(path.read_bytes()) if path.exists() else b""
        frame = pd.read_csv(
            io.BytesIO(data or COLUMNS[table].encode()),
            usecols=columns,
            dtype={column: str if column in names else float for column in columns},
            keep_default_na=False,  # a group may be called NA
            na_values={column: [""] for column in columns if column not in names},
        )
        if table in ("flows", "completions"):
            frame["index"] = frame["index"].astype(int)
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise damaged(path, error) from error
    for column in names:
        guarded = {cell: from_cell(cell) for cell in frame[column].unique()}
        if any(cell != name for cell, name in guarded.items()):
            frame[column] = frame[column].map(guarded)
    return frame


def damaged(path: Path, cause: object) -> BadInput:
    return BadInput(f"{path} is damaged ({cause}); restore it from a copy, or run again")


def _whole_rows(data: bytes) -> bytes:
    end = data.rfind(b"\n") + 1
    while data.count(b'"', 0, end) % 2:  # that line break was inside a name
        end = data.rfind(b"\n", 0, end - 1) + 1
    return data[:end]
