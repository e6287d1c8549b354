//! Promotion and alerts through a simulated mainshock and its aftershocks.

use serde_json::Value;

use crate::support::{Folder, seconds};
use crate::{await_rest, scan};

const RULE: &str = "\n[alerts.rules.large]\non = 'magnitude'\nmin_magnitude = 3.0\n";

/// The origin time and magnitude of each simulated earthquake.
fn truth(folder: &Folder) -> Vec<(f64, f64)> {
    let quake = |row: &str| {
        let cells: Vec<_> = row.split(',').collect();
        (seconds(&cells[1].into()), cells[5].parse().unwrap())
    };
    folder
        .read("truth.csv")
        .lines()
        .skip(1)
        .map(quake)
        .collect()
}

fn is_at(event: &Value, time_s: f64) -> bool {
    (seconds(&event["time"]) - time_s).abs() <= 0.5
}

/// Replays the sequence of `seed` at two speeds to a monitor that promotes.
fn promotion_keeps_the_large_events_and_alerts_for_them(seed: u32) {
    let folder = Folder::simulated(&format!(
        "--seed {seed} --duration-s 1200 --mainshock 6.8 --events-per-hour 200"
    ));
    folder.write("monitor.toml", &(folder.read("monitor.toml") + RULE));
    let truth = truth(&folder);
    let mut large = scan(&folder, "waveforms");
    large.retain(|event| event["magnitude"].as_f64() >= Some(3.0));

    for speed in [40, 400] {
        let data_dir = format!("--data-dir at{speed}");
        let replay = folder.replay("waveforms", speed);
        let monitor = folder.monitor(
            &[&replay],
            &format!("{data_dir} --set templates.promote=true"),
        );
        monitor.logs("connected");
        std::thread::sleep(std::time::Duration::from_secs(1200 / u64::from(speed)));
        await_rest(&monitor);
        let events = monitor.events();
        for scanned in &large {
            let is_kept = events.iter().any(|it| is_at(it, seconds(&scanned["time"])));
            assert!(
                is_kept,
                "seed {seed}, speed {speed}: lost {}",
                scanned["time"]
            );
        }

        let list = format!("alerts list {data_dir} --format jsonl --limit 1000");
        let mut alerts = folder.run(&list).json_lines();
        alerts.retain(|alert| alert["type"] == "magnitude");
        // Of two earthquakes within half a second, the larger is the one that is found.
        let size = |event: &Value| {
            let near = truth.iter().filter(|&&(time_s, _)| is_at(event, time_s));
            near.map(|&(_, magnitude)| magnitude).reduce(f64::max)
        };
        for event in events.iter().filter(|&event| size(event) >= Some(3.3)) {
            let has_alert = alerts.iter().any(|it| it["event"]["id"] == event["id"]);
            assert!(
                has_alert,
                "seed {seed}, speed {speed}: no alert for {}",
                event["time"]
            );
        }
        for alert in &alerts {
            let size = size(&alert["event"]);
            assert!(
                size > Some(2.7),
                "seed {seed}, speed {speed}: {} for {size:?}",
                alert["text"]
            );
        }
        println!(
            "seed {seed}, speed {speed}: {} large events kept, {} alerts",
            large.len(),
            alerts.len()
        );
    }
}

#[test]
#[ignore = "takes long"]
fn promotion_loses_no_large_earthquake_and_alerts_follow_the_true_magnitude() {
    // Each seed takes a minute or two. AFTERMATCH_SEEDS asks for more than the first.
    let seeds = std::env::var("AFTERMATCH_SEEDS").map_or(1, |it| it.parse().unwrap());
    (1..=seeds).for_each(promotion_keeps_the_large_events_and_alerts_for_them);
}
