"""Ray in a program that has its own use for it. Every Ray here stays on loopback."""

import os
import subprocess
import sys

from tests.helpers import mixture, write_audio

PROGRAM = """
import os, ray, torchsep
from torchsep.corpus.ray_workers import ray_session

def routed(*_):
    raise AssertionError("Ray looked for its address on the network")

def run(output, address):
    seen = []
    look = lambda done: seen.append((done.status, *(node["NodeManagerAddress"] for node in ray.nodes())))
    torchsep.process_files("a.wav", output, command="dereverb", preset="fast", ray=address, on_result=look)
    assert seen == [("done", "127.0.0.1")], seen

ray._private.services.node_ip_address_from_perspective = routed
before = ray._private.ray_constants.ENABLE_RAY_CLUSTER, os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")
with ray_session("local"):
    mine = ray.put("mine")
    run("first", "local")
    run("second", "auto")
    assert ray.get(mine) == "mine"
assert not ray.is_initialized()
assert before == (ray._private.ray_constants.ENABLE_RAY_CLUSTER, os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"))
"""


def test_a_running_ray_is_used_and_left_running_and_an_early_import_stays_on_loopback(tmp_path):
    write_audio(tmp_path / "a.wav", mixture()[:2, :4000])
    settings = {"cwd": tmp_path, "env": os.environ | {"RAY_worker_niceness": "0"}, "timeout": 240}
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stderr
