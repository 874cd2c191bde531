"""Waveform in, result out: the blocks of `torchsep.nn` put together."""

from torchsep.pipeline.batches import collate
from torchsep.pipeline.dereverberator import Dereverberator
from torchsep.pipeline.localizer import Localization, Localizer
from torchsep.pipeline.separator import Separation, Separator

__all__ = ["Dereverberator", "Localization", "Localizer", "Separation", "Separator", "collate"]
