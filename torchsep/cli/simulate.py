"""torchsep simulate"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from torchsep.cli import options
from torchsep.cli.options import RECORDING, ROOM, SCENES, TALKERS, option
from torchsep.cli.printing import say, warn
from torchsep.errors import InputError, import_extra
from torchsep.limits import MAX_CHANNELS, MAX_SAMPLE_RATE, MIN_SAMPLE_RATE

MEETINGS = "Meetings"
MEETING_PEOPLE, MEETING_S = 4, 120.0
NOT_IN_MEETINGS = {
    "rirs": "measured responses are of talkers who keep still",
    "sway": "give --motion",
    "noise_snr": "--snr sets the level of its noise",
}


class Event(StrEnum):
    rare = "rare"
    moves = "moves"
    swap = "swap"
    turned = "turned"
    behind = "behind"
    shared = "shared"


class Motion(StrEnum):
    still = "still"
    seated = "seated"
    walking = "walking"


def simulate(
    context: typer.Context,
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
    meeting: Annotated[
        bool,
        option(
            MEETINGS,
            "--meeting",
            f"People take turns and move. Unless told: {MEETING_PEOPLE} people, {MEETING_S:g} s, random T60 and SNR. "
            "The options below imply it.",
        ),
    ] = False,
    event: Annotated[
        Event | None,
        option(
            MEETINGS,
            "--event EVENT",
            "rare (one says one thing), moves (seat), swap (seats), turned (the device), behind (another) or shared "
            "(two use one seat).",
        ),
    ] = None,
    motion: Annotated[
        Motion, option(MEETINGS, "--motion MOTION", "still, seated (heads shift and turn) or walking (one person).")
    ] = Motion.seated,
    equalise: Annotated[bool, option(MEETINGS, "--equalise", "Give all voices one long-term spectrum.")] = False,
    sample_rate: Annotated[
        int, option(RECORDING, "--sample-rate HZ", "Hertz.", min=MIN_SAMPLE_RATE, max=MAX_SAMPLE_RATE)
    ] = 16000,
    seed: Annotated[int, option(SCENES, "--seed N", "The same seed gives the same scenes.", min=0)] = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Make scenes for `evaluate` from your own speech."""
    import numpy as np

    from torchsep.evaluation.scenes import SCENE, TRUE_RTTM, Scene, simulated_files
    from torchsep.evaluation.simulation import draw_noise, draw_speech, scattered, simulate_scene
    from torchsep.geometry import MicArray
    from torchsep.io.lists.folders import audio_files
    from torchsep.io.outputs.atomic import refuse_existing, refuse_inputs, replaceable, staged_folder
    from torchsep.pipeline.base import check_asked_sources

    def files_in(path: Path) -> list[Path]:
        found = [file for _, _, files in audio_files(path, output) for file in files] if path.is_dir() else [path]
        if not found:
            raise InputError(f"no audio files in {path}")
        return found

    def is_given(name: str) -> bool:
        return getattr(context.get_parameter_source(name), "name", None) != "DEFAULT"

    meeting = any(map(is_given, ("meeting", "event", "motion", "equalise")))
    if meeting:
        for name in filter(is_given, NOT_IN_MEETINGS):
            raise InputError(f"a meeting takes no --{name.replace('_', '-')}: {NOT_IN_MEETINGS[name]}")
        import_extra("scipy", "rooms")
        from torchsep.evaluation.meeting_scenes import save_meeting, simulate_meeting, speakers

        sources = sources if is_given("sources") else MEETING_PEOPLE
        duration = duration if is_given("duration") else MEETING_S
    known = None if array is None else MicArray.load(array)
    check_asked_sources(sources, known)
    found = [(path, files_in(path)) for path in speech]
    speech_files, response_files = [file for _, files in found for file in files], files_in(rirs) if rirs else []
    noise_files, samples = files_in(noise) if noise else [], round(duration * sample_rate)
    names = [f"scene_{index:04d}" for index in range(scenes)]
    wanted = [SCENE, TRUE_RTTM] if meeting else [SCENE]
    old = {name: replaceable(output / name, simulated_files(output / name).__contains__, wanted) for name in names}
    read = [*speech_files, *response_files, *noise_files, *([Path(array)] if array else [])]
    refuse_inputs((output / name / file for name in names for file in old[name]), read)
    for name in names:
        refuse_existing(output / name, overwrite)

    def draw_clip(random: np.random.Generator) -> tuple[Scene, str]:
        scene = simulate_scene(
            draw_speech(speech_files, sources, samples, sample_rate, random),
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
        return scene, "no array" if known is None else f"azimuths {scene.azimuth_deg}"

    def draw_meeting(random: np.random.Generator) -> tuple[Scene, str]:
        scene = simulate_meeting(
            speakers(found),
            sources,
            known or scattered(microphones, random),
            random,
            seconds=duration,
            sample_rate=sample_rate,
            event=event and event.value,
            motion=motion.value,
            noise=draw_noise(noise_files, samples, sample_rate, random) if noise else None,
            snr_db=snr if is_given("snr") else None,
            t60_s=t60 if is_given("t60") else None,
            equalise=equalise,
            is_array_known=known is not None,
        )
        seconds = scene.mixture.shape[1] / sample_rate
        if seconds < 0.9 * duration:
            warn(f"warning: the speech ran out after {seconds:.1f} s of {duration:g} s, since none is used twice")
        people = ", ".join(notes["voice"] for notes in scene.source_notes)
        return scene, f"{sum(map(len, scene.turns_s))} turns in {seconds:.1f} s, by {people}"

    draw, save = (draw_meeting, save_meeting) if meeting else (draw_clip, Scene.save)
    for index, name in enumerate(names):
        scene, summary = draw(np.random.default_rng([seed, index]))
        with staged_folder(output, name, old[name].__contains__ if overwrite else None, SCENE) as folder:
            save(scene, folder)
        say(f"{output / name}: {summary}")
