"""The recogniser: Whisper (Radford and others, 2022), through `transformers`."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.errors import InputError, describe, import_extra
from torchsep.limits import RECOGNISER_RATE

TOKENS_PER_S, LEAST_TOKENS, MOST_TOKENS = 16, 16, 440  # the first stops a model that repeats itself
PRIOR_WEIGHT = 2.0  # of the batch's language, against a clip's own evidence


@dataclass(frozen=True)
class Whisper:
    model: str  # a name on the Hugging Face Hub, or a folder
    language: str | None = None  # a code; if None, it is detected
    device: str = "cpu"

    def check(self) -> None:
        """Fetches the model, so that no work is done for one that cannot be had."""
        known = _languages(_load(self.model)[1])
        if self.language is not None and self.language not in (known or ["en"]):
            choices = ", ".join(sorted(known or ["en"]))
            raise InputError(f"{self.model} knows no language {self.language!r}: choose from {choices}")

    @torch.inference_mode()
    def __call__(self, clips: Sequence[np.ndarray]) -> list[str]:
        processor, model = _load(self.model)
        model.to(self.device)
        spectra = processor.feature_extractor(list(clips), sampling_rate=RECOGNISER_RATE, return_tensors="pt")
        encoded = model.get_encoder()(spectra.input_features.to(self.device))
        lengths_s = torch.tensor([len(clip) / RECOGNISER_RATE for clip in clips], device=self.device)
        most_tokens = min(MOST_TOKENS, LEAST_TOKENS + round(TOKENS_PER_S * float(lengths_s.max())))
        task = {}
        if _languages(model):  # one that knows only English takes neither
            task = {"task": "transcribe", "language": self.language or _detected(model, encoded, lengths_s)}
        with _quietly():
            tokens = model.generate(encoder_outputs=encoded, max_new_tokens=most_tokens, do_sample=False, **task)
            return processor.batch_decode(tokens, skip_special_tokens=True)


@contextmanager
def _quietly() -> Iterator[None]:
    """The library has remarks on each call's settings, which a user can do nothing about."""
    logger = logging.getLogger("transformers")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _detected(model: Any, encoded: Any, lengths_s: Tensor) -> list[str]:
    """Each clip's language. A short one says little by itself, so what the others are in counts too."""
    codes, tokens = zip(*_languages(model).items(), strict=True)
    start = torch.full((len(lengths_s), 1), model.generation_config.decoder_start_token_id, device=lengths_s.device)
    own = model(encoder_outputs=encoded, decoder_input_ids=start).logits[:, 0, list(tokens)].log_softmax(-1)
    return [codes[best] for best in (own + PRIOR_WEIGHT * (lengths_s @ own.exp()).log()).argmax(-1).tolist()]


def _languages(model: Any) -> dict[str, int]:
    """The token of each code."""
    return {name[2:-2]: token for name, token in getattr(model.generation_config, "lang_to_id", {}).items()}


@lru_cache(1)
def _load(name: str) -> tuple[Any, Any]:
    transformers = import_extra("transformers", "transcribe")
    try:
        config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
        if config.model_type != "whisper":
            raise InputError(f"it is a model of the kind {config.model_type!r}")
        options = {"trust_remote_code": False, "weights_only": True, "dtype": torch.float32}
        model = transformers.WhisperForConditionalGeneration.from_pretrained(name, **options)
        return transformers.WhisperProcessor.from_pretrained(name, trust_remote_code=False), model
    except Exception as error:  # the hub, the network and the files each have their own kinds
        raise InputError(
            f"cannot load the Whisper model {name} ({describe(error)}); --model takes a name on the Hugging Face Hub, "
            "which needs the network the first time, or a folder"
        ) from None
