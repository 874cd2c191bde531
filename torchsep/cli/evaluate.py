"""torchsep evaluate"""

from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from torchsep.cli import options
from torchsep.cli.options import OUTPUT, RECORDING, TALKERS, WORDS, option
from torchsep.cli.printing import say_table, warn
from torchsep.errors import InputError, import_extra


def evaluate(
    scenes: Annotated[
        list[Path], typer.Argument(metavar="INPUT", help="Scene folders, recordings, or folders of either.")
    ],
    preset: options.PresetOption = options.Preset.quality,
    linear: options.Linear = False,
    array: Annotated[
        str | None,
        option(
            RECORDING, "--array ARRAY", "The array of recordings without references; else an array.json beside each."
        ),
    ] = None,
    allow_wide: options.AllowWide = False,
    turns: Annotated[
        str | None, option(TALKERS, "--turns NAME", "Give the turns in this file, which lies in each scene's folder.")
    ] = None,
    outputs: Annotated[
        Path | None, option(OUTPUT, "--outputs DIR", "Score the tracks in DIR/<scene>/ instead of running a preset.")
    ] = None,
    transcripts: Annotated[
        Path | None,
        option(WORDS, "--transcripts FILE", "The true words, as SegLST or STM; sessions are inputs' names."),
    ] = None,
    model: Annotated[
        str | None, option(WORDS, "--model NAME", "Also transcribe with this Whisper model, and score the words.")
    ] = None,
    language: options.Language = None,
    json: Annotated[Path | None, option(OUTPUT, "--json FILE", "Also write the scores to this JSON file.")] = None,
    csv: Annotated[Path | None, option(OUTPUT, "--csv FILE", "Also write the scores to this CSV file.")] = None,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Score a preset, or another system's outputs, on scenes, conversations and real recordings."""
    from rich.console import Console
    from rich.progress import track

    from torchsep.corpus.hardware import choose_device
    from torchsep.corpus.request import make_transcription
    from torchsep.evaluation.cases import OutputFolder, find_cases
    from torchsep.evaluation.scoring import System, as_cells, as_csv, as_json, score_case, with_worst
    from torchsep.evaluation.words import read_segments
    from torchsep.geometry import MicArray
    from torchsep.io.outputs.atomic import refuse_existing, refuse_inputs, staged_file

    for module in ("fast_bss_eval", "pesq", "pystoi"):
        import_extra(module, "metrics")
    files = [(path, render) for path, render in ((json, as_json), (csv, as_csv)) if path is not None]
    if json is not None and csv is not None and json.resolve() == csv.resolve():
        raise InputError(f"--json and --csv both name {json}; give each a file of its own")
    cases, folder = find_cases(scenes, outputs), None if outputs is None else OutputFolder(outputs)
    read = [
        [Path(x) for x in (array, transcripts) if x],
        *(case.files(turns) for case in cases),
        folder.files() if folder else [],
    ]
    refuse_inputs((path for path, _ in files), chain.from_iterable(read))
    for path, _ in files:
        refuse_existing(path, overwrite)
    for flag, value in (("--turns", turns), ("--model", model)):
        if value is not None and outputs is not None:
            raise InputError(f"{flag} is for running a preset, and --outputs scores finished tracks; give one of them")
    if language is not None and model is None:
        raise InputError("--language is the recogniser's; give --model too")
    if array is not None and all(case.recording is None for case in cases):
        raise InputError("--array is for recordings without references; a scene names its own array")
    microphones = None if array is None else MicArray.load(array, allow_wide=allow_wide)
    said = [] if transcripts is None else read_segments(transcripts)
    system = System(preset.value, choose_device(device), linear, microphones, turns, folder, model, language, said)
    if transcripts is not None and not any(map(system.true_words, cases)):
        raise InputError(f"no session in {transcripts} is named like an input, such as {cases[0].name}")
    if model is not None:
        make_transcription("transcribe", model, language)
    console, rows = Console(stderr=True), []
    for case in track(cases, "scoring", console=console, transient=True, disable=not console.is_terminal):
        rows.append(row := score_case(case, system))
        if "error" in row:
            warn(f"error: {'scene' if case.recording is None else 'recording'} {case.name}: {row['error']}")
    if all("error" in row for row in rows):
        raise typer.Exit(1)
    rows = with_worst(rows)
    say_table(as_cells(rows))
    for path, render in files:
        with staged_file(path) as temporary:
            temporary.write_text(render(rows), encoding="utf-8", errors="replace", newline="")
    if any("error" in row for row in rows):
        raise typer.Exit(1)
