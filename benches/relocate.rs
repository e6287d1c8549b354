//! How `aftermatch relocate` scales: `cargo bench --bench relocate [-- EVENTS...]`.
//!
//! Simulates each number of events on ten stations, spoils their catalogue by 2 km on each axis,
//! and times the command from its start to its last line. Needs Linux, and 200 kB of disk an event.

use std::error::Error;
use std::fmt::Write;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Of latitude, and of longitude where the simulator's earthquakes are; and a kilometre of depth.
const UNITS_KM: [f64; 3] = [111.09, 82.2, 1.0];
const CATALOGUE_ERROR_KM: f64 = 2.0;

fn main() -> Result<()> {
    let mut counts: Vec<usize> = std::env::args().filter_map(|a| a.parse().ok()).collect();
    if counts.is_empty() {
        counts = vec![1000, 10_000];
    }
    println!("events  relocated  seconds  CPU seconds  peak MiB  RMS error m");
    for count in counts {
        let folder = tempfile::tempdir()?;
        let folder = folder.path();
        let simulate = format!("simulate . --templates {count} --duration-s 1");
        run(folder, &simulate)?;
        let truth = spoil(&folder.join("catalog.csv"))?;
        // Cutting the templates is no part of relocation.
        run(folder, "export --format csv")?;
        let [seconds, cpu_s, peak_mib] = run(folder, "relocate --format csv")?;

        let table = fs::read_to_string(folder.join("output"))?;
        let mut errors = Vec::new();
        for (line, truth) in table.lines().skip(1).zip(truth) {
            if !line.contains("unbonded") {
                let found = place_km(line.split(',').skip(4))?;
                errors.push([0, 1, 2].map(|axis| found[axis] - truth[axis]));
            }
        }
        let (placed, rms_m) = (errors.len(), 1000.0 * scatter(&errors));
        println!(
            "{count:6}  {placed:9}  {seconds:7.1}  {cpu_s:11.1}  {peak_mib:8.0}  {rms_m:11.0}"
        );
    }
    Ok(())
}

/// Runs a command into the file `output`, and returns its seconds, CPU seconds and peak MiB.
fn run(folder: &Path, arguments: &str) -> Result<[f64; 3]> {
    let output = match arguments.starts_with("simulate") {
        true => Stdio::null(),
        false => File::create(folder.join("output"))?.into(),
    };
    let started = Instant::now();
    let mut child = Command::new(env!("CARGO_BIN_EXE_aftermatch"))
        .args(arguments.split(' '))
        .current_dir(folder)
        .stdout(output)
        .spawn()?;
    let (mut peak_kib, mut ticks) = (0.0, 0.0);
    while child.try_wait()?.is_none() {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id()))?;
        if let Some(line) = status.lines().find_map(|line| line.strip_prefix("VmHWM:")) {
            peak_kib = line.trim_end_matches("kB").trim().parse()?;
        }
        let stat = fs::read_to_string(format!("/proc/{}/stat", child.id()))?;
        let user_and_system = stat.split(' ').skip(13).take(2);
        ticks = user_and_system.flat_map(str::parse::<f64>).sum();
        std::thread::sleep(Duration::from_millis(20));
    }
    match child.wait()?.success() {
        true => Ok([
            started.elapsed().as_secs_f64(),
            ticks / 100.0,
            peak_kib / 1024.0,
        ]),
        false => Err(format!("`aftermatch {arguments}` failed").into()),
    }
}

/// Moves each event of the catalogue, and returns where they were.
fn spoil(catalog: &Path) -> Result<Vec<[f64; 3]>> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut normal = || (0..12).map(|_| rng.f64()).sum::<f64>() - 6.0;
    let text = fs::read_to_string(catalog)?;
    let (header, rows) = text.split_once('\n').ok_or("the catalogue is empty")?;
    let (mut spoiled, mut truth) = (format!("{header}\n"), Vec::new());
    for row in rows.lines() {
        let cells: Vec<&str> = row.split(',').collect();
        let km = place_km(cells[2..].iter().copied())?;
        let [north, east, down] =
            [0, 1, 2].map(|axis| (km[axis] + CATALOGUE_ERROR_KM * normal()) / UNITS_KM[axis]);
        let (id, time, magnitude) = (cells[0], cells[1], cells[5]);
        writeln!(spoiled, "{id},{time},{north},{east},{down},{magnitude}")?;
        truth.push(km);
    }
    fs::write(catalog, spoiled)?;
    Ok(truth)
}

/// From cells that begin with latitude, longitude and depth.
fn place_km<'a>(cells: impl Iterator<Item = &'a str>) -> Result<[f64; 3]> {
    let mut place = UNITS_KM;
    for (km, cell) in place.iter_mut().zip(cells) {
        *km *= cell.parse::<f64>()?;
    }
    Ok(place)
}

/// The RMS distance from the centroid.
fn scatter(points: &[[f64; 3]]) -> f64 {
    let mean = |value: &dyn Fn(&[f64; 3]) -> f64| {
        points.iter().map(value).sum::<f64>() / points.len() as f64
    };
    let variance = |axis: usize| mean(&|p| p[axis].powi(2)) - mean(&|p| p[axis]).powi(2);
    (0..3).map(variance).sum::<f64>().sqrt()
}
