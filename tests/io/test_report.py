import html
import json
import os
import re
import shutil
import subprocess
import threading
from urllib.parse import unquote

import pytest

from tests.helpers import FAST, TURNS, conversation, scene, write_audio
from torchsep import process_files

NAME = '<img src=x onerror="document.title=1"><b>&amp;{body}$x$#?%41'
WORDS = "</script><b>said</b> <!--"

# The page allows no script but its own, so the probe goes in a copy, ahead of that rule.
PROBE = """<script>onload = async () => {
  const player = document.querySelector("audio"), heard = [], all = name => [...document.querySelectorAll(name)];
  const clicked = async (element, share = 0) => {
    const box = element.getBoundingClientRect();
    element.dispatchEvent(new MouseEvent("click", {clientX: box.left + share * box.width}));
    await new Promise(done => player.onplaying = player.onseeked = () => player.paused || player.seeking || done());
    heard.push([decodeURIComponent(player.currentSrc.split("/").pop()), player.currentTime, player.duration]);
    player.pause();
  };
  await clicked(all(".lane")[0], 0.25);
  await clicked(all(".name")[2]);
  await clicked(all(".lane")[1], 0.875);
  await clicked(all(".line")[2]);
  const pictures = all("img").filter(image => image.naturalWidth).length, lines = all(".line").map(x => x.textContent);
  console.log("seen " + encodeURIComponent(JSON.stringify({heard, pictures, lines, bold: all("b").length})));
}</script>"""


def transcribed(tmp_path, **options):
    """`conversation`, with its turns given, and names and words that look like markup."""
    names = [f"{NAME}{speaker}" for speaker in range(4)]
    turns = [
        {"id": f"{NAME}{k}", "recording_id": NAME, "start": start, "duration": end - start, "speaker": names[who]}
        for k, (who, start, end) in enumerate(TURNS)
    ]
    (tmp_path / "turns.jsonl").write_text("\n".join(map(json.dumps, turns)))
    (done,) = process_files(
        write_audio(tmp_path / f"{NAME}.wav", conversation().mixture),
        tmp_path / "out",
        command="transcribe",
        model=lambda clips: [WORDS] * len(clips),
        turns=tmp_path / "turns.jsonl",
        preset="fast",
        report=True,
        **options,
    )
    return done


def seen_in_browser(page, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("needs chromium on the PATH")
    copy = page.with_name("probed.html")
    copy.write_text(page.read_text().replace('<html lang="en">', f'<html lang="en">{PROBE}'))
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND", "--mute-audio"]
    flags += ["--autoplay-policy=no-user-gesture-required", "--enable-logging=stderr", "--window-size=1400,900"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    with subprocess.Popen([browser, *flags, copy.as_uri()], stderr=subprocess.PIPE, text=True) as process:
        (timer := threading.Timer(100, process.terminate)).start()
        seen = next(filter(None, (re.search(r'"seen (\S+)"', line) for line in process.stderr)), None)
        timer.cancel()
        process.terminate()
    assert seen, "the page never played"
    return json.loads(unquote(seen[1]))


def test_the_page_links_its_audio_and_names_stay_text(cli, tmp_path):
    cli("separate", write_audio(tmp_path / f"{NAME}.wav", scene().mixture), *FAST, "--report", "-o", "out")
    page = (tmp_path / "out" / NAME / "report.html").read_text()
    assert set(re.findall(r'(?:src|href)="(\w+:\w+)', page)) == {"data:image"} and len(page) < 150_000
    assert "<b>" not in page and html.escape(NAME) in page and "Estimated SNR" in page
    assert re.findall(r"\./([\w.]+)", page) == ["report.microphone.flac", "source_0.wav", "source_1.wav"]


def test_a_click_plays_that_moment_on_any_track(tmp_path):
    seen = seen_in_browser(transcribed(tmp_path).folder / "report.html", tmp_path)
    files, times_s, lengths_s = zip(*seen["heard"], strict=True)
    assert files == ("report.microphone.flac", "source_1.wav", "source_0.wav", "source_2.wav")
    assert lengths_s == (8,) * 4 and all(-0.05 < x - y < 1 for x, y in zip(times_s, (2, 2, 7, 3.2), strict=True))
    assert seen["pictures"] == 5 and not seen["bold"] and seen["lines"][2] == f"0:03 {NAME}2{WORDS}"


def test_a_click_finds_the_clip_that_holds_that_moment(tmp_path):
    done = transcribed(tmp_path, clips=True, audio_format="flac24")
    files, times_s, _ = zip(*seen_in_browser(done.folder / "report.html", tmp_path)["heard"][1:], strict=True)
    assert list(files) == [done.result["clips"][k]["file"] for k in (1, 4, 2)]
    assert all(-0.05 < x - y < 1 for x, y in zip(times_s, (0.6, 1, 0), strict=True))


def test_tracking_adds_directions_against_time(cli, recording, tmp_path):
    cli("separate", recording, *FAST, "--track", "--report", "-o", "out")
    assert "azimuth and elevation against time" in (tmp_path / "out/talk/report.html").read_text()
