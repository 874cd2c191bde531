"""The present code against a git revision: time and SDR."""

import math
import statistics
from collections.abc import Sequence

from benchmarks import revisions
from benchmarks.measuring import ratio, sdr, show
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
            (ours, theirs), scores = _measure((now, then), chosen, repeats, kind, preset, counts, device)
            rows.append([f"{title}, {preset}", *map(statistics.median, (ours, theirs)), ratio(theirs, ours), *scores])

        for preset in ("fast", "quality"):
            for name, chosen in sets.items():
                compare(f"Separator on {name}, count given", chosen, "separate", preset)
                compare(f"Separator on {name}, counting", chosen, "separate", preset, counts=True)
            compare("Dereverberator", scenes(settings, "lone_talker"), "dereverb", preset)
        compare(f"StreamingSeparator on {first}", sets[first][:1], "live", "fast")
    show(f"Against {revision}", ["", "seconds", "then", "times quicker", "SDR dB", "then"], rows)


def _measure(
    both: Sequence[Revision], chosen: Sequence[Scene], repeats: int, kind: str, preset: str, counts: bool, device: str
) -> tuple[list[list[float]], list[float]]:
    """Each revision's times and its mean SDR. They take turns, after a round to warm up."""
    times, scores = ([[] for _ in both] for _ in range(2))
    for turn, scene in enumerate(chosen * (1 + math.ceil(repeats / len(chosen)))):
        for revision, own_times, own_scores in zip(both, times, scores, strict=True):
            seconds, output = revision.run(scene, kind, preset, None if counts else len(scene.references), device)
            if turn >= len(chosen):
                own_times.append(seconds)
                own_scores.append(sdr(scene, output[:1] if kind == "dereverb" else output, 2 * (kind == "live")))
    return times, list(map(statistics.mean, scores))
