"""Users' files: text however it was saved, TOML into a model, and output that is whole or absent."""

import difflib
import os
import re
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

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")
_ENCODINGS = (*_UNICODE, "cp1252", "cp1251", "gb18030", "cp932")
# Bytes go in pairs, so that UTF-16 stays in step.
_NUMBERS = re.compile(rb"(?:[-+\d\s.,;:()]{2})+")
_FOREIGN_WORDS = re.compile(rb"[\x80-\xff]{2,}")


class Table(BaseModel):
    """A table of a user's file: read-only, finite, with no unknown key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


Model = TypeVar("Model", bound=BaseModel)


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that begins with these bytes."""
    import chardet

    # Rows of numbers say nothing of the encoding, and would outweigh the few words above them.
    words = _NUMBERS.sub(b"  ", head.rstrip(b"\0\x1a"))
    found = chardet.detect(_without_repeats(words), include_encodings=_ENCODINGS, compat_names=False)["encoding"]
    return found if found and found != "ascii" else "utf-8"


def _without_repeats(text: bytes) -> bytes:
    """Headings repeat one word for each phase. No prose does that, so it would count against the right encoding."""
    firsts = {each[0]: each.start() for each in reversed(list(_FOREIGN_WORDS.finditer(text)))}
    return _FOREIGN_WORDS.sub(lambda each: each[0] if each.start() == firsts[each[0]] else b" " * len(each[0]), text)


def decode_text(data: bytes, encoding: str | None = None) -> str:
    """Bytes as tidy text, with plain line ends. Without an encoding, that is detected."""
    text = unicodedata.normalize("NFC", data.decode(encoding or detect_encoding(data), errors="replace"))
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {os_reason(error)}") from None
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_TEXT_BYTES >> 20} MiB for this kind of file")
    return data


def read_text(path: Path, encoding: str | None = None) -> str:
    """A user's text file, however it was saved."""
    return decode_text(_read_bytes(path), encoding)


def read_utf8(path: Path) -> str:
    """The text exactly as it was written, since a tidied name or path would be another one."""
    remedy = "This kind of file must be UTF-8; save it again in that encoding."
    try:
        text = _read_bytes(path).decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8. {remedy}") from None
    if "\0" in text:
        raise InputError(f"{path}: has zero bytes, as UTF-16 does. {remedy}")
    return text


def read_toml(path: Path, model: type[Model]) -> Model:
    """A TOML file as a model. It raises InputError."""
    text = read_utf8(path)
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        remedy = "Correct that line; text needs quotes."
        if "\xa0" in text:
            remedy += " The file has no-break spaces, which TOML takes only within quotes."
        raise InputError(f"{path}: not valid TOML: {error}. {remedy}") from None
    return validate(document, model, str(path))


def validate(document: object, model: type[Model], origin: str) -> Model:
    """A document as a model. The InputError names the origin and each faulty key."""
    try:
        return model.model_validate(document, context={"folder": Path(origin).parent})
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        # A list whose only entry is faulty is also reported as too short.
        faults = [fault for fault in faults if fault["type"] != "too_short" or not fault["input"]] or faults
        raise InputError("\n".join(f"{origin}: {_explain(fault, model)}" for fault in faults[:10])) from None


def suggest(word: str, known: Sequence[str]) -> str:
    """Advice on a word that is not known: the nearest that is, or else all of them."""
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
    """Raise InputError if the output is one of the inputs."""
    if output.exists() and any(output.samefile(each) for each in inputs if each.exists()):
        raise InputError(f"{output}: is the input; name another file for the output")
