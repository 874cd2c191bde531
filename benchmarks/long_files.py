"""Time and memory of the whole command on a conversation that is repeated, with its turns given and without."""

import tempfile
from pathlib import Path

import soundfile

from benchmarks import sets
from benchmarks.conversation_scenes import DURATION_S
from benchmarks.measuring import run_command, show
from benchmarks.settings import ARRAY, RATE, Settings
from torchsep.evaluation.scenes import Scene
from torchsep.io.outputs.results import write_rttm


def run(settings: Settings) -> None:
    scene, rows = Scene.load(sets.folders(settings, "conversations")["three_on_eight"]), []
    with tempfile.TemporaryDirectory() as folder:
        audio, turns, array = Path(folder, "long.wav"), Path(folder, "long.rttm"), ("--array", ARRAY)
        for name, minutes, options in (
            ("fast", 12, (*array, "--preset", "fast")),
            ("quality, turns to clips", 12, ("--turns", turns, "--clips", "--audio-format", "flac")),
            ("quality", 60, array),
        ):
            _repeat(scene, minutes, audio, turns)
            r = run_command("separate", audio, *options, "--device", settings.device, "-o", Path(folder, name))
            rows.append([f"{minutes} min, {name}", r.seconds, minutes * DURATION_S / r.seconds, r.peak_mb])
    show("Long files, the whole process", ["", "seconds", "times real time", "peak MB"], rows)


def _repeat(scene: Scene, times: int, audio: Path, turns: Path) -> None:
    with soundfile.SoundFile(audio, "w", RATE, len(scene.mixture)) as file:
        for _ in range(times):
            file.write(scene.mixture.T)
    starts_s = range(0, times * DURATION_S, DURATION_S)
    repeated = ([(at + start, at + end) for at in starts_s for start, end in own] for own in scene.turns_s)
    write_rttm(turns, audio.stem, {f"P{who}": own for who, own in enumerate(repeated)})
