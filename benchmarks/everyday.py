"""Quality in rooms with noise and faults, and with no array."""

from benchmarks import peers
from benchmarks.material import DATA, scenes
from benchmarks.scores import compare_systems

PEERS = {"WPE + AuxIVA": peers.wpe_auxiva, "WPE + FastMNMF2": peers.wpe_fastmnmf2}


def run(device: str, repeats: int) -> None:
    if DATA is None:
        raise SystemExit("these scenes need TORCHSEP_DATA")
    everyday = scenes("everyday")
    sets = {
        "everyday": [scene for scene in everyday if len(scene.mixture) > 2],
        "stereo": [scene for scene in everyday if len(scene.mixture) == 2],
        "unknown": scenes("unknown"),
    }
    compare_systems("Everyday rooms and unknown devices", sets, device, PEERS)
    withheld = {name: [scene.without_array() for scene in scenes(name)] for name in ("ring8", "measured", "hard")}
    compare_systems("With the array withheld", withheld, device, {})
