"""Which format is written, and which are read. They import every model, so they wait until used."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Formats:
    """`release` is the version of survform, which each file records."""

    release: str

    def write(self, results: Any) -> bytes:
        from survform.storage import format2

        return format2.write(results, self.release)

    def read(self, version: int, contents: bytes) -> Any:
        from survform.storage import format1, format2

        return {1: format1.read, 2: format2.read}[version](contents)
