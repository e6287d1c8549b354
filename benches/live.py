"""Feeds `run` at real speed with the default methods: start-up, cores, memory, lag and latency.

Linux only. It needs the `websockets` package.
"""

import argparse
import time

from harness import STANDARD, arguments, measure, simulate
from processes import Process, Site, listening_to, percentile
from tap import Subscriber, Tap

WINDOW_END_S = 3.0
# Events before this have to wait for the first noise figure, so they say nothing of latency.
WARM_UP_S = 75.0


def watch(monitor: Process, tap: Tap, seconds: int) -> None:
    subscriber = Subscriber(monitor.address())
    began, cpu_before, lags = time.monotonic(), monitor.cpu_s(), []
    while time.monotonic() - began < seconds:
        time.sleep(0.5)
        lags.append(monitor.metrics()["processing_lag_seconds"])
    cores = (monitor.cpu_s() - cpu_before) / (time.monotonic() - began)
    print(f"{cores:.2f} cores, peak memory {monitor.mib() / 1024:.2f} GiB")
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
        f"greatest {max(delays):.3f} s"
    )
    print(f"{subscriber.deleted} of {len(subscriber.first_heard)} events were deleted")
    print("the five slowest, s:", *(f"{delay:.3f}" for delay in sorted(delays)[-5:]))
    prefix = "detection_latency_seconds_bucket"
    buckets = {
        name.split('"')[1]: n for name, n in monitor.metrics().items() if prefix in name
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
    with Site() as site:
        data_dir = str(site.folder)
        measure(["templates", "build", *arguments(folder, STANDARD, data_dir)])
        tap = Tap(site.replay(folder / "waveforms").port())
        settings, started = STANDARD + listening_to(tap.port), time.monotonic()
        monitor = site.start("run", *arguments(folder, settings, data_dir))
        monitor.wait_for(r"(connected)")
        took_s = time.monotonic() - started
        time.sleep(1)
        windows = monitor.metrics()["template_channels"]
        print(f"{windows:.0f} template-channels, started in {took_s:.1f} s")
        watch(monitor, tap, options.seconds)


if __name__ == "__main__":
    main()
