import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from tests.helpers import FAST, RATE, scene, write_audio
from torchsep.io.outputs.report import write_report

NAME = '<img src=x onerror="document.title=1"><b>&amp;{body}$x$'


@pytest.fixture
def page(cli, tmp_path):
    cli("separate", write_audio(tmp_path / f"{NAME}.wav", scene().mixture), *FAST, "--report", "-o", "out")
    return tmp_path / "out" / NAME / "report.html"


def test_the_page_is_self_contained_and_names_stay_text(page):
    html = page.read_text()
    assert re.findall(r'src="(\w+:\w+)', html) == ["data:image", *["data:image", "data:audio"] * 3]
    assert "<b>" not in html and "&lt;b&gt;&amp;amp;{body}" in html


def test_a_long_recording_without_an_array_is_shown_whole(tmp_path):
    write_audio(tmp_path / "a.wav", np.tile(scene().references[0], 50))
    source = {"file": "a.wav", "speaker": NAME, "azimuth_deg": None, "elevation_deg": None, "active_s": [[80, 95]]}
    result = {
        **{"sample_rate": RATE, "num_samples": 100 * RATE, "channels": [0, 1], "reference_channel": 1},
        **{"num_sources": 1, "sources": [source], "warnings": [f"{NAME} is truncated"]},
        "settings": {"preset": "fast", "turns": True, "microphones": None},
    }
    write_report(tmp_path / "report.html", "talk", scene().mixture[0], RATE, result)
    html = (tmp_path / "report.html").read_text()
    assert "left:80.000%;width:15.000%" in html and ", from 1:20</h3>" in html
    assert "is truncated" in html and "no array was given" in html and "<b>" not in html


def test_tracking_adds_directions_against_time(cli, recording, tmp_path):
    cli("separate", recording, *FAST, "--track", "--report", "-o", "out")
    assert "azimuth and elevation against time" in (tmp_path / "out/talk/report.html").read_text()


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
