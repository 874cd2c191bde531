"""Microphone arrays, their files, and the directions that they can tell apart."""

from torchsep.geometry.mic_array import MicArray

__all__ = ["MicArray"]
