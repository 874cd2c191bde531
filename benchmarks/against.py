"""The present code against a git revision: time, SDR, and the operations that a GPU would launch."""

import statistics
from collections.abc import Sequence

import torch

from benchmarks import revisions
from benchmarks.measuring import sdr, show
from benchmarks.revisions import Revision
from benchmarks.sets import scenes
from benchmarks.settings import Settings
from torchsep.evaluation.scenes import Scene, find_scenes


def run(settings: Settings) -> None:
    device, repeats, revision, rows = settings.device, settings.repeats, settings.revision, []
    sets = {path.name: list(map(Scene.load, find_scenes([path]))) for path in settings.scenes}
    sets = sets or {"ring": scenes(settings, "ring")}
    first = next(iter(sets))
    with revisions.running(revisions.ROOT) as now, revisions.checkout(revision) as old, revisions.running(old) as then:

        def compare(title: str, chosen: Sequence[Scene], kind: str, preset: str, counts: bool = False) -> None:
            times, scores = _measure((now, then), chosen, max(1, repeats // len(chosen)), kind, preset, counts, device)
            rows.append([f"{title}, {preset}", *times, times[1] / times[0], *scores])

        for preset in ("quality", "fast"):
            for name, chosen in sets.items():
                compare(f"Separator on {name}", chosen, "separate", preset)
            compare(f"Separator counting on {first}", sets[first], "separate", preset, counts=True)
            if any(old.glob("torchsep/pipeline/**/talkers.py")):  # the first release has no search
                compare("its search alone", sets[first], "search", preset, counts=True)
                compare("the search, no array", [one.without_array() for one in sets[first]], "search", preset, True)
            compare("Dereverberator", scenes(settings, "lone_talker"), "dereverb", preset)
        compare(f"StreamingSeparator on {first}", sets[first], "live", "fast")
        show(f"Against {revision}", ["", "seconds", "then", "times quicker", "SDR dB", "then"], rows)
        if torch.backends.cuda.is_built():
            rows = [[p, *now.ask("launches", preset=p), *then.ask("launches", preset=p)] for p in ("quality", "fast")]
            show(
                "Operations on fake CUDA tensors", ["", "all", "without views", "all then", "without views then"], rows
            )


def _measure(
    both: Sequence[Revision], chosen: Sequence[Scene], repeats: int, kind: str, preset: str, counts: bool, device: str
) -> tuple[list[float], list[float]]:
    """Each revision's median time and mean SDR. They take turns, after one call each to warm up."""
    times, scores = ([[] for _ in both] for _ in range(2))
    for turn, scene in enumerate([chosen[0], *chosen * repeats]):
        for revision, own_times, own_scores in zip(both, times, scores, strict=True):
            seconds, output = revision.run(scene, kind, preset, None if counts else len(scene.references), device)
            if turn:
                own_times.append(seconds)
                own_scores.append(sdr(scene, output[:1] if kind == "dereverb" else output, 2 * (kind == "live")))
    return list(map(statistics.median, times)), list(map(statistics.mean, scores))
