"""What a finer grid costs, on the simulator and, given AFTERMATCH_REFERENCE_DATA, on a real swarm."""

import os
from pathlib import Path

from harness import STANDARD, methods, scan, simulate

FINE = ["grid.radius_km=2", "grid.step_km=0.1", "grid.depth_radius_km=2"]


def compare(name: str, folder: Path, settings: list[str], repeats: int) -> None:
    standard, fine = (
        scan(folder, settings, repeats),
        scan(folder, settings + FINE, repeats),
    )
    print(
        f"{name}: 441 nodes {standard.cpu_s:.2f} CPU-s, {standard.lines} events; "
        f"68,921 nodes {fine.cpu_s:.2f} CPU-s, {fine.lines} events; "
        f"{fine.cpu_s / standard.cpu_s:.1f} times"
    )


def main() -> None:
    compare(
        "500 templates, 1 hour", simulate(500), [*STANDARD, methods("match-locate")], 1
    )
    if reference := os.environ.get("AFTERMATCH_REFERENCE_DATA"):
        compare("hinet-swarm", Path(reference) / "data/hinet-swarm", [], 5)


if __name__ == "__main__":
    main()
