"""What a search chooses, what a solver offers, and the file that keeps the choices."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from benchmarks.workloads import Array, Workload

ROOT = Path(__file__).parents[1]
OUTPUTS = ROOT / "outputs" / "benchmarks"
STORED = Path(__file__).with_name("settings.json")
LEVELS = (1e-3, 1e-6, 1e-10)
#: Seconds that one solve may take. Past it, a solver has not reached the error.
BUDGET = 40.0


@dataclass(frozen=True)
class Method:
    """A way to step in time, on one kind of grid."""

    name: str
    order: int
    stages: int
    adaptive: bool = False  # it takes a tolerance, not a number of steps
    space_order: int = 16  # for guessing how much finer a grid must be; 16 stands for spectral


@dataclass(frozen=True)
class Setting:
    method: str
    cells: int  # across the window, on each axis
    margin: float = 0.0  # on an open axis: by how many digits the cut-off is damped
    steps: int | None = None
    tol: float | None = None

    def width(self, workload: Workload) -> float:
        """How far diffusion carries a share 10^-margin of a disturbance."""
        return math.sqrt(4 * max(workload.diffusion) * workload.time * self.margin * math.log(10))


@dataclass(frozen=True)
class Job:
    """`run` is timed. `read` turns its result into the nodes along an axis and the fields."""

    run: Callable[[], Any]
    read: Callable[[Any], tuple[Array, Array]] = lambda result: result
    compile_seconds: float = 0.0


@dataclass(frozen=True)
class Entry:
    """The outcome of one search."""

    solver: str
    workload: str
    level: float
    setting: Setting | None
    note: str = ""  # why there is no setting, or that the search was cut short

    @property
    def key(self) -> tuple[str, str, float]:
        return self.solver, self.workload, self.level


def load(path: Path = STORED) -> dict[tuple[str, str, float], Entry]:
    rows = json.loads(path.read_text()) if path.exists() else []
    entries = [Entry(**{**r, "setting": r["setting"] and Setting(**r["setting"])}) for r in rows]
    return {entry.key: entry for entry in entries}


def store(entry: Entry, path: Path = STORED) -> None:
    entries = {**load(path), entry.key: entry}
    lines = [json.dumps(asdict(entries[key])) for key in sorted(entries)]
    path.write_text("[\n" + ",\n".join(lines) + "\n]\n")
