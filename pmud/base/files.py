"""Users' files: text however it was saved, TOML into a model, and output that is whole or absent."""

import codecs
import difflib
import os
import tomllib
import typing
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from pmud.base.errors import InputError, on_one_line, os_reason

MAX_TEXT_BYTES = 4 * 1024 * 1024

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY_ENCODINGS = ["cp1252", "cp1251", "gb18030", "cp932"]


class Table(BaseModel):
    """A table of a user's file: read-only, finite, with no unknown key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


Model = TypeVar("Model", bound=BaseModel)


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that begins with these bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1:200:2]), ("utf-16-be", head[0:200:2])):
        if high_bytes.count(0) * 2 > len(high_bytes):
            return encoding
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    # A stray byte does not make a file that is otherwise UTF-8 into something else.
    faults = text.count("\ufffd")
    return "utf-8" if 4 * faults <= len(text) - len(text.encode("ascii", "ignore")) else _legacy_encoding(head)


def _legacy_encoding(head: bytes) -> str:
    from charset_normalizer import from_bytes

    high = [byte > 127 for byte in head]
    # Western text has its accents one at a time; other scripts come in runs.
    if sum(map(min, high, high[1:])) * 3 < sum(high):
        return "cp1252"
    best = from_bytes(head, cp_isolation=_LEGACY_ENCODINGS).best()
    return best.encoding if best else "cp1252"


def decode_text(data: bytes) -> str:
    text = unicodedata.normalize("NFC", data.decode(detect_encoding(data), errors="replace"))
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {os_reason(error)}") from None
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_TEXT_BYTES >> 20} MiB for this kind of file")
    return decode_text(data)


def read_toml(path: Path, model: type[Model]) -> Model:
    try:
        document = tomllib.loads(read_text(path).replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}. Correct that line; text needs quotes.") from None
    return validate(document, model, str(path))


def validate(document: object, model: type[Model], origin: str) -> Model:
    try:
        return model.model_validate(document, context={"folder": Path(origin).parent})
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        # A list whose only entry is faulty is also reported as too short.
        faults = [fault for fault in faults if fault["type"] != "too_short" or not fault["input"]] or faults
        raise InputError("\n".join(f"{origin}: {_explain(fault, model)}" for fault in faults[:10])) from None


def suggest(word: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(word, known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def _explain(fault: ErrorDetails, model: type[BaseModel]) -> str:
    place = fault["loc"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if fault["type"] == "extra_forbidden":
        return f"{key}: unknown key; {suggest(str(place[-1]), _keys_at(model, place[:-1]))}"
    if fault["type"] == "missing":
        return f"{key}: missing; add this key"
    if fault["type"] == "value_error":
        reason = fault["msg"].removeprefix("Value error, ")
        return f"{key}: {reason}" if key else reason
    if fault["type"] == "tuple_type" and isinstance(fault["input"], dict):
        return f"{key}: must be a list of tables; write its heading in double brackets"
    reason = fault["msg"].replace("Input", "it").replace("valid tuple", "list").replace("Tuple", "the list")
    return f"{key}: {reason}, not {fault['input']!r:.60}"


def _keys_at(model: type[BaseModel], place: Sequence[int | str]) -> list[str]:
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    names = [part for part in place if isinstance(part, str)]
    if not names:
        return list(fields)
    return [key for inner in _models_in(fields[names[0]].annotation) for key in _keys_at(inner, names[1:])]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)


def as_text_cell(name: str) -> str:
    """A CSV cell that no spreadsheet takes for a formula."""
    name = on_one_line(name)
    if name.lstrip().startswith(("=", "+", "-", "@")):
        name = f"'{name}"
    return '"' + name.replace('"', '""') + '"' if any(mark in name for mark in ',;"') else name


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, whose content becomes `path` only if the block ends well."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file")
    if path.exists() and not path.is_file():
        yield path  # a pipe or a device must not be replaced
        return
    target = path.resolve()
    draft = target.with_name(f".{os.getpid()}.{target.name}")
    try:
        draft.touch()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {os_reason(error)}") from None
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def refuse_to_overwrite(output: Path, *inputs: Path) -> None:
    if output.exists() and any(output.samefile(each) for each in inputs if each.exists()):
        raise InputError(f"{output}: is the input; name another file for the output")
