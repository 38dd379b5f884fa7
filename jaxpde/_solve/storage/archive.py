"""One `.npz` file of a JSON header and arrays: written whole or not at all, and read with suspicion."""

import json
import math
import os
import secrets
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

FORMAT, VERSION = "jaxpde solution", 8
_HEADER = "header"
# No header of ours comes near this many bytes.
_LARGEST_HEADER = 2**24
_KINDS = "biuf"


class UnusableError(Exception):
    """The message says why a file cannot be loaded, and does not name it."""


def write(path: Path, header: dict[str, Any], arrays: list[np.ndarray]) -> None:
    """To a new file beside it, which takes its name only once it is on the disk."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or not target.parent.is_dir():
        error = IsADirectoryError if target.is_dir() else FileNotFoundError
        raise error(f"Cannot save to {path}. Name a file in a folder that exists.")
    text = json.dumps({"format": FORMAT, "version": VERSION, **header}, allow_nan=False)
    members: dict[str, Any] = {_HEADER: np.frombuffer(text.encode(), np.uint8)}
    members |= {str(k): array for k, array in enumerate(arrays)}
    draft = target.with_name(f".jaxpde-{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode & 0o777)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(
            error.errno, f"Could not save, and left any old file as it was: {error.strerror}", str(path)
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Nothing is allocated that is larger than the file."""
    with open(path, "rb") as file:
        try:
            return _read(file, os.fstat(file.fileno()).st_size)
        except (zipfile.BadZipFile, EOFError, OSError, ValueError, NotImplementedError, RuntimeError) as error:
            file.seek(0)
            if file.read(2) != b"PK":
                raise UnusableError("it is not a file that `jaxpde.save` wrote.") from None
            raise UnusableError(f"it is truncated or damaged ({error}). Save the solution again.") from None


def _read(file: IO[bytes], size: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with zipfile.ZipFile(file) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if _HEADER not in members:
            raise UnusableError("it is not a file that `jaxpde.save` wrote: it has no header.")
        header = _header(_array(archive, members.pop(_HEADER), _LARGEST_HEADER))
        if (claimed := sum(member.file_size for member in members.values())) > size:
            raise UnusableError(f"it claims to hold {claimed:.3g} bytes, but has {size}. It is damaged, or compressed.")
        return header, {name: _array(archive, member, size) for name, member in members.items()}


def _header(array: np.ndarray) -> dict[str, Any]:
    try:
        header = json.loads(array.tobytes())
    except ValueError:
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT or not isinstance(header.get("version"), int):
        raise UnusableError("it is not a file that `jaxpde.save` wrote: its header is of another kind.")
    if header["version"] > VERSION:
        raise UnusableError(
            f"it is in format {header['version']}, from jaxpde {header.get('jaxpde')}, and this release reads formats "
            f"up to {VERSION}. Upgrade jaxpde."
        )
    return header


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo, most: int) -> np.ndarray:
    with archive.open(member) as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
            stream
        )
        if dtype.kind not in _KINDS:
            raise UnusableError(
                f"it is not a file that `jaxpde.save` wrote: {member.filename} holds more than numbers."
            )
        needed = math.prod(shape) * dtype.itemsize
        if needed > most or needed != member.file_size - stream.tell():
            raise UnusableError(
                f"{member.filename} in it claims the shape {shape}, which is not its size. It is damaged."
            )
        data = stream.read(needed + 1)  # Reaching the end makes `zipfile` check the sum.
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C").astype(dtype.newbyteorder("="))
