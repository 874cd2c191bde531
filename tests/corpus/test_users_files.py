"""No run replaces or deletes an input, or anything else that torchsep did not write."""

import json
import shutil
from pathlib import Path

import pytest

from tests.helpers import FAST, mixture, read_result, write_audio
from torchsep.corpus.commands import Command

DRY = ("--preset", "fast", "--overwrite")
RTTM = "SPEAKER a 1 0.05 0.3 <NA> <NA> A <NA> <NA>\n"


@pytest.fixture(autouse=True)
def clips(tmp_path):
    return [write_audio(tmp_path / f"in/{name}.wav", mixture()[:, 900 * k :][:, :8000]) for k, name in enumerate("ab")]


def contents(folder="."):
    paths = (path for path in Path(folder).rglob("*") if path.is_symlink() or path.is_file())
    return {path: path.readlink() if path.is_symlink() else path.read_bytes() for path in paths}


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


@pytest.fixture
def refused(cli):
    """Runs a command that must fail before any work, and change nothing. Gives its message."""

    def run(*arguments):
        before = contents()
        with pytest.MonkeyPatch.context() as patch:
            for work in ("run_batch", "run_long"):
                patch.setattr(Command, work, lambda *_: pytest.fail("the work began"))
            said = cli(*arguments, status=1).err
        assert contents() == before
        return said

    return run


def test_a_list_is_no_place_for_the_output_lists(cli, refused):
    write("data/wav.scp", "a in/a.wav\n")
    assert "is an input" in refused("separate", "data/wav.scp", *DRY, "-o", "data")
    assert "not written by torchsep" in refused("separate", "in", *DRY, "-o", "data")
    cli("dereverb", "in", *DRY, "-o", "out")
    Path("link.scp").symlink_to("out/wav.scp")
    for listed in ("out/wav.scp", "out/recordings.jsonl.gz", "link.scp"):
        assert "is an input" in refused("locate", listed, *FAST, "--overwrite", "-o", "out")


@pytest.mark.parametrize("turns", ["out/a/activity.rttm", "out/a", "out/segments", "out/supervisions.jsonl.gz"])
def test_turns_that_an_earlier_run_wrote_are_not_written_over(turns, cli, refused):
    write("a.rttm", RTTM)
    write("wav.scp", "a in/a.wav\na-source_0 in/b.wav\n")
    cli("separate", "in/a.wav", "--turns", "a.rttm", *DRY, "-o", "out")
    command = ("separate", "wav.scp", "--turns", turns, *DRY, "-o", "out")
    assert "is an input" in refused(*command)


@pytest.mark.parametrize(
    "lines",
    ["a dry/a/dry.wav", "a in/a.wav\nb dry/a/dry.wav", "a link.wav", "a cat 'dry/a/dry.wav'|", "a in/../dry/a/dry.wav"],
    ids=["its own", "another shard's", "through a link", "in a command", "by another path"],
)
@pytest.mark.parametrize("is_ours", [True, False])
def test_listed_audio_is_not_written_over(lines, is_ours, cli, refused):
    if is_ours:
        cli("dereverb", "in/a.wav", *DRY, "-o", "dry")
    else:
        write_audio(Path("dry/a/dry.wav"), mixture())
    Path("link.wav").symlink_to("dry/a/dry.wav")
    write("wav.scp", lines)
    assert "is an input" in refused("dereverb", "wav.scp", "--allow-commands", "--shard", "0/2", *DRY, "-o", "dry")


def test_a_result_is_written_beside_an_input_in_its_folder(cli):
    path = shutil.copy("in/a.wav", write_audio(Path("out/a/a.wav"), mixture()))
    before = Path(path).stat()
    cli("dereverb", path, *DRY, "-o", "out")
    cli("dereverb", "out/a/dry.wav", *DRY, "-o", "out")
    assert Path(path).stat().st_ctime_ns == before.st_ctime_ns and read_result("out/dry")[1].shape == (6, 8000)


def test_turns_may_lie_in_the_output_folder_unless_their_tables_are_in_the_way(cli, refused):
    write("out/turns.txt", RTTM)
    for _ in range(2):
        cli("separate", "in/a.wav", "--turns", "out/turns.txt", *DRY, "-o", "out")
    write("out/segments.mine", Path("out/segments").read_text().replace("a-source_0", "a"))
    assert "utt2spk exists already and is an input" in refused(
        "separate", "in/a.wav", "--turns", "out/segments.mine", *DRY, "-o", "out"
    )


def test_files_that_only_look_like_ours_are_kept(cli, refused):
    cli("separate", "in/a.wav", *FAST, "-o", "out")
    for name in ("source_7.wav", "report.html", "dry.wav", "source_0.flac", "notes/source_0.wav"):
        write(f"out/a/{name}", "mine")
    Path("out/a/dangling").symlink_to("nowhere")
    mine = {path: content for path, content in contents("out").items() if content in (b"mine", Path("nowhere"))}
    cli("separate", "in/a.wav", *FAST, "--sources", 1, "--overwrite", "-o", "out")
    assert len(mine) == 6 and mine.items() <= contents("out").items() and not Path("out/a/source_1.wav").exists()
    for command in (("separate", "--report"), ("separate", "--audio-format", "flac"), ("dereverb",)):
        assert "not written by torchsep" in refused(*command, "in/a.wav", *DRY, "-o", "out")
    write("out/a/source_1.wav", "mine")
    before = contents()
    assert "source_1.wav exists" in cli("separate", "in/a.wav", *FAST, "--overwrite", "-o", "out", status=1).err
    assert contents() == before


def test_our_report_goes_with_its_result(cli):
    cli("separate", "in/a.wav", *FAST, "--report", "-o", "out")
    cli("dereverb", "in/a.wav", *DRY, "-o", "out")
    assert {path.name for path in contents("out")} == {"dry.wav", "result.json"}


@pytest.mark.parametrize("text", ["mine", '{"format_version": 1}'])
@pytest.mark.parametrize("name", ["a", "a/result.json", "run.json", "results.jsonl", "failures.jsonl"])
def test_anothers_file_under_one_of_our_names_is_kept(name, text, refused):
    write(f"out/{name}", text)
    assert "not written by torchsep" in refused("dereverb", "in/a.wav" if name[0] == "a" else "in", *DRY, "-o", "out")


@pytest.mark.parametrize("name", ["wav.scp", "text"])
def test_a_list_that_was_corrected_by_hand_is_kept(name, cli, refused):
    write("a.rttm", RTTM)
    cli(*(command := ("separate", "in/a.wav", "--turns", "a.rttm", *DRY, "-o", "out")))
    write(f"out/{name}", Path("out", name).read_text() + "b more words\n")
    assert "was changed since" in refused(*command)
    Path("out", name).unlink()
    cli(*command)
    write("out/text", "corrected")
    cli("dereverb", "in/a.wav", *DRY, "-o", "out")
    assert Path("out/text").read_text() == "corrected" and not Path("out/segments").exists()


@pytest.mark.parametrize("options", [FAST, (*FAST, "--clips"), ("--turns", "a.rttm", "--preset", "fast")])
@pytest.mark.parametrize(("old", "new"), [(" 1 0.", " 1 1."), ("> <NA>\n", "> 0.9\n"), ("SPEAKER ", "SPEAKER my_")])
def test_turns_that_were_corrected_by_hand_are_kept(old, new, options, cli):
    write("a.rttm", RTTM)
    write_audio(Path("deep/day 1/a.wav"), mixture()[:, :8000])
    for _ in range(2):
        cli(*(command := ("separate", "deep", *options, "--overwrite", "-o", "out")))
    rttm = Path("out/day 1/a/activity.rttm")
    write(rttm, corrected := rttm.read_text().replace(old, new))
    assert "activity.rttm exists already" in cli(*command, status=1).err and rttm.read_text() == corrected
    cli("dereverb", "deep", *DRY, "-o", "out")
    assert rttm.read_text() == corrected


def test_a_moved_output_with_mended_paths_is_still_ours(cli):
    cli("dereverb", "in", *DRY, "-o", "out")
    Path("out").rename("moved")
    write("moved/wav.scp", Path("moved/wav.scp").read_text().replace("/out/", "/moved/"))
    assert "2 done before" in cli("dereverb", "in", *DRY[:2], "-o", "moved").err


@pytest.mark.parametrize("name", ["a", "a/dry.wav", "a/result.json", "wav.scp", "run.json", "failures.jsonl"])
def test_a_link_is_neither_followed_nor_replaced(name, cli):
    cli("dereverb", "in", *DRY, "-o", "out")
    if Path("out", name).exists():
        Path("out", name).rename("archived")
    Path("out", name).symlink_to(Path("archived").absolute())
    before = {path: content for path, content in contents().items() if path.parts[0] != "out"}
    said = cli("dereverb", "in", "--channels", "0,1", *DRY, "-o", "out", status=1).err
    assert name in said and Path("out", name).is_symlink() and before.items() <= contents().items()
    assert Path("archived").exists() == (name != "failures.jsonl")


def test_the_output_folder_itself_may_be_a_link(cli, refused):
    write("data/wav.scp", "a in/a.wav\n")
    Path("out").symlink_to("data")
    assert "is an input" in refused("dereverb", "data/wav.scp", *DRY, "-o", "out")
    cli("dereverb", "in/a.wav", *DRY, "-o", "out")
    assert Path("out").is_symlink() and Path("data/a/dry.wav").exists()


def test_an_array_file_is_an_input_too(cli, refused):
    write("out/a/activity.rttm", cli("arrays", "circular:6:0.05").out)
    assert "is an input" in refused("separate", "in/a.wav", "--array", "out/a/activity.rttm", *DRY, "-o", "out")
    shutil.copy("out/a/activity.rttm", "array.svg")
    assert "is an input" in refused("arrays", "array.svg", "--plot", "array.svg", "--overwrite")
    Path("link.svg").symlink_to("array.svg")
    assert "is a link" in refused("arrays", "uma-8", "--plot", "link.svg", "--overwrite")


def test_the_demo_keeps_a_users_mixture(refused):
    shutil.copy("in/a.wav", "in/mixture.wav")
    assert "not written by torchsep" in refused("demo", *DRY, "-o", "in")


def test_simulate_replaces_only_its_own_scenes_and_evaluate_none_of_its_inputs(cli, refused):
    options = ("--sources", 1, "--duration", 1, "--t60", 0.1, "--overwrite", "-o", "scenes")
    cli("simulate", "in", "--array", "circular:3:0.05", *options)
    scene = Path("scenes/scene_0000")
    assert "is an input" in refused("simulate", scene / "reference_0.flac", *options)
    assert "is an input" in refused("simulate", "in", "--array", scene / "array.json", *options)
    write("tracks/scene_0000/result.json", "{}")
    for target in (scene / "scene.json", scene / "array.json", scene / "mixture.flac", "tracks/scene_0000/result.json"):
        assert "is an input" in refused("evaluate", scene, "--outputs", "tracks", "--json", target, "--overwrite")
    assert "is an input" in refused("evaluate", "in", "--csv", "in/a.wav", "--overwrite")
    assert "both name" in refused("evaluate", scene, "--csv", "scores", "--json", "scores")

    write(scene / "reference_notes.txt", "mine")
    cli("simulate", "in", *options)
    assert (scene / "reference_notes.txt").exists() and not (scene / "array.json").exists()
    write(scene / "scene.json", json.dumps({"mixture": "mixture.flac", "array": None, "sources": []}))
    assert "not written by torchsep" in refused("simulate", "in", *options)
