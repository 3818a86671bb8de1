"""A folder's results in memory, which draw themselves in a notebook."""

import base64
import contextlib
import html
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from roadfuse.experiments.report import answers
from roadfuse.experiments.report.run_data import RunData
from roadfuse.experiments.storage import contents
from roadfuse.experiments.storage.folder import RESULTS, Folder
from roadfuse.experiments.storage.parquet import StoredTable, write_tables
from roadfuse.fusion.errors import InputError, user_path


@dataclass(frozen=True)
class Result:
    """The tables and summary of `docs/outputs.md`, in Arrow. Each table is an attribute, such as `bottlenecks`, and is
    None if this kind of work has none. `tables` has them all by name, and `folder` is where they were written.
    """

    estimate: pa.Table = field(repr=False)
    truth: pa.Table = field(repr=False)
    decisions: pa.Table = field(repr=False)
    sensors: pa.Table = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    tables: dict[str, pa.Table] = field(default=None, repr=False, compare=False)  # type: ignore[arg-type]
    folder: Path | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in ("estimate", "truth", "decisions", "sensors")}
        tables = (self.tables or {}) | {name: table for name, table in given.items() if table is not None}
        object.__setattr__(self, "tables", tables)

    def __getattr__(self, name: str) -> pa.Table:
        if name not in contents.ALL_TABLES:
            raise AttributeError(f"A Result has no {name!r}.")
        return self.tables.get(name)

    def _repr_html_(self) -> str:
        """The answers, the first figure and the first tables."""
        parts = [f"<p>{html.escape(sentence)}</p>" for sentence in answers.sentences(self.summary)]
        if png := self._picture():
            source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
            parts.append(f'<img alt="The report\'s first figure" style="max-width: 100%" src="{source}">')
        for table in answers.first_tables(self.summary):
            lines = "".join([_line("th", table.header), *(_line("td", row) for row in table.rows)])
            parts.append(f"<table><caption>{html.escape(table.title)}</caption>{lines}</table>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _picture(self) -> bytes | None:
        """Drawn from the tables in hand, since the folder may be gone or hold other results by now."""
        from roadfuse.experiments.report import figures

        with tempfile.TemporaryDirectory(prefix="roadfuse-") as scratch, contextlib.suppress(InputError):
            write_tables(Path(scratch), [self.tables])
            return figures.first_picture(RunData(Path(scratch), self.summary))
        return None


def _line(tag: str, cells: Sequence[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"


def load_result(folder: str | Path) -> Result:
    """What any command or function wrote there, by this release or an earlier one."""
    path = user_path(folder)
    summary = contents.read_summary(path)
    needed = {"simulation": contents.RUN_TABLES, "recorded": contents.RUN_TABLES, "each": ("runs",)}
    needed |= {"system": contents.SYSTEM_TABLES, "learned": contents.LEARNED_TABLES}
    written = set(Folder(path, RESULTS, ()).written())
    tables = {
        name: StoredTable(path / f"{name}.parquet").read()
        for name in contents.ALL_TABLES
        if f"{name}.parquet" in written or name in needed.get(summary["kind"], ("results",))
    }
    return result_of(summary, tables, path)


def result_of(summary: dict[str, Any], tables: dict[str, pa.Table], folder: Path | None) -> Result:
    named = {name: tables.get(name) for name in ("estimate", "truth", "decisions", "sensors")}
    return Result(**named, summary=summary, tables=tables, folder=folder)
