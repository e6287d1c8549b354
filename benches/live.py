"""Feeds `run` at real speed with the default methods: start-up, cores, memory, lag and latency.

Linux only. It needs the `websockets` package.
"""

import argparse
import http.client
import math
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

from harness import BINARY, STANDARD, arguments, measure, simulate
from tap import Subscriber, Tap

WINDOW_END_S = 3.0
# Events before this have to wait for the first noise figure, so they say nothing of latency.
WARM_UP_S = 75.0


def launch(command: list[str], log: Path) -> subprocess.Popen[bytes]:
    with log.open("w") as file:
        return subprocess.Popen([BINARY, *command], stdout=file, stderr=file)


def wait_for(pattern: str, log: Path, child: subprocess.Popen[bytes]) -> str:
    """The pattern's group, once it is in the log."""
    while not (found := re.search(pattern, log.read_text())):
        if child.poll() is not None:
            raise SystemExit(log.read_text())
        time.sleep(0.05)
    return found[1]


def metrics(address: str) -> dict[str, float]:
    connection = http.client.HTTPConnection(address, timeout=10)
    connection.request("GET", "/metrics")
    lines = connection.getresponse().read().decode().splitlines()
    pairs = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
    return {name.removeprefix("aftermatch_"): float(value) for name, value in pairs}


def cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_gib(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 2**20


def percentile(values: list[float], share: float) -> float:
    return sorted(values)[math.ceil(share * len(values)) - 1]


def watch(pid: int, address: str, tap: Tap, seconds: int) -> None:
    subscriber = Subscriber(address)
    began, cpu_before, lags = time.monotonic(), cpu_s(pid), []
    while time.monotonic() - began < seconds:
        time.sleep(0.5)
        lags.append(metrics(address)["processing_lag_seconds"])
    cores = (cpu_s(pid) - cpu_before) / (time.monotonic() - began)
    print(f"{cores:.2f} cores, peak memory {peak_gib(pid):.2f} GiB")
    fifths = (lags[i * len(lags) // 5 : (i + 1) * len(lags) // 5] for i in range(5))
    print(
        "greatest lag in each fifth of the run, s:",
        *(f"{max(part):.2f}" for part in fifths),
    )

    ends = {
        id: tap.completed(event, WINDOW_END_S)
        for id, event in subscriber.finals.copy().items()
    }
    delays = [
        subscriber.first_heard[id] - end
        for id, end in ends.items()
        if end is not None and end - began > WARM_UP_S
    ]
    print(
        f"first message after the packet that completes the windows, {len(delays)} events: "
        f"median {percentile(delays, 0.5):.3f} s, p99 {percentile(delays, 0.99):.3f} s, "
        f"greatest {max(delays):.3f} s; {subscriber.deleted} preliminary events deleted"
    )
    print("the five slowest, s:", *(f"{delay:.3f}" for delay in sorted(delays)[-5:]))
    prefix = "detection_latency_seconds_bucket"
    buckets = {
        name.split('"')[1]: n for name, n in metrics(address).items() if prefix in name
    }
    print(
        "the monitor's own histogram:",
        *(f"<={le}:{n:.0f}" for le, n in buckets.items()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--templates", type=int, default=20_000)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--events-per-hour", type=int, default=720)
    options = parser.parse_args()
    folder = simulate(
        options.templates, options.seconds + 60, 10, options.events_per_hour
    )
    with tempfile.TemporaryDirectory() as scratch:
        measure(["templates", "build", *arguments(folder, STANDARD, scratch)])
        logs = Path(scratch) / "replay.log", Path(scratch) / "run.log"
        children = [
            launch(
                ["replay", str(folder / "waveforms"), "--listen=127.0.0.1:0"], logs[0]
            )
        ]
        try:
            tap = Tap(
                int(wait_for(r"listening on 127.0.0.1:(\d+)", logs[0], children[0]))
            )
            live = [
                f'source.seedlink=["127.0.0.1:{tap.port}"]',
                "http.listen=127.0.0.1:0",
            ]
            started = time.monotonic()
            children.append(
                launch(["run", *arguments(folder, STANDARD + live, scratch)], logs[1])
            )
            address = wait_for(r"listening on http://([\d.:]+)", logs[1], children[1])
            wait_for(r"(connected)", logs[1], children[1])
            windows = metrics(address)["template_channels"]
            print(
                f"{windows:.0f} template-channels, started in {time.monotonic() - started:.1f} s"
            )
            watch(children[1].pid, address, tap, options.seconds)
        finally:
            for child in reversed(children):
                child.terminate()
                child.wait()


if __name__ == "__main__":
    main()
