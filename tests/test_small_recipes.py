"""The recipes of the activity network, the linking score and the residue network, for a few steps."""

import torch

from scripts.training.meetings import __main__ as meetings
from scripts.training.meetings import drawing
from scripts.training.residue import __main__ as residue
from torchsep.networks.activity import Activity
from torchsep.networks.linking import Linking
from torchsep.networks.residue import Residue


def twice(main, folders, load, *options):
    """The second run carries on from the first one's files."""
    paths = [f"--{name}={folders / name}" for name in ("speech", "noise", "work", "output")]
    first, second = ((main([*paths, *options]), load(folders / "output"))[1] for _ in range(2))
    assert all(x.isfinite().all() and x.any() for x in first) and all(map(torch.equal, first, second))


def test_the_meetings_recipe_runs_from_folders_to_weights_and_resumes(folders, monkeypatch, capsys):
    brief = {"SECONDS": (10, 12), "LONG_SECONDS": (24, 30), "SCENE_SECONDS": (3, 4), "LOOPED": 1}
    brief |= {"CLIPS": {"shared": 1}, "CLIP_SECONDS": (10, 12), "SHORTEST_SIDE_S": 0}
    for name, value in (brief | {"VOICES": {None: 1}, "TROUBLES": {None: 1}, "LONG_PEOPLE": {2: 1}}).items():
        monkeypatch.setattr(drawing, name, value)
    monkeypatch.setattr(drawing, "_speeches", lambda *given: [drawing.synthetic_voice(64000, given[-1]) for _ in "ab"])

    def load(output):
        return [*Activity(output / "activity.pt").buffers(), *Linking(output / "linking.pt").buffers()]

    twice(meetings.main, folders, load, "--meetings=6", "--epochs=8", "--steps=40")
    assert "speech astray" in capsys.readouterr().out


def test_the_residue_recipe_runs_from_folders_to_weights_and_resumes(folders, monkeypatch, capsys):
    monkeypatch.setattr(residue, "VALIDATION_SHARE", 1)
    twice(residue.main, folders, lambda output: list(Residue(output).buffers()), "--scenes=5", "--steps=20")
    assert "rank correlation" in capsys.readouterr().out
