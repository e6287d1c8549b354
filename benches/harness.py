"""What the benchmarks share: the binary, simulated data sets, and the cost of a command."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BINARY = Path(
    os.environ.get("AFTERMATCH", ROOT / "target/release/aftermatch")
).resolve()
# Data sets are kept between runs, since the largest takes a minute to make.
WORK = Path(os.environ.get("AFTERMATCH_BENCH_DIR", ROOT / "target/bench"))

# The standard load: one 4 s window on each of 30 channels at 50 Hz, and a 21 x 21 grid.
CHANNELS = 30
RATE_HZ = 50
WINDOW = 200
STANDARD = [
    'templates.phases=["S"]',
    "templates.min_snr=0",
    "grid.radius_km=5",
    "grid.step_km=0.5",
    "grid.depth_radius_km=0",
]


@dataclass(frozen=True)
class Cost:
    wall_s: float
    cpu_s: float
    peak_mib: float
    lines: int


def simulate(
    templates: int,
    duration_s: int = 3600,
    stations: int = 10,
    events_per_hour: int = 60,
) -> Path:
    """The folder of a simulated data set."""
    folder = WORK / f"{templates}-{duration_s}-{stations}-{events_per_hour}"
    if not (folder / "monitor.toml").exists():
        options = {
            "templates": templates,
            "duration-s": duration_s,
            "stations": stations,
            "events-per-hour": events_per_hour,
        }
        measure(
            ["simulate", str(folder), *(f"--{key}={n}" for key, n in options.items())]
        )
    return folder


def arguments(folder: Path, settings: list[str], data_dir: str) -> list[str]:
    config = ["-c", str(folder / "monitor.toml"), "--data-dir", data_dir]
    return config + [f"--set={setting}" for setting in settings]


def measure(command: list[str]) -> Cost:
    """Runs the binary to its end."""
    started = time.perf_counter()
    quiet = {**os.environ, "RUST_LOG": "error"}
    with subprocess.Popen(
        [BINARY, *command], stdout=subprocess.PIPE, env=quiet
    ) as child:
        lines = sum(1 for _ in child.stdout or [])
        _, status, usage = os.wait4(child.pid, 0)
    if status != 0:
        sys.exit(f"aftermatch {' '.join(command)} failed")
    wall_s = time.perf_counter() - started
    return Cost(wall_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, lines)


def scan(
    folder: Path, settings: list[str], repeats: int = 3, built: bool = False
) -> Cost:
    """The median of whole scans. Unless the bank is to be `built` first, cutting it counts too."""
    costs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as data_dir:
            if built:
                measure(["templates", "build", *arguments(folder, settings, data_dir)])
            command = ["scan", str(folder / "waveforms"), "--format=jsonl"]
            costs.append(measure(command + arguments(folder, settings, data_dir)))
    return sorted(costs, key=lambda cost: cost.wall_s)[repeats // 2]


def methods(*names: str) -> str:
    return f"detection.methods={list(names)}"


def threads(count: int) -> str:
    return f"processing.threads={count}"
