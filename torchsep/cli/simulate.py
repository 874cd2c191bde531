"""torchsep simulate"""

from pathlib import Path
from typing import Annotated

import typer

from torchsep.cli import options
from torchsep.cli.options import RECORDING, ROOM, SCENES, TALKERS, option
from torchsep.cli.printing import say
from torchsep.errors import InputError
from torchsep.limits import MAX_CHANNELS, MAX_SAMPLE_RATE, MIN_SAMPLE_RATE


def simulate(
    speech: Annotated[list[Path], typer.Argument(metavar="SPEECH", help="Dry speech: files, or folders of them.")],
    output: options.Output,
    array: options.OptionalArray = None,
    microphones: Annotated[
        int, option(SCENES, "--microphones N", "With no array: how many to scatter.", min=2, max=MAX_CHANNELS)
    ] = 4,
    scenes: Annotated[int, option(SCENES, "--scenes N", "How many scenes to make.", min=1)] = 1,
    sources: Annotated[int, option(TALKERS, "--sources N", "Talkers in each.")] = 2,
    duration: Annotated[float, option(SCENES, "--duration SECONDS", "Seconds.", min=0.5, max=3600)] = 10.0,
    t60: Annotated[
        float, option(ROOM, "--t60 SECONDS", "The simulated room's reverberation time, s.", min=0.1, max=1.5)
    ] = 0.5,
    snr: Annotated[float, option(ROOM, "--snr DB", "Speech over diffuse noise, dB.", min=-30, max=200)] = 25.0,
    rirs: Annotated[
        Path | None, option(ROOM, "--rirs DIR", "A folder of measured responses, in place of rooms.")
    ] = None,
    noise: Annotated[
        Path | None, option(ROOM, "--noise FILE", "A noise file, or a folder of them, to put in the room.")
    ] = None,
    noise_snr: Annotated[
        float, option(ROOM, "--noise-snr DB", "A talker over that noise, dB.", min=-30, max=200)
    ] = 10.0,
    sway: Annotated[
        float, option(ROOM, "--sway METRES", "How far heads sway to each side, metres.", min=0, max=0.1)
    ] = 0.0,
    sample_rate: Annotated[
        int, option(RECORDING, "--sample-rate HZ", "Hertz.", min=MIN_SAMPLE_RATE, max=MAX_SAMPLE_RATE)
    ] = 16000,
    seed: Annotated[int, option(SCENES, "--seed N", "The same seed gives the same scenes.", min=0)] = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Make scenes for `evaluate` from your own speech."""
    import numpy as np

    from torchsep.evaluation.scenes import SCENE, simulated_files
    from torchsep.evaluation.simulation import draw_noise, draw_speech, simulate_scene
    from torchsep.geometry import MicArray
    from torchsep.io.lists.folders import audio_files
    from torchsep.io.outputs.atomic import refuse_existing, refuse_inputs, replaceable, staged_folder
    from torchsep.pipeline.base import check_asked_sources

    def files_in(path: Path) -> list[Path]:
        found = [file for _, _, files in audio_files(path, output) for file in files] if path.is_dir() else [path]
        if not found:
            raise InputError(f"no audio files in {path}")
        return found

    known = None if array is None else MicArray.load(array)
    check_asked_sources(sources, known)
    speech_files, response_files = [file for path in speech for file in files_in(path)], files_in(rirs) if rirs else []
    noise_files, samples = files_in(noise) if noise else [], round(duration * sample_rate)
    names = [f"scene_{index:04d}" for index in range(scenes)]
    old = {name: replaceable(output / name, simulated_files(output / name).__contains__, [SCENE]) for name in names}
    read = [*speech_files, *response_files, *noise_files, *([Path(array)] if array else [])]
    refuse_inputs((output / name / file for name in names for file in old[name]), read)
    for name in names:
        refuse_existing(output / name, overwrite)
    for index, name in enumerate(names):
        random = np.random.default_rng([seed, index])
        dry = draw_speech(speech_files, sources, samples, sample_rate, random)
        scene = simulate_scene(
            dry,
            known,
            sample_rate,
            random,
            t60_s=t60,
            snr_db=snr,
            response_files=response_files,
            noise=draw_noise(noise_files, samples, sample_rate, random) if noise else None,
            noise_snr_db=noise_snr,
            sway_m=sway,
            microphones=microphones,
        )
        with staged_folder(output, name, old[name].__contains__ if overwrite else None, SCENE) as folder:
            scene.save(folder)
        say(f"{output / name}: " + ("no array" if known is None else f"azimuths {scene.azimuth_deg}"))
