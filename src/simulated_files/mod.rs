//! Writes a simulated data set as a folder of inputs that a monitor can use as it is.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::ops::Range;
use std::path::Path;

use aftermatch_core::{Phase, Time};
use aftermatch_engine::simulate::{DataSet, Quake, Scenario, Station};
use aftermatch_formats::waveform::miniseed;
use anyhow::{Context, Result, ensure};
use rayon::prelude::*;

const RECORD_BYTES: usize = 512;
/// Bounds memory, yet leaves only about one record in two hundred part-filled.
const CHUNK_SAMPLES: f64 = 65_536.0;

const BEFORE_P_S: f64 = 8.0;
const AFTER_S_S: f64 = 12.0;

const SETTINGS: &str = r#"[network]
stations = "stations.csv"
velocity_model = "model.csv"

[templates]
catalog = "catalog.csv"
picks = "picks.csv"
waveforms = ["templates"]
"#;

/// Fills `folder`, which must be new or empty, and returns how many earthquakes the continuous
/// data holds.
pub fn write(set: &DataSet, folder: &Path) -> Result<usize> {
    create_empty(folder)?;
    let scenario = set.scenario();
    let templates = set.template_quakes();
    write_tables(folder, &scenario, &templates)?;

    let [cuts, continuous] = ["templates", "waveforms"].map(|name| folder.join(name));
    create_empty(&cuts)?;
    create_empty(&continuous)?;
    scenario.stations.par_iter().try_for_each(|station| {
        let windows = templates.iter().map(|quake| {
            let [p, s] = [Phase::P, Phase::S].map(|it| scenario.arrival(quake, station, it));
            p.plus_seconds(-BEFORE_P_S)..s.plus_seconds(AFTER_S_S)
        });
        write_station(&cuts, &scenario, station, &templates, windows)?;
        write_station(
            &continuous,
            &scenario,
            station,
            &scenario.quakes,
            chunks(set),
        )
    })?;

    // Last, so that a folder left unfinished cannot be taken for a data set.
    write_text(
        &folder.join("monitor.toml"),
        SETTINGS.lines().map(String::from),
    )?;
    Ok(scenario.quakes.len())
}

fn chunks(set: &DataSet) -> impl Iterator<Item = Range<Time>> {
    let chunk_s = CHUNK_SAMPLES / set.sample_rate_hz;
    let edge = move |i: u64| Scenario::START.plus_seconds(set.duration_s.min(i as f64 * chunk_s));
    (0..)
        .map(move |i| edge(i)..edge(i + 1))
        .take_while(|chunk| !chunk.is_empty())
}

fn create_empty(folder: &Path) -> Result<()> {
    let name = folder.display();
    let mut entries = fs::create_dir_all(folder)
        .and_then(|()| fs::read_dir(folder))
        .with_context(|| format!("cannot use {name} as a folder"))?;
    ensure!(
        entries.next().is_none(),
        "{name} is not empty; name a new or empty folder"
    );
    Ok(())
}

fn write_tables(folder: &Path, scenario: &Scenario, templates: &[Quake]) -> Result<()> {
    let table = |name: &str, header: &str, rows: &mut dyn Iterator<Item = String>| {
        write_text(
            &folder.join(name),
            std::iter::once(header.to_owned()).chain(rows),
        )
    };

    let mut stations = scenario
        .stations
        .iter()
        .map(|Station { id, position, .. }| {
            let (latitude, longitude) = (position.latitude, position.longitude);
            let elevation_m = -1000.0 * position.depth_km;
            format!(
                "{},{},{latitude:.6},{longitude:.6},{elevation_m:.0}",
                id.network, id.code
            )
        });
    table(
        "stations.csv",
        "network,station,latitude,longitude,elevation_m",
        &mut stations,
    )?;

    let layers = scenario.model.layers().iter();
    let mut layers = layers.map(|it| format!("{},{},{}", it.top_km, it.vp_km_s, it.vs_km_s));
    table("model.csv", "top_km,vp_km_s,vs_km_s", &mut layers)?;

    let header = "id,time,latitude,longitude,depth_km,magnitude";
    table(
        "catalog.csv",
        header,
        &mut numbered('t', templates).map(catalog_row),
    )?;
    table(
        "truth.csv",
        header,
        &mut numbered('e', &scenario.quakes).map(catalog_row),
    )?;

    let mut picks = numbered('t', templates).flat_map(|(id, quake)| {
        let picks = scenario.known_event(quake, &id).picks.into_iter();
        picks.map(move |pick| {
            let station = pick.station;
            format!(
                "{id},{},{},{},{}",
                station.network, station.code, pick.phase, pick.time
            )
        })
    });
    table(
        "picks.csv",
        "event_id,network,station,phase,time",
        &mut picks,
    )
}

fn numbered(prefix: char, quakes: &[Quake]) -> impl Iterator<Item = (String, &Quake)> {
    (1..).map(move |n| format!("{prefix}{n:06}")).zip(quakes)
}

fn catalog_row((id, quake): (String, &Quake)) -> String {
    let at = quake.position;
    format!(
        "{id},{},{:.6},{:.6},{:.4},{:.3}",
        quake.time, at.latitude, at.longitude, at.depth_km, quake.magnitude
    )
}

fn write_text(path: &Path, mut lines: impl Iterator<Item = String>) -> Result<()> {
    File::create_new(path)
        .map(BufWriter::new)
        .and_then(|mut file| {
            lines.try_for_each(|line| writeln!(file, "{line}"))?;
            file.flush()
        })
        .with_context(|| cannot_write(path))
}

/// One file for each channel, holding what the station records of `quakes` in `spans`.
fn write_station(
    folder: &Path,
    scenario: &Scenario,
    station: &Station,
    quakes: &[Quake],
    spans: impl Iterator<Item = Range<Time>>,
) -> Result<()> {
    let mut files = Vec::new();
    for channel in station.channels() {
        let path = folder.join(format!("{channel}.mseed"));
        let file = File::create_new(&path).with_context(|| cannot_write(&path))?;
        files.push((file, path));
    }
    for span in spans {
        for (segment, (file, path)) in scenario
            .record(station, quakes, span)
            .iter()
            .zip(&mut files)
        {
            let records = miniseed::encode(segment, RECORD_BYTES)?;
            file.write_all(&records.concat())
                .with_context(|| cannot_write(path))?;
        }
    }
    Ok(())
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

#[cfg(test)]
mod tests;
