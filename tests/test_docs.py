"""The manual's `python` and `sh` examples run, page by page, in a folder where the demo has been run."""

import re
import shlex
import shutil

import pytest

from tests.helpers import ROOT, scene, write_audio
from torchsep.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    root = tmp_path_factory.mktemp("manual")
    with pytest.raises(SystemExit, match="0"):
        main(["demo", "--preset", "fast", "-o", str(root / "demo")])
    for index, dry in enumerate(scene(3.0).references):
        write_audio(root / f"speech/{index}.wav", dry)
    (root / "corpus").mkdir()
    shutil.copy(root / "demo/mixture.wav", root / "corpus")
    (root / "wav.scp").write_text("talk corpus/mixture.wav\n")
    for number, channel in enumerate(scene(4.0).mixture, 1):
        write_audio(root / f"ami/ES2002a/audio/ES2002a.Array1-0{number}.wav", channel)
    (root / "ami.rttm").write_text("SPEAKER ES2002a 1 0.10 3.20 <NA> <NA> FEE005 <NA> <NA>\n")
    return root


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, files, cli, tmp_path):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert program == "torchsep"
            assert cli(*arguments).out


def test_each_warning_in_the_manual_is_one_that_the_code_gives():
    source = "".join(path.read_text() for path in (ROOT / "torchsep").rglob("*.py"))
    cells = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/warnings.md").read_text(), re.MULTILINE)
    phrases = [phrase for cell in cells for phrase in re.findall("`(.*?)`", cell)]
    assert len(phrases) > 30 and not [phrase for phrase in phrases if phrase not in source]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
