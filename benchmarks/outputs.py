"""What the manual's examples print and draw: `make outputs` rewrites it.

A `text` block right after a `python` block holds what that example prints. A PNG file that an example
saves goes to docs/figures.
"""

import contextlib
import io
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import matplotlib

from benchmarks.pages import DOCS

EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<shown>.*?)```)?", re.DOTALL)


def masked(output: str) -> str:
    """Without the optimality, which is rounding error and so differs between machines."""
    return re.sub(r"(?<=optimality )\de[-+]\d\d", "...", output)


def outputs(text: str) -> Iterator[tuple[re.Match[str], str]]:
    """Each example of a page whose output is shown, with what it prints now."""
    examples, namespace = list(EXAMPLE.finditer(text)), {}
    while examples and examples[-1]["shown"] is None:  # later ones may need files, or a cluster
        examples.pop()
    for example in examples:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], namespace)
        if example["shown"] is not None:
            yield example, "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())


def rewrite(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    for example, printed in reversed(list(outputs(text))):
        if masked(printed) != masked(example["shown"]):
            text = text[: example.start("shown")] + printed + text[example.end("shown") :]
    page.write_text(text, encoding="utf-8")


def main() -> None:
    matplotlib.use("Agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in (DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))):
            rewrite(page)
        for figure in Path(folder).glob("*.png"):
            shutil.copy(figure, DOCS / "figures")


if __name__ == "__main__":
    main()
