"""Word error rate with pocketsphinx, on two-talker scenes made from LibriSpeech's test-other."""

import csv
import multiprocessing
from concurrent.futures import Future, ProcessPoolExecutor
from functools import cache

import numpy as np
import torch
from pocketsphinx import Decoder

from benchmarks import peers
from benchmarks.material import ARRAY, DATA, RATE
from benchmarks.measuring import show
from torchsep import MicArray, Separator
from torchsep.evaluation.metrics import pairwise_sdr
from torchsep.evaluation.scenes import Scene, fit_length
from torchsep.evaluation.simulation import simulate_scene
from torchsep.io.recording import read_audio


def run(device: str, repeats: int) -> None:
    if DATA is None:
        print("\nRecognition needs real speech with transcripts: set TORCHSEP_DATA.")
        return
    random, words = np.random.default_rng(0), 0
    errors: dict[str, list[Future[int]]] = {}
    with ProcessPoolExecutor(torch.get_num_threads(), multiprocessing.get_context("spawn")) as pool:
        for pair in utterance_pairs():
            speech = [read_audio(DATA / "speech" / entry["file"])[0][0] for entry in pair]
            padded = np.stack([fit_length(dry, max(map(len, speech)) + RATE // 4) for dry in speech])
            scene = simulate_scene(padded, MicArray.load(ARRAY), RATE, random, t60_s=0.5)
            words += sum(len(entry["transcript"].split()) for entry in pair)
            for system, tracks in system_outputs(scene, device).items():
                best = pairwise_sdr(torch.from_numpy(scene.references), tracks).argmax(1)
                for entry, dry, track in zip(pair, speech, tracks[best].numpy(), strict=True):
                    # Each track is cut to its own utterance, as a segmenter would cut it.
                    errors.setdefault(system, []).append(
                        pool.submit(word_errors, track[: len(dry) + RATE // 8], entry["transcript"])
                    )
        rows = [[system, 100 * sum(count.result() for count in counts) / words] for system, counts in errors.items()]
    show(f"Recognition, {len(errors['mixture']) // 2} scenes, {words} words", ["", "word error rate, %"], rows)


def utterance_pairs() -> list[tuple[dict[str, str], dict[str, str]]]:
    """Utterances of two different speakers and like length."""
    with (DATA / "speech/index.tsv").open(newline="") as file:
        entries = [entry for entry in csv.DictReader(file, delimiter="\t") if entry["transcript"]]
    entries.sort(key=lambda entry: -float(entry["seconds"]))
    pairs = []
    while entries:
        first = entries.pop(0)
        if second := next((entry for entry in entries if entry["speaker"] != first["speaker"]), None):
            entries.remove(second)
            pairs.append((first, second))
    return pairs


def system_outputs(scene: Scene, device: str) -> dict[str, torch.Tensor]:
    mixture = torch.from_numpy(scene.mixture)
    outputs = {
        "dry speech": torch.from_numpy(scene.references),
        "mixture": mixture[:1],
        "WPE + AuxIVA": peers.wpe_auxiva(mixture, 2),
    }
    for preset in ("fast", "quality"):
        result = Separator(scene.array, RATE, 2, preset).to(device)(mixture.to(device))
        outputs |= {f"{preset}, linear": result.linear_sources.cpu(), f"{preset}, masked": result.sources.cpu()}
    return outputs


@cache
def decoder() -> Decoder:
    return Decoder(samprate=RATE, loglevel="FATAL")


def word_errors(track: np.ndarray, transcript: str) -> int:
    decoder().reinit_feat()  # or its noise estimate would carry over from the last track
    decoder().start_utt()
    decoder().process_raw((track / np.abs(track).max() * 20000).astype("<i2").tobytes(), full_utt=True)
    decoder().end_utt()
    heard = decoder().hyp().hypstr.split() if decoder().hyp() else []
    distances = list(range(len(heard) + 1))
    for word in transcript.split():
        above, distances = distances, [distances[0] + 1]
        for index, guess in enumerate(heard):
            distances.append(min(above[index] + (word != guess), above[index + 1] + 1, distances[-1] + 1))
    return distances[-1]
