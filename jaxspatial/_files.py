"""Decoding text as people save it, and writing files atomically."""

import codecs
import os
import re
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxspatial._errors import InputError

PathLike = str | os.PathLike[str]

_ACCESS_LIST = "system.posix_acl_access"
_FORMULA = re.compile(r"'*\s*[=+\-@]")
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def existing_file(path: PathLike) -> Path:
    """The path of a file that is there."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file at {path}. Check the path.")
    return path


def file_path(path: PathLike) -> Path:
    """The absolute path of a file, there or not, in a folder that exists."""
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name.")
    return path


def check_writable(folder: Path) -> None:
    """Refuse a folder in which no file can be made, or which cannot itself be made."""
    try:
        nearest = next(place for place in (folder, *folder.parents) if place.exists())
        tempfile.TemporaryFile(dir=nearest, prefix=".").close()
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose another folder, or change its "
            "permissions."
        ) from None


def writable_path(path: PathLike) -> Path:
    """The absolute path of a file that can be created or replaced."""
    path = file_path(path)
    check_writable(path.parent)
    return path


def _detect_encoding(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    if len(raw) > 1 and (raw[0] == 0) != (raw[1] == 0):
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


def read_start(path: Path, n_bytes: int, encoding: str | None = None) -> str:
    """The text at the start of a file, for a quick look. What cannot be decoded is left out."""
    with path.open("rb") as handle:
        raw = handle.read(n_bytes)
    try:
        text = raw.decode(encoding or _detect_encoding(raw), errors="ignore")
    except LookupError:
        raise InputError(f"{encoding!r} is not a known text encoding.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """A file's text with plain line ends. Unicode is detected; a code page must be named."""
    path = existing_file(path)
    raw = path.read_bytes()
    encoding = encoding or _detect_encoding(raw)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: the text is not {encoding}. Save it as UTF-8, or name its "
            "code page, such as encoding='cp1252'."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: a NUL character. Save the file as plain text.")
    return text


def _copy_access(old: Path, new: Path) -> None:
    """Let the same people use `new` as `old`. If its group cannot be kept, no group may."""
    facts = old.stat()
    mode = stat.S_IMODE(facts.st_mode)
    if hasattr(os, "chown"):
        for owner in (-1, facts.st_uid):  # only root can give a file away
            with suppress(OSError):
                os.chown(new, owner, facts.st_gid)
    if new.stat().st_gid != facts.st_gid:
        mode &= ~stat.S_IRWXG
    elif hasattr(os, "getxattr"):
        with suppress(OSError):  # most files have no access control list
            os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    with suppress(OSError):  # some file systems have no modes
        new.chmod(mode)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield an empty scratch file that replaces `path` only once it is completely written.

    A replacement is private while it is written, and then takes the old file's permissions.
    """
    path = file_path(path)
    scratch = path.with_name(f".{uuid.uuid4().hex}.part")
    scratch.touch(0o600 if path.exists() else 0o666, exist_ok=False)
    try:
        yield scratch
        with scratch.open("rb+") as handle:
            os.fsync(handle.fileno())
        if path.exists():
            _copy_access(path, scratch)
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def as_inert_text(text: str) -> str:
    """Text for a CSV cell, with an apostrophe before what a spreadsheet would take as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def from_inert_text(cell: str) -> str:
    """The reverse of `as_inert_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
