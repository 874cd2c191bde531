"""The block-wise engine, for live input, and for tracking talkers twice a second."""

from torchsep.streaming.live import StreamedChunk, StreamingSeparator
from torchsep.streaming.tracking import TrackedSeparation, TrackingSeparator

__all__ = ["StreamedChunk", "StreamingSeparator", "TrackedSeparation", "TrackingSeparator"]
