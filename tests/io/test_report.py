import os
import re
import shutil
import subprocess

import pytest

from tests.helpers import FAST, scene, write_audio

NAME = '<img src=x onerror="document.title=1"><b>&amp;{body}$x$'


@pytest.fixture
def page(cli, tmp_path):
    cli("separate", write_audio(tmp_path / f"{NAME}.wav", scene().mixture), *FAST, "--report", "-o", "out")
    return tmp_path / "out" / NAME / "report.html"


def test_the_page_is_self_contained_and_names_stay_text(page):
    html = page.read_text()
    assert re.findall(r'src="(\w+:\w+)', html) == ["data:image", *["data:image", "data:audio"] * 3]
    assert "<b>" not in html and "&lt;b&gt;&amp;amp;{body}" in html


def test_a_browser_shows_the_pictures_and_loads_the_players(page, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("needs chromium on the PATH")
    probe = """<script>onload = () => { document.body.dataset.seen = [
        [...document.images].filter(image => image.naturalWidth).length, document.querySelectorAll("b").length,
        ...[...document.querySelectorAll("audio")].map(audio => audio.duration)] }</script>"""
    # The page itself allows no script, so the probe goes in a copy, ahead of that rule.
    copy = tmp_path / "probed.html"
    copy.write_text(page.read_text().replace('<html lang="en">', f'<html lang="en">{probe}'))
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    shown = subprocess.run([browser, *flags, "--dump-dom", copy.as_uri()], capture_output=True, text=True, timeout=100)
    assert 'data-seen="4,0,2,2,2"' in shown.stdout
