"""What lies where in an archive's folder, and what it is called."""

import fcntl
import os
import re
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from pmud.base.errors import InputError, RunError, os_reason
from pmud.base.samples import NS

MARKER = "pmud-archive"
VERSION = 1
STREAMS = "streams"
RECORDS = "records"
POSITIONS = "influx"
HISTORY = "history"
DEVICES = "devices.json"
EVENT_STORE = "events.sqlite"
# What is left of a file from which not everything could be moved into the store.
DAMAGED_SUFFIX = ".damaged"
DAMAGED_STORE = EVENT_STORE + DAMAGED_SUFFIX
# Release 0.1.0 kept events and power quality in these folders, as lines of JSON.
OLD_JOURNAL = "events"
OLD_QUALITY = "quality"
# Withdrawals wait here while their stream's folder cannot be written.
PARKED = "parked"
RECORDED_TIME = "recorded.json"
RATINGS = "ratings.json"
WATCH_LIMITS = "watch.json"
SEGMENT_SUFFIX = ".c37"
# A file like a segment, of frames that wait for their device's configuration.
HELD_SUFFIX = ".held"
# A segment spans at most the first of these. Its timestamps may go back, but by no more than the second.
SEGMENT_S = 600
SLACK_S = 10
_SPARE_NAME = re.compile(r"([0-9a-f]{8})\.configuration")
# A reader looks for the .cfg, so it is written last and deleted first.
RECORD_SUFFIXES = (".cfg", ".dat", ".inf")
DRAFT_SUFFIX = ".draft"
_WRONG_TIME = ".wrong-time"
_SEGMENT_NAME = re.compile(r"(\d{10})_\d{8}T\d{6}Z_(\d+)_([0-9a-f]{8})(?:\.wrong-time)?\.(?:c37|held)")
_WITHDRAWAL_NAME = re.compile(r"(\d{10})_(.*\.c37)\.withdrawn")
_RECORD_NAME = re.compile(r"(\d{6},\d{12},\+0,([^,/\0]+),pmud\d+,,([a-z-]+),(\d+))\.(?:cfg|dat|inf|draft)")
_LINES_NAME = re.compile(r"(\d{10})\.jsonl")
_UNSALVAGED_NAME = re.compile(r"events\.\d+\.unsalvaged")
_VERSION_LINE = re.compile(rb"pmud archive, version (\d+)\n")


class Segment(NamedTuple):
    """A file with a configuration frame and then data frames, as its name describes it."""

    sequence: int
    """Segments and records are numbered together, in the order of their making."""
    first_s: int
    checksum: str
    """Of its configuration."""
    path: Path
    withdrawals: tuple[Path, ...] = ()

    @property
    def has_wrong_time(self) -> bool:
        """Whether pmud found its frames' timestamps to be wrong as they came."""
        return self.path.stem.endswith(_WRONG_TIME)

    def renumbered(self, sequence: int) -> Path:
        """Its path as a segment with that number."""
        return self.path.with_name(f"{sequence:010d}{self.path.stem[10:]}{SEGMENT_SUFFIX}")

    @property
    def spare(self) -> Path:
        """A copy of its configuration, so that its frames can be read even if its first bytes are damaged."""
        return self.path.with_name(f"{self.checksum}.configuration")


class WithdrawalFile(NamedTuple):
    """A file that takes back some of a segment's values. It has a later number than the segment."""

    sequence: int
    path: Path
    segment: Segment


class RecordFile(NamedTuple):
    """One of the files of a disturbance record, as its name describes it."""

    sequence: int
    station: str
    cause: str
    stem: str
    path: Path


def config_checksum(frame: bytes) -> str:
    """The checksum of a configuration frame, without its timestamp."""
    return f"{zlib.crc32(frame[:6] + frame[14:-2]):08x}"


def stream_folder(archive: Path, name: str) -> Path:
    """The folder of a stream or a device."""
    return archive / STREAMS / _folder_name(name)


def _folder_name(name: str) -> str:
    return re.sub(r'[%/\\:*?"<>|\0]|^\.|\.$', lambda each: f"%{ord(each[0]):02X}", name)


def new_segment(
    folder: Path, sequence: int, first_s: int, checksum: str, has_wrong_time: bool = False, suffix: str = SEGMENT_SUFFIX
) -> Segment:
    """The segment that would begin with a frame of this second."""
    moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(first_s))
    ending = _WRONG_TIME + suffix if has_wrong_time else suffix
    return Segment(sequence, first_s, checksum, folder / f"{sequence:010d}_{moment}_{first_s}_{checksum}{ending}")


def withdrawal_name(segment: Segment, sequence: int) -> str:
    """The name of a file that takes back some of this segment's values."""
    return f"{sequence:010d}_{segment.path.name}.withdrawn"


def record_stem(sequence: int, start_ns: int, station: str, idcode: int, cause: str) -> str:
    """The name of a record's files, without their ending.

    As in IEEE C37.232: date, time, zone, station, device and company, and then two fields of our own.
    """
    moment = time.strftime("%y%m%d,%H%M%S", time.gmtime(start_ns // NS)) + f"{start_ns % NS // 1000:06d}"
    name = re.sub(r"[^\w+-]", "_", station)[:32]
    return f"{moment},+0,{name},pmud{idcode},,{cause},{sequence}"


def record_start_ns(stem: str) -> int:
    """The time in a record's name, or 0 if its digits are no time."""
    try:
        moment = datetime.strptime(stem[:19], "%y%m%d,%H%M%S%f").replace(tzinfo=UTC)
    except ValueError:
        return 0
    return round(moment.timestamp() * 10**6) * 1000


def record_path(archive: Path, name: str) -> Path | None:
    """The path of a record's file.

    Only a name that pmud could have given is accepted, so no request can reach another file.
    """
    return archive / RECORDS / name if _RECORD_NAME.fullmatch(name) and name.endswith(RECORD_SUFFIXES) else None


def new_unsalvaged_store(archive: Path) -> Path:
    """A name for a damaged event store whose rows are still to be copied into a new one."""
    return archive / f"events.{time.time_ns()}.unsalvaged"


def unsalvaged_stores(archive: Path) -> list[Path]:
    """The damaged event stores whose rows are still to be copied, oldest first."""
    return [archive / name for name in _file_names(archive) if _UNSALVAGED_NAME.fullmatch(name)]


def lines_files(folder: Path) -> list[tuple[int, Path]]:
    """The files of lines that release 0.1.0 wrote in a folder, each with its sequence number, oldest first."""
    found = ((_LINES_NAME.fullmatch(each.name), each) for each in entries(folder))
    return sorted(
        (int(match[1]), Path(each.path)) for match, each in found if match and each.is_file(follow_symlinks=False)
    )


def entries(folder: Path) -> list[os.DirEntry[str]]:
    """What a folder holds. A folder that is closed to pmud counts as empty, so that it holds up no other."""
    try:
        with os.scandir(folder) as found:
            return list(found)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return []


def streams(archive: Path) -> dict[str, Path]:
    """Each stream's folder, by the stream's name."""
    return _named_folders(archive / STREAMS)


def old_quality_folders(archive: Path) -> dict[str, Path]:
    """The folders in which release 0.1.0 kept power quality, by station."""
    return _named_folders(archive / OLD_QUALITY)


def _named_folders(parent: Path) -> dict[str, Path]:
    found = [each for each in entries(parent) if each.is_dir(follow_symlinks=False)]
    return {unquote(each.name): Path(each.path) for each in sorted(found, key=lambda each: each.name)}


def _segment(folder: Path, name: str) -> Segment | None:
    match = _SEGMENT_NAME.fullmatch(name)
    return Segment(int(match[1]), int(match[2]), match[3], folder / name) if match else None


def _file_names(folder: Path, least_sequence: int = 0) -> list[str]:
    least = f"{least_sequence:010d}"
    return sorted(each.name for each in entries(folder) if each.name >= least and each.is_file(follow_symlinks=False))


def segments(folder: Path, least_sequence: int = 0) -> list[Segment]:
    """A stream's segments, in the order of their making."""
    return [each for each in stream_files(folder, least_sequence) if isinstance(each, Segment)]


def stream_files(folder: Path, least_sequence: int = 0) -> list[Segment | WithdrawalFile]:
    """The segments and the withdrawals, in the order of their making."""
    files: dict[str, Segment | WithdrawalFile] = {}
    for name in _file_names(folder, least_sequence):
        if name.endswith(SEGMENT_SUFFIX) and (segment := _segment(folder, name)):
            files[name] = segment
        elif (match := _WITHDRAWAL_NAME.fullmatch(name)) and (segment := _segment(folder, match[2])):
            path = folder / name
            files[name] = WithdrawalFile(int(match[1]), path, segment._replace(withdrawals=(path,)))
            if isinstance(listed := files.get(match[2]), Segment):
                files[match[2]] = listed._replace(withdrawals=(*listed.withdrawals, path))
    return list(files.values())


def held(folder: Path) -> list[Segment]:
    """A stream's files of frames that wait for a configuration."""
    return [each for name in _file_names(folder) if name.endswith(HELD_SUFFIX) and (each := _segment(folder, name))]


def spares(folder: Path) -> list[Path]:
    """A stream's spare copies of its configuration frames."""
    return [folder / name for name in _file_names(folder) if _SPARE_NAME.fullmatch(name)]


def record_files(archive: Path) -> Iterator[RecordFile]:
    """Every file of every record, in no order."""
    for each in entries(archive / RECORDS):
        if (match := _RECORD_NAME.fullmatch(each.name)) and each.is_file(follow_symlinks=False):
            yield RecordFile(int(match[4]), match[2], match[3], match[1], Path(each.path))


def last_sequence(archive: Path) -> int:
    """The highest number that a file of the archive has."""
    folders = [*streams(archive).values(), *old_quality_folders(archive).values(), archive / OLD_JOURNAL]
    prefixes = (each.name[:10] for folder in folders for each in entries(folder))
    numbers = [int(each) for each in prefixes if len(each) == 10 and each.isascii() and each.isdigit()]
    return max([0, *numbers, *(each.sequence for each in record_files(archive))])


def last_written_ns(archive: Path) -> int:
    """When a frame was last written, by the computer's clock. It is 0 if there is none."""
    times_ns = [0]
    for folder in streams(archive).values():
        with suppress(OSError, ValueError):
            times_ns.append(max(segments(folder)).path.stat().st_mtime_ns)
    return max(times_ns)


def replace_file(path: Path, content: bytes) -> None:
    """A reader finds either the old file or the whole new one."""
    draft = path.with_suffix(DRAFT_SUFFIX)
    try:
        draft.write_bytes(content)
        sync(draft)
        draft.replace(path)
    except OSError:
        draft.unlink(missing_ok=True)
        raise


def sync(path: Path) -> None:
    """Have a file or a folder survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def check(archive: Path) -> None:
    """Refuse what is no archive, or one of a later release."""
    try:
        with (archive / MARKER).open("rb") as file:
            _check_version(archive, file.read(64))
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{archive}: not an archive, for it has no file {MARKER}; name [archive]'s path") from None
    except OSError as error:
        raise InputError(f"{archive}: cannot be read: {os_reason(error)}") from None


def check_readable(folder: Path) -> None:
    """Refuse a stream that is asked for, and would otherwise seem to be empty."""
    if not os.access(folder, os.R_OK | os.X_OK):
        raise InputError(f"{folder}: cannot be read: Permission denied")


def _check_version(archive: Path, text: bytes) -> None:
    if (match := _VERSION_LINE.match(text)) and int(match[1]) > VERSION:
        raise InputError(f"{archive}: its version is {int(match[1])}, and this pmud knows {VERSION}; use a later pmud")


class Claim:
    """A lock on an archive's folder, for one writer. The kernel releases it when the process ends."""

    def __init__(self, archive: Path) -> None:
        archive.mkdir(parents=True, exist_ok=True)
        self._path = archive / MARKER
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            self._take(archive)
        except BaseException:
            self.close()
            raise

    def _take(self, archive: Path) -> None:
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RunError(f"{archive}: another pmud writes in this archive; give each its own folder") from None
        _check_version(archive, text := os.read(self._descriptor, 64))
        if not _VERSION_LINE.match(text):
            os.pwrite(self._descriptor, b"pmud archive, version %d\n" % VERSION, 0)

    def is_held(self) -> bool:
        """False once the folder has been removed, moved or mounted over."""
        try:
            return os.path.samestat(os.fstat(self._descriptor), self._path.stat())
        except OSError:
            return False

    def close(self) -> None:
        os.close(self._descriptor)
