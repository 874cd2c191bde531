"""Bounds past which input is refused at once. They lie above what real equipment produces."""

from torchsep.errors import InputError

MAX_CHANNELS = 128
MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 4_000, 384_000
MAX_ARRAY_FILE_BYTES = 2**20
MAX_WIDTH_M = 2.0
MAX_COUNTED_SOURCES = 8
MAX_ASKED_SOURCES = 16  # or as many as an array has microphones
MAX_SPEAKERS = 100  # in one recording's turns, given or found
RECOGNISER_RATE, DEFAULT_MODEL = 16_000, "openai/whisper-small"


def check_sample_rate(sample_rate: float) -> None:
    if not MIN_SAMPLE_RATE <= sample_rate <= MAX_SAMPLE_RATE:
        raise InputError(f"the sample rate must be {MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE} Hz, not {sample_rate}")
