"""Two runs on one output folder."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.helpers import mixture, write_audio
from torchsep import InputError, process_files
from torchsep.corpus.sharing import locked

HOLDER = """
import pathlib, sys
from torchsep.corpus.sharing import locked
with locked(pathlib.Path(sys.argv[1]), "run-other", bool):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def run(tmp_path):
    for name in "ab":
        write_audio(tmp_path / f"in/{name}.wav", mixture()[:2, :3000])

    def run(inputs="in", **options):
        return process_files(tmp_path / inputs, tmp_path / "out", command="dereverb", preset="fast", **options)

    return run


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {}),
        ({}, {"inputs": "in/a.wav", "overwrite": True}),
        ({"inputs": "in/a.wav"}, {}),
        ({"inputs": "in/a.wav"}, {"inputs": "in/a.wav", "overwrite": True}),
        ({"shard": (0, 2)}, {}),
        ({"shard": (0, 2)}, {"shard": (2, 2)}),
        ({"shard": (0, 2)}, {"shard": (1, 3)}),
        ({"shard": (0, 2)}, {"shard": (1, 2), "channels": [0], "overwrite": True}),
    ],
)
def test_a_second_run_stops_until_the_first_has_ended(first, second, run, tmp_path):
    errors = []

    def meanwhile(_):
        with pytest.raises(InputError, match="another run is writing to") as error:
            run(**second)
        errors.append(error)

    run(**first, on_result=meanwhile)
    assert errors and all(result.result for result in run(**second)) and not (tmp_path / "out/.locks").exists()


@pytest.mark.parametrize(
    ("first", "second"), [({"shard": (0, 2)}, {"shard": (1, 2)}), ({"inputs": "in/a.wav"}, {"inputs": "in/b.wav"})]
)
def test_shards_go_together_and_so_do_single_recordings(first, second, run):
    others = []
    run(**first, on_result=lambda _: others.extend(run(**second)))
    assert [(result.name, result.status) for result in others] == [("b", "done")]


def test_a_killed_run_holds_nothing(run, tmp_path):
    command = [sys.executable, "-c", HOLDER, tmp_path / "out"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="another run"):
            run()
        holder.kill()
    assert len(run()) == 2 and not (tmp_path / "out/.locks").exists()


def test_those_who_wait_go_one_at_a_time(tmp_path):
    inside = []

    def visit(_):
        with locked(tmp_path, "lists", "lists".__eq__, waits=True):
            inside.append(None)
            time.sleep(0.001)
            company = len(inside)
            inside.pop()
        return company

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(visit, range(200))) == {1} and not list(tmp_path.iterdir())
