"""torchsep evaluate"""

import math
from pathlib import Path
from typing import Annotated

import typer

from torchsep.cli import options
from torchsep.cli.printing import say_table
from torchsep.errors import InputError, import_extra


def evaluate(
    scenes: Annotated[list[Path], typer.Argument(help="Scene folders, or folders of them.")],
    preset: options.PresetOption = options.Preset.quality,
    linear: options.Linear = False,
    outputs: Annotated[
        Path | None, typer.Option(help="Score the tracks in OUTPUTS/<scene>/ instead of running a preset.")
    ] = None,
    json: Annotated[Path | None, typer.Option(help="Also write the scores to this JSON file.")] = None,
    csv: Annotated[Path | None, typer.Option(help="Also write the scores to this CSV file.")] = None,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Score a preset, or another system's outputs, on scenes with known answers."""
    from rich.console import Console
    from rich.progress import track

    from torchsep.corpus.hardware import choose_device
    from torchsep.evaluation import scoring
    from torchsep.evaluation.scenes import Scene, find_scenes
    from torchsep.io.atomic import refuse_existing, staged_file

    for module in ("fast_bss_eval", "pesq", "pystoi"):
        import_extra(module, "metrics")
    files = [(path, render) for path, render in ((json, scoring.as_json), (csv, scoring.as_csv)) if path is not None]
    for path, _ in files:
        refuse_existing(path, overwrite)
    device, console, rows = choose_device(device), Console(stderr=True), []
    folders = [folder.resolve() for folder in find_scenes(scenes)]
    repeated = len({folder.name for folder in folders}) < len(folders)
    for folder in track(folders, "scoring", console=console, transient=True, disable=not console.is_terminal):
        name, scene = f"{folder.parent.name}/{folder.name}" if repeated else folder.name, Scene.load(folder)
        try:
            if outputs is None:
                rows.append({"scene": name} | scoring.score_preset(scene, preset.value, device, linear))
            else:
                rows.append({"scene": name} | scoring.score_outputs(scene, outputs / name))
        except InputError as error:
            raise InputError(f"scene {name}: {error}") from None
    cells = [
        [row["scene"], *("-" if math.isnan(row[column]) else f"{row[column]:.2f}" for column in scoring.COLUMNS)]
        for row in [*rows, scoring.mean_row(rows)]
    ]
    say_table([["scene", *scoring.COLUMNS], *cells])
    for path, render in files:
        with staged_file(path) as temporary:
            temporary.write_text(render(rows), encoding="utf-8", errors="replace", newline="")
