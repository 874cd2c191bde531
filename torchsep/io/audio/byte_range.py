"""Part of a file, as a file of its own."""

import io
from pathlib import Path
from typing import Any


class ByteRange(io.RawIOBase):
    def __init__(self, path: Path, start: int, size: int) -> None:
        self.file, self.start, self.size, self.place = path.open("rb"), start, size, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.place = max(0, offset + (0, self.place, self.size)[whence])
        return self.place

    def readinto(self, buffer: Any) -> int:
        self.file.seek(self.start + self.place)
        read = self.file.readinto(memoryview(buffer)[: max(0, self.size - self.place)])
        self.place += read
        return read

    def close(self) -> None:
        self.file.close()
        super().close()
