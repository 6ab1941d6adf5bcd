"""Writing measured tables into the manual, so that no figure is copied by hand."""

import re
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).parent.parent / "docs"


def markdown(table: pd.DataFrame) -> str:
    """For a table of text whose index is its first column."""
    rows = [[str(table.index.name or ""), *map(str, table.columns)], ["---"] * (1 + table.shape[1])]
    rows += [[str(label), *map(str, row)] for label, row in zip(table.index, table.fillna("").to_numpy())]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def publish(page: Path | None, name: str, content: pd.DataFrame | str) -> None:
    """Print the content and, given a page, put it between <!-- name --> and <!-- end -->."""
    text = content if isinstance(content, str) else markdown(content)
    print(f"\n{name}\n\n{text}", flush=True)
    if page is not None:
        marked = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
        old = page.read_text(encoding="utf-8") if page.exists() else ""
        if not marked.search(old):
            old += f"\n<!-- {name} -->\n<!-- end -->\n"
        page.write_text(marked.sub(lambda found: f"{found[1]}{text}\n{found[2]}", old), encoding="utf-8")
