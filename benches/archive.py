"""A whole scan against EQcorrscan's correlation kernel alone, on one core each.

Run it through archive.sh, which installs EQcorrscan.
"""

import os
import time

import numpy as np
from eqcorrscan.utils.correlate import fftw_multi_normxcorr
from harness import (
    CHANNELS,
    RATE_HZ,
    STANDARD,
    WINDOW,
    methods,
    scan,
    simulate,
    threads,
)

TEMPLATES = 500
# The kernel is timed on this many of the templates, so that it takes about as long as a scan.
BATCH = 50
ROUNDS = 5
SAMPLES = 3600 * RATE_HZ
CORRELATIONS = TEMPLATES * CHANNELS * (SAMPLES - WINDOW + 1)


def kernel_rate(templates: int, fft_len: int) -> float:
    """CC/s of EQcorrscan's FFTW kernel on an hour of data that is already in memory."""
    rng = np.random.default_rng(1)
    ids = [f"XX.S{number}..HHZ_0" for number in range(CHANNELS)]
    bank = {
        id: rng.standard_normal((templates, WINDOW), dtype=np.float32) for id in ids
    }
    data = {id: rng.standard_normal(SAMPLES, dtype=np.float32) for id in ids}
    pads = {id: [0] * templates for id in ids}
    started = time.perf_counter()
    fftw_multi_normxcorr(
        bank, data, pads, ids, cores_inner=1, cores_outer=1, fft_len=fft_len
    )
    return (
        templates * CHANNELS * (SAMPLES - WINDOW + 1) / (time.perf_counter() - started)
    )


def main() -> None:
    folder = simulate(TEMPLATES)
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    trials = {
        length: kernel_rate(25, length) for length in (512, 1024, 2048, 4096, 8192)
    }
    length = max(trials, key=lambda length: trials[length])
    # A shared machine's speed wanders, so each scan is set against the kernel just before it.
    for method in ("matched-filter", "match-locate"):
        rounds = []
        for _ in range(ROUNDS):
            rival = kernel_rate(BATCH, length)
            cost = scan(folder, [*STANDARD, methods(method), threads(1)], 1, built=True)
            rounds.append((CORRELATIONS / cost.wall_s / rival, rival, cost.wall_s))
        ratio, rival, wall_s = sorted(rounds)[ROUNDS // 2]
        print(
            f"{method}: scan {wall_s:.2f} s, {CORRELATIONS / wall_s / 1e9:.2f} G CC/s; "
            f"EQcorrscan's kernel at FFT length {length}, {rival / 1e9:.3f} G CC/s; "
            f"{ratio:.1f} times (rounds: {', '.join(f'{it[0]:.1f}' for it in rounds)})"
        )


if __name__ == "__main__":
    main()
