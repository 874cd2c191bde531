"""The block-wise engine, for long files, moving talkers and live input."""

from torchsep.streaming.live import StreamedChunk, StreamingSeparator
from torchsep.streaming.tracking import TrackedSeparation, TrackingSeparator

__all__ = ["StreamedChunk", "StreamingSeparator", "TrackedSeparation", "TrackingSeparator"]
