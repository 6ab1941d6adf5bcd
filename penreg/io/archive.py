"""A saved result is a zip archive of one JSON document and its arrays."""

import io
import json
import math
import os
import uuid
import zipfile
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.lib import format as npy

from penreg._typing import Array
from penreg.fitting.data import ModelData
from penreg.io.format1 import upgraded
from penreg.io.format2 import FORMAT, Saved, saved_from, state_of
from penreg.io.plain_data import Encoder, UnsavableError, decode
from penreg.io.saved_objects import RefusedError

File: TypeAlias = str | os.PathLike[str] | IO[bytes]

_DOCUMENT = "penreg.json"
# No file may unpack to more than this, so that a small one cannot fill the memory.
_UNPACKED_ALLOWANCE, _MOST_EXPANSION = 2**25, 100


def _cause(data: ModelData, error: UnsavableError) -> str:
    """Which of the user's objects cannot be saved, and what to do about it."""
    recipe, settings = data.schema.recipe, vars(data.outcome)
    factors = [] if recipe is None else [*recipe.response, *recipe.factors.values()]
    as_text = "Convert the labels to text, with astype(str)"
    suspects = [
        ("the data's index", data.rows.index, f"{as_text}, or save with remove_data=True"),
        ("the penalty", data.penalty, "Define its class in a module, and give it plain attributes"),
        *(
            (f"the model's {x}", settings.get(x), "Use one that statsmodels provides")
            for x in ("family", "M")
        ),
        ("the labels of the response or strata", settings, as_text),
        *((f"the levels of {each.name}", [each.levels, each.dtypes], as_text) for each in factors),
        *(
            (
                f"the formula's {each.name}",
                [each.namespace, [learned.values for learned in each.learned.values()]],
                "Define a function in a module, or compute the term as a column of the data",
            )
            for each in factors
        ),
    ]
    for where, value, remedy in suspects:
        try:
            Encoder().encode(value)
        except UnsavableError as found:
            return f"in {where}, {found}. {remedy}; or use pickle"
    return str(error)


def _write(saved: Saved, file: IO[bytes], attached: list[Any] | None = None) -> None:
    encoder = Encoder(attached)
    try:
        document = json.dumps({"format": FORMAT, "state": encoder.encode(state_of(saved))})
    except UnsavableError as error:
        raise ValueError(f"This result cannot be saved: {_cause(saved.data, error)}.") from None
    with zipfile.ZipFile(file, "w") as archive:
        packing = zipfile.ZIP_DEFLATED if len(document) < _UNPACKED_ALLOWANCE else zipfile.ZIP_STORED
        archive.writestr(_DOCUMENT, document, packing)
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, array, allow_pickle=False)


def save(saved: Saved, target: File) -> None:
    if not isinstance(target, str | os.PathLike):
        _write(saved, target)
        return
    path = Path(target).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(target)!r}: its folder does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            _write(saved, file)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _array(content: bytes) -> Array:
    stream = io.BytesIO(content)
    is_first_version = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(stream)
    if math.prod(shape) * dtype.itemsize > len(content):
        raise ValueError("an array is shorter than its header says")
    return np.load(io.BytesIO(content), allow_pickle=False)


def _read(file: IO[bytes], attached: Sequence[Any]) -> Saved:
    size = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        unpacked = sum(member.file_size for member in members)
        if unpacked > _UNPACKED_ALLOWANCE + _MOST_EXPANSION * size:
            raise ValueError(f"its {size:,} bytes would unpack to {unpacked:,}")
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
            raise ValueError("it is packed by an unknown method")

        def content(name: str) -> bytes:
            with archive.open(name) as member:
                return member.read(archive.getinfo(name).file_size)  # a bare read() unpacks without limit

        document = json.loads(content(_DOCUMENT))
        if document["format"] > FORMAT:
            raise RefusedError(
                f"The file has format {document['format']}, and this penreg reads up to {FORMAT}; "
                f"upgrade penreg."
            )
        state = decode(document["state"], cache(lambda i: _array(content(f"{i:d}.npy"))), attached)
    return saved_from(upgraded(state) if state["format"] == 1 else state)


def read(given: File | bytes | tuple[bytes, list[object]]) -> Saved:
    fname, attached = given if isinstance(given, tuple) else (given, [])  # a pickle passes both
    source = io.BytesIO(fname) if isinstance(fname, bytes) else fname
    with (
        Path(source).expanduser().open("rb")
        if isinstance(source, str | os.PathLike)
        else nullcontext(source) as file
    ):
        try:
            return _read(file, attached)
        except (RefusedError, MemoryError):
            raise
        except Exception as error:  # damage can show as any error of zipfile, zlib, json, NumPy or our own
            raise ValueError(
                f"This is not a file written by penreg's save(), or it is damaged ({error}). Open a "
                f"pickle with pickle.load."
            ) from error


def pickled(saved: Saved) -> bytes | tuple[bytes, list[object]]:
    """A pickle holds the same bytes as a saved file, and beside them whatever a file cannot hold."""
    buffer = io.BytesIO()
    attached: list[Any] = []
    _write(saved, buffer, attached)
    return (buffer.getvalue(), attached) if attached else buffer.getvalue()
