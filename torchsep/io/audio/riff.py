"""Finds the audio in a WAV file by its bytes, since its header's sizes may be missing, stale or wrapped round."""

import os
import re
import struct
from pathlib import Path
from typing import IO, NamedTuple

TAIL_BYTES = 2**20  # where metadata after the audio is looked for
PADDING_BYTES = 4096
PLACEHOLDER_BYTES = 0x7FFF0000  # recorders and pipes leave a data length from here up
_METADATA = re.compile(rb"LIST|[iI][dD]3 |bext|iXML|axml|cue |smpl|PEAK|_PMX|JUNK|TAG|ID3")


class WavData(NamedTuple):
    start: int
    declared: int
    size: int  # what the file bears out, in bytes
    frame_bytes: int
    is_big_endian: bool


def find_data(path: Path) -> WavData | None:
    """None for anything but RIFF, RIFX and RF64."""
    with path.open("rb") as file:
        head, end = file.read(12), os.fstat(file.fileno()).st_size
        if head[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or head[8:] != b"WAVE":
            return None
        order, frame_bytes, large = ">" if head[:4] == b"RIFX" else "<", 0, None
        while len(chunk := file.read(24)) >= 8:
            start, size = file.tell() - len(chunk) + 8, struct.unpack(f"{order}I", chunk[4:8])[0]
            if chunk[:4] == b"data":
                declared = size if large is None else large
                data = WavData(start, declared, declared, frame_bytes, order == ">")
                return _borne_out(file, data, end, order) if frame_bytes else None
            if chunk[:4] == b"fmt " and len(chunk) == 24:
                frame_bytes = struct.unpack(f"{order}H", chunk[20:22])[0]
            elif chunk[:4] == b"ds64" and len(chunk) == 24:
                large = struct.unpack("<Q", chunk[16:])[0]
            file.seek(start + size + size % 2)
    return None


def embedded_size(path: Path, offset: int) -> int | None:
    """Of the WAV file that begins at `offset` in a Kaldi archive."""
    with path.open("rb") as file:
        file.seek(offset)
        head = file.read(12)
    return 8 + int.from_bytes(head[4:8], "little") if head[:4] == b"RIFF" and head[8:] == b"WAVE" else None


def _borne_out(file: IO[bytes], data: WavData, end: int, order: str) -> WavData:
    for place in range(data.start + data.declared, end + 1, 2**32):  # a size may have wrapped at 4 GiB
        if end - place < data.frame_bytes or _is_metadata(file, place, end, order):
            return data._replace(size=place - data.start)
    tail = file.seek(max(data.start, end - TAIL_BYTES))
    places = [tail + match.start() for match in _METADATA.finditer(file.read())]
    whole = (place for place in places if (place - data.start) % data.frame_bytes < 2)
    size = next((place for place in whole if _is_metadata(file, place, end, order)), end) - data.start
    return data._replace(size=size - size % data.frame_bytes)


def _is_metadata(file: IO[bytes], place: int, end: int, order: str) -> bool:
    """Whether all from `place` on is chunks, tags or a little padding."""
    while place < end:
        file.seek(place)
        if not (head := file.read(PADDING_BYTES + 1)).strip(b"\0"):
            return len(head) <= PADDING_BYTES
        skipped = int(head[0] == 0)  # the byte that follows an odd size
        place, head = place + skipped, head[skipped:]
        if re.match(rb"ID3[\2-\4]\0", head) or (head[:3] == b"TAG" and end - place == 128):
            return True
        if len(head) < 8 or not re.match(rb"[\w ]{4}", head):
            return False
        place += 8 + struct.unpack(f"{order}I", head[4:8])[0]
        if place > end:  # a last chunk may be cut short
            return bool(_METADATA.fullmatch(head[:4])) and place - end < TAIL_BYTES
    return True
