"""torchsep demo"""

from pathlib import Path
from typing import Any

from torchsep.cli import options
from torchsep.cli.options import RunOptions
from torchsep.cli.printing import say, say_table
from torchsep.errors import InputError

DIRECTIONS_DEG = [(60.0, 10.0), (200.0, 10.0)]


def demo(
    output: options.Output = Path("demo"),
    preset: options.PresetOption = options.Preset.quality,
    report: options.Report = False,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Separate two synthesised voices in a reverberant room, and measure the gain."""
    import torch

    from torchsep.cli.running import execute
    from torchsep.corpus.job import Settings
    from torchsep.corpus.request import make_job
    from torchsep.evaluation.metrics import pairwise_sdr
    from torchsep.evaluation.synthetic import synthetic_scene
    from torchsep.geometry import MicArray
    from torchsep.io.audio.recording import read_audio
    from torchsep.io.audio.writing import write_wav
    from torchsep.io.outputs.atomic import not_ours, refuse_links, staged_file
    from torchsep.io.outputs.results import read_result

    scene = synthetic_scene(MicArray.circular(8, radius=0.05), DIRECTIONS_DEG)
    # Bad settings are refused before the mixture is written.
    make_job(Settings("separate", preset.value, report=report), scene.array, output, overwrite, device, on_ray=False)
    mixture, results = output / "mixture.wav", output / "mixture"
    earlier = read_result(results)
    # An earlier demo's files are kept and scored again; anything else is in the way.
    refuse_links(output, mixture.name)
    if mixture.exists() and not _holds(mixture, scene.mixture):
        raise not_ours(mixture)
    if not mixture.exists():
        with staged_file(mixture) as temporary:
            write_wav(temporary, scene.mixture, scene.sample_rate)
    say(f"{mixture}: two voices in a room with a T60 of 0.5 s, 8 microphones on a ring of 5 cm radius")
    run = RunOptions(device=device, overwrite=overwrite)
    # The first releases' demo gave the count, and its results are kept only under their own settings.
    asked = None if earlier is None or overwrite else earlier["settings"]["num_sources"]
    execute([mixture], output, run, array=scene.array, num_sources=asked, report=report, preset=preset.value)

    sources = (read_result(results) or {})["sources"]
    tracks = [scene.mixture[0], *(read_audio(results / source["file"])[0][0] for source in sources)]
    sdr = pairwise_sdr(torch.from_numpy(scene.references), torch.stack([torch.from_numpy(track) for track in tracks]))
    rows = [["talker", "true azimuth", "found azimuth", "SDR before", "SDR after", "gain"]]
    for talker, (before, *after) in enumerate(sdr.tolist()):
        angles = scene.azimuth_deg[talker], sources[after.index(max(after))]["azimuth_deg"]
        ratios = before, max(after), max(after) - before
        rows.append([str(talker), *(f"{angle:.1f} deg" for angle in angles), *(f"{ratio:.1f} dB" for ratio in ratios)])
    say("")
    say_table(rows)


def _holds(path: Path, waveform: Any) -> bool:
    """Whether the file has this audio, but for another machine's rounding."""
    from torchsep.io.audio.recording import read_audio

    try:
        stored = read_audio(path)[0]
    except InputError:
        return False
    return stored.shape == waveform.shape and bool(abs(stored - waveform).max() < 1e-3)
