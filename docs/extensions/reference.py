"""Writes a page for each public name into generated/, and lists those pages in reference.md."""

import inspect
import pkgutil
import shutil


def sections(config):
    """The dotted paths under each heading of the reference."""
    found = {}
    for module in config.public_modules:
        paths = [f"{module}.{name}" for name in sorted(pkgutil.resolve_name(module).__all__)]
        found[module] = [path for path in paths if not inspect.ismodule(pkgutil.resolve_name(path))]
    first, *others = found.items()
    return dict([first, ("What fits return", config.returned_classes), *others])


def own_members(cls):
    """The public methods and properties that penreg defines, in the class or in its bases."""
    members = {}
    for base in reversed(cls.__mro__):
        for name, member in vars(base).items():
            # scikit-learn plants its set_*_request methods in every subclass.
            is_planted = type(member).__module__.startswith("sklearn.")
            is_ours = base.__module__.startswith("penreg.") and not is_planted
            members[name] = is_ours and hasattr(member, "__get__") and not name.startswith("_")
    return sorted(name for name, is_shown in members.items() if is_shown)


def page(path, is_returned):
    module, _, name = path.rpartition(".")
    target = pkgutil.resolve_name(path)
    title = name if is_returned else path.removeprefix("penreg.")
    lines = [title, "=" * len(title), "", f".. currentmodule:: {module}", ""]
    if not inspect.isclass(target):
        return [*lines, f".. autofunction:: {name}"]
    # Users never call the constructor of a returned class, so its arguments are left out.
    lines.append(f".. autoclass:: {name}{'()' if is_returned else ''}")
    if members := own_members(target):
        lines += [f"   :members: {', '.join(members)}", "   :undoc-members:"]
    return lines


def write_pages(app):
    folder = app.srcdir / "generated"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for paths in sections(app.config).values():
        for path in paths:
            lines = page(path, path in app.config.returned_classes)
            (folder / f"{path}.rst").write_text("\n".join(lines) + "\n", encoding="utf-8")


def list_pages(app, docname, source):
    if docname != "reference":
        return
    for heading, paths in sections(app.config).items():
        lines = ["", f"## {heading}", "", "```{eval-rst}", ".. autosummary::", "   :nosignatures:", ""]
        lines += [f"   ~{path}" for path in paths]
        lines += ["", ".. toctree::", "   :hidden:", "", *(f"   generated/{path}" for path in paths), "```"]
        source[0] += "\n".join(lines) + "\n"


def setup(app):
    app.add_config_value("public_modules", [], "env")
    app.add_config_value("returned_classes", [], "env")
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages)
