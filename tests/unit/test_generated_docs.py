import json
from pathlib import Path

from topologies import model
from topologies.fields import Table
from topologies.metrics import METRICS
from topologies.reference import markdown
from topologies.schema import json_schema

DOCS = Path(__file__).parents[2] / "docs"


def test_the_law_reference_is_current():
    stored = (DOCS / "laws.md").read_text(encoding="utf-8")
    assert stored == markdown(), "run: python -m topologies.reference > docs/laws.md"


def test_the_schema_is_current():
    stored = json.loads((DOCS / "scenario.schema.json").read_text(encoding="utf-8"))
    assert stored == json_schema(), "run: fluidbed schema > docs/scenario.schema.json"


def test_the_scenario_page_names_every_key_and_metric():
    page = (DOCS / "scenarios.md").read_text(encoding="utf-8")
    tables = [t for t in vars(model).values() if isinstance(t, type) and issubclass(t, Table)]
    keys = {field.alias or name for table in tables for name, field in table.model_fields.items()}
    names = keys | METRICS["link"].keys() | METRICS["flows"].keys()
    assert [name for name in sorted(names) if f"`{name}`" not in page] == []
