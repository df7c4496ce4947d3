"""The marked blocks of docs/performance.md, which a run rewrites."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

from benchmarks.settings import ROOT

PAGE = ROOT / "docs" / "performance.md"


def rewrite(name: str, text: str, path: Path = PAGE) -> None:
    start, end, page = f"<!-- {name} -->", f"<!-- /{name} -->", path.read_text("utf-8")
    if start not in page or end not in page:
        raise ValueError(f"{path} has no block between {start} and {end}.")
    before, after = page.partition(start)[0], page.partition(end)[2]
    path.write_text(f"{before}{start}\n{text}\n{end}{after}", "utf-8")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{float(f'{value:.3g}'):g}"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def provenance(command: str, packages: Sequence[str]) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.processor() or platform.machine()
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return (
        f"From `{command}` on {processor} with {os.cpu_count()} cores, {platform.system()}, "
        f"Python {platform.python_version()}, {versions}."
    )
