"""One dry track for each talker, with directions, from a multichannel recording.

The public interface is what `__all__` lists here and in `torchsep.nn` and `torchsep.functional`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchsep.errors import InputError, InputWarning

if TYPE_CHECKING:
    from torchsep import functional, nn
    from torchsep.corpus.files import FileResult, process_files
    from torchsep.geometry import MicArray
    from torchsep.pipeline import Dereverberator, Localization, Localizer, Separation, Separator, collate
    from torchsep.streaming import StreamedChunk, StreamingSeparator, TrackedSeparation, TrackingSeparator

__version__ = "0.1.0"
__all__ = [
    "Dereverberator",
    "FileResult",
    "InputError",
    "InputWarning",
    "Localization",
    "Localizer",
    "MicArray",
    "Separation",
    "Separator",
    "StreamedChunk",
    "StreamingSeparator",
    "TrackedSeparation",
    "TrackingSeparator",
    "collate",
    "functional",
    "nn",
    "process_files",
]


def __getattr__(name: str) -> Any:
    # Names load on first use, so that the command's help does not wait for torch.
    if name in ("functional", "nn"):
        return import_module(f"torchsep.{name}")
    if name in ("FileResult", "process_files"):
        return getattr(import_module("torchsep.corpus.files"), name)
    if name in __all__:
        for home in ("geometry", "pipeline", "streaming"):
            module = import_module(f"torchsep.{home}")
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module 'torchsep' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
