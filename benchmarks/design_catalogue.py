"""Design fkpde's own schemes, the FK(order;stages), and write their coefficients.

    python benchmarks/design_catalogue.py [OUTPUT.json]

It takes a few minutes. The searches are seeded, but another BLAS can lead them to other digits,
and a catalogued name keeps its coefficients. So the schemes that OUTPUT already holds are left
alone: give a new file to make them all again, or add a line below to make a new one.
"""

import json
import re
import sys
from pathlib import Path
from typing import Any

from fkpde.butcher import Tableau, design, error_norm

CATALOGUE = Path(__file__).parents[1] / "fkpde" / "butcher" / "data" / "designed.json"

# Order, stages, embedded order, strictly ordered. Stages are few, because more of them lower the
# principal error but seldom the work. FK(6;9) and FK(8;15) spend more, to be strictly ordered and
# to have an estimate only one order down.
REQUESTS = [
    (4, 5, 3, True),
    (5, 6, 4, True),
    (6, 7, 4, False),
    (6, 9, 5, True),
    (7, 10, 5, True),
    (8, 12, 6, False),
    (8, 15, 7, True),
]
STARTS = 24


def entry(tableau: Tableau) -> dict[str, Any]:
    return {
        "name": tableau.name,
        "source": "fkpde",
        "a": [row[:i].tolist() for i, row in enumerate(tableau.a)],
        "b": tableau.b.tolist(),
        "c": tableau.c.tolist(),
        "embedded": tableau.embedded.tolist(),
    }


def as_json(entries: list[dict[str, Any]]) -> str:
    """JSON with each row of numbers on one line."""
    text = json.dumps(entries, indent=1)
    return re.sub(r"\[[^\[\]{}]*\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"


def main(output: Path) -> None:
    entries = json.loads(output.read_text()) if output.exists() else []
    for order, stages, embedded, strict in REQUESTS:
        name = f"FK({order};{stages})"
        if all(known["name"] != name for known in entries):
            found = design(
                order, stages, embedded=embedded, strict=strict, starts=STARTS, name=name
            )
            print(f"{name}: principal error {error_norm(found):.2e}", flush=True)
            entries.append(entry(found))
            output.write_text(as_json(entries))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else CATALOGUE)
