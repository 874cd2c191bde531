"""Workers that lack something, die, or are not there yet. Listed commands stand in for what differs between them."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.helpers import COMMAND, mixture, run_command, write_audio
from torchsep import InputError, InputWarning
from torchsep.corpus import ray_workers
from torchsep.corpus.dispatch import ATTEMPTS, dispatch
from torchsep.corpus.inputs import Inputs
from torchsep.corpus.job import Job, Outcome, Settings
from torchsep.corpus.plan import plan
from torchsep.corpus.worker import Worker

OPTIONS = ("wav.scp", "--allow-commands", "--preset", "fast", "-o", "out")
CLUSTER = """
import os, sys, unittest.mock
from ray.cluster_utils import Cluster

# That server would look for cloud metadata.
with unittest.mock.patch("ray._private.node.Node.start_api_server"):
    cluster = Cluster(True, head_node_args={"num_cpus": 0, "include_dashboard": False, "object_store_memory": 2**27})
print(cluster.address, flush=True)
for line in sys.stdin:
    os.environ["NODE"] = line.strip()
    cluster.add_node(num_cpus=1, object_store_memory=2**27)
cluster.shutdown()
"""


@pytest.fixture
def listed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_audio(tmp_path / "a.wav", mixture()[:, :8000])
    return lambda *commands: Path("wav.scp").write_text("".join(f"{k} {c} |\n" for k, c in enumerate(commands)))


def test_a_broken_worker_fails_no_recording_and_a_deadly_recording_only_itself(listed):
    first_is_broken = "ln -s $PPID broken; test $(readlink broken) != $PPID || exit 127; cat a.wav"
    listed(*[first_is_broken] * 20, "kill -9 $PPID")
    done = run_command("dereverb", *OPTIONS, "--workers", 2, text=True)
    assert "20 done, 0 done before, 1 failed" in done.stderr and "its worker died" in done.stderr


def test_a_run_in_which_every_attempt_fails_stops_early(listed, cli):
    listed(*["echo >> tries; no-such-decoder a.wav"] * 200)
    said = cli("dereverb", *OPTIONS, status=1).err
    assert "every attempt fails" in said and "no-such-decoder" in said and len(Path("tries").read_text()) < 10


def test_a_missing_mount_is_the_workers_fault_and_a_missing_file_is_not(recording, tmp_path):
    job = Job(Settings("dereverb", "fast"), tmp_path / "out").on_shared_storage()
    batches = list(plan(Inputs((recording, tmp_path / "gone.wav")), job, 10**9))
    recording.unlink()
    assert {o.recording.name: o.blames_worker for o in Worker(job).process(batches)} == {"talk": True, "gone": False}
    job.output.rmdir()
    with pytest.raises(InputError, match="cannot see"):
        Worker(job).process(batches)


def test_ray_follows_the_device_that_was_asked_for():
    assert [ray_workers._device(name, True, True) for name in ("auto", "cpu", "cuda")] == ["cuda", "cpu", "cuda"]
    assert ray_workers._device("auto", False, True) == "cpu"
    with pytest.warns(InputWarning, match="hands out the GPUs"):
        assert ray_workers._device("cuda:1", False, True) == "cuda"
    with pytest.raises(InputError, match="has no GPU"):
        ray_workers._device("cuda", False, False)


def test_a_cluster_that_starts_with_no_cores_and_gains_a_broken_node(listed, tmp_path):
    """With turns and clips. The nodes run in another directory than the command."""
    listed(*["touch on-$NODE; test $NODE = good || exit 127; until [ -e on-bad ]; do sleep 0.1; done; cat a.wav"] * 8)
    Path("a.rttm").write_text("".join(f"SPEAKER {k} 1 0.1 0.3 <NA> <NA> A <NA> <NA>\n" for k in range(8)))
    loopback = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0", "RAY_worker_niceness": "0"}
    settings = {"text": True, "env": os.environ | loopback}
    with subprocess.Popen(
        [sys.executable, "-c", CLUSTER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=tmp_path.parent, **settings
    ) as cluster:
        address = cluster.stdout.readline().strip()
        assert address.startswith("127.0.0.1:")
        command = [*COMMAND, "separate", *OPTIONS, "--turns", "a.rttm", "--clips", "--ray", address]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **settings) as run:
            try:
                assert any("waiting for Ray to provide a CPU" in line for line in run.stderr)
                print("good\nbad", file=cluster.stdin, flush=True)
                said = run.communicate(timeout=200)[1]
            finally:
                run.kill()
    assert run.returncode == 0 and "8 done" in said, said
    assert Path("on-bad").exists() and len(Path("out/utt2spk").read_text().splitlines()) == 8


def test_ray_adds_no_retries_to_ours(listed):
    listed("echo >> tries; kill -9 $PPID")
    done = run_command(
        "dereverb", *OPTIONS, "--ray", "local", text=True, env={**os.environ, "RAY_worker_niceness": "0"}
    )
    assert done.returncode == 1 and len(Path("tries").read_text()) == ATTEMPTS


def test_a_ray_process_that_is_given_another_gpu_is_ended_and_its_task_sent_again(recording, tmp_path, monkeypatch):
    gpus, ran = iter([[0], [1], [1], [1]]), []

    def remote(function, max_calls, **needs):
        def run(*arguments):
            ran.append((max_calls, ended := function(*arguments)))
            if max_calls:
                del os.environ[ray_workers.GPUS_IN_USE]  # as in a new process
            return ended

        return SimpleNamespace(remote=run, options=lambda: SimpleNamespace(remote=lambda *a: Ended(run(*a))))

    class Ended:
        def __init__(self, result):
            self.result = result

    ray = SimpleNamespace(remote=lambda **settings: partial(remote, **settings), get_gpu_ids=lambda: next(gpus))
    ray.wait, ray.get = lambda running, timeout: ([running[0]], []), lambda ended: ended.result
    monkeypatch.setitem(sys.modules, "ray", ray)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(ray_workers, "process_batches", lambda job, batches: [Outcome(batches[0].recordings[0])])
    job = Job(Settings("dereverb", "fast"), tmp_path / "out")
    batches = list(plan(Inputs((recording,)), job, 10**9))
    assert len(list(dispatch(2 * batches, ray_workers._Cluster(ray, job, 1)))) == 2
    assert [(calls, ended[1] is not None) for calls, ended in ran[1:]] == [(0, True), (0, False), (1, False), (1, True)]
