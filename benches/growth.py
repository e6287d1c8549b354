"""How a scan's time and memory grow with templates, channels, hours, threads and earthquakes."""

from harness import STANDARD, Cost, methods, scan, simulate, threads

ONE_THREAD = [*STANDARD, threads(1)]


def report(what: str, small: Cost, large: Cost) -> None:
    print(
        f"{what}: {small.cpu_s:.2f} to {large.cpu_s:.2f} CPU-s, "
        f"{large.cpu_s / small.cpu_s:.1f} times; {small.peak_mib:.0f} to {large.peak_mib:.0f} MiB; "
        f"{small.lines} to {large.lines} events"
    )


def main() -> None:
    base = scan(simulate(50), ONE_THREAD)
    many = scan(simulate(500), ONE_THREAD, 1)
    report("50 to 500 templates", base, many)
    report("1 to 10 hours", base, scan(simulate(50, duration_s=36_000), ONE_THREAD, 1))
    few, wide = (simulate(50, stations=stations) for stations in (10, 100))
    every = [*ONE_THREAD, "templates.max_stations=100"]
    report("30 to 300 channels", scan(few, every), scan(wide, every, 1))
    gridless = [*every, methods("matched-filter")]
    report(
        "30 to 300 channels, matched-filter",
        scan(few, gridless),
        scan(wide, gridless, 1),
    )

    one, two = (
        scan(simulate(500), [*STANDARD, threads(n)], built=True).wall_s for n in (1, 2)
    )
    print(f"two threads: {one:.2f} to {two:.2f} s, {one / two:.2f} times")

    # An earthquake every four seconds, which every template sees.
    def swarm(templates: int, duration_s: int) -> Cost:
        return scan(simulate(templates, duration_s, events_per_hour=900), ONE_THREAD, 1)

    small = swarm(50, 400)
    report("swarm, 50 to 500 templates", small, swarm(500, 400))
    report("swarm, 400 to 4,000 s", small, swarm(50, 4000))


if __name__ == "__main__":
    main()
