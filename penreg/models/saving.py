"""A saved result is a zip archive of one JSON document and its arrays."""

import io
import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from penreg.models.plain_data import Encoder, UnsavableError, decode
from penreg.models.results import PenalizedResultsWrapper
from penreg.models.state import FORMAT, results_from, state_of

_DOCUMENT = "penreg.json"


def _write(results: Any, file: IO[bytes]) -> None:
    encoder = Encoder()
    try:
        document = json.dumps({"format": FORMAT, "state": encoder.encode(state_of(results))})
    except UnsavableError as error:
        raise ValueError(f"This result cannot be saved: {error}.") from None
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DOCUMENT, document, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, array, allow_pickle=False)


def save(results: Any, target: Any) -> None:
    if hasattr(target, "write"):
        _write(results, target)
        return
    path = Path(target).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(target)!r}: its folder does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            _write(results, file)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def load(fname: Any) -> PenalizedResultsWrapper:
    """The result that `save` wrote to a path or file.

    A formula is code, so load only files from a source that you trust, as with a pickle.
    """
    source: Any = io.BytesIO(fname) if isinstance(fname, bytes) else fname
    try:
        with zipfile.ZipFile(source if hasattr(source, "read") else Path(source).expanduser()) as archive:
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] > FORMAT:
                raise ValueError(
                    f"The file has format {document['format']}, and this penreg reads up to {FORMAT}; "
                    f"upgrade penreg."
                )
            state = decode(
                document["state"], lambda i: np.load(io.BytesIO(archive.read(f"{i}.npy")), allow_pickle=False)
            )
    except (zipfile.BadZipFile, KeyError, json.JSONDecodeError) as error:
        raise ValueError(
            f"This is not a file written by penreg's save(), or it is damaged ({error}). Open a "
            f"pickle with pickle.load."
        ) from None
    return PenalizedResultsWrapper(results_from(state))


load.__module__ = "penreg"  # a pickle names this function, so it must use the public address


def reduce(results: Any) -> tuple[Any, tuple[bytes]]:
    """A pickle holds the same bytes as a saved file."""
    buffer = io.BytesIO()
    _write(results, buffer)
    return load, (buffer.getvalue(),)
