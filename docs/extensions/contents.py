"""Makes the sidebar from the lists of pages in index.md, since GitHub would show a toctree as code."""

import re


def add_toctrees(app, docname, source):
    if docname != "index":
        return
    for caption, items in re.findall(r"^### (.+)\n\n((?:.+\n)+)", source[0], re.MULTILINE):
        pages = "\n".join(re.findall(r"\]\((.+?)\.md\)", items))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", add_toctrees)
