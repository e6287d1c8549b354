//! Imports an EQcorrscan Tribe. It holds a catalogue and, for each template, a line of parameters
//! and a miniSEED file.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use aftermatch_core::{ChannelId, KnownEvent, Time};

use super::builder::{Filter, ImportBuilder, Window};
use super::scdetect::parse_finite;
use super::{Error, Imported};
use crate::text::solutions_in;
use crate::waveform::miniseed::Scanner;

const PARAMETERS: &str = "template_parameters.csv";
/// An event is linked to its template by a comment made of this prefix and the template's name.
const TEMPLATE_COMMENT_PREFIX: &str = "eqcorrscan_template_";
/// The size limit for each file in the archive.
const MAX_BYTES: u64 = 1 << 30;
/// The tolerance for matching a window to a pick. A window starts at the sample nearest to the pick
/// time minus `prepick`, but older versions of EQcorrscan were off by one sample.
const MAX_START_ERROR_SAMPLES: f64 = 2.0;

/// A template's window on one channel.
struct Trace {
    channel: ChannelId,
    start: Time,
    end: Time,
    rate_hz: f64,
}

#[derive(Default)]
struct Files {
    parameters: Option<String>,
    catalog: Option<(PathBuf, Vec<u8>)>,
    traces: HashMap<String, Vec<Trace>>,
}

/// Imports a Tribe from its `.tgz` file or from the unpacked folder. Nothing is written to disk.
pub fn read_tribe(path: &Path) -> Result<Imported, Error> {
    let mut files = Files::read(path).map_err(|error| {
        Error::at(
            path,
            format!("{error}; give the .tgz that `Tribe.write` made"),
        )
    })?;
    let parameters = files
        .parameters
        .ok_or_else(|| Error::at(path, format!("it has no {PARAMETERS}, so it is no Tribe")))?;
    let (name, bytes) = files.catalog.ok_or_else(|| {
        Error::at(path, "it has no tribe_cat.xml; give each template its `event`, with an origin, and write it again")
    })?;
    let solutions = solutions_in(&bytes, &path.join(name))?;
    let mut events = HashMap::new();
    for solution in solutions.iter().filter(|it| it.is_preferred) {
        let names = solution
            .comments
            .iter()
            .filter_map(|text| text.strip_prefix(TEMPLATE_COMMENT_PREFIX));
        events.extend(names.map(|name| (name, &solution.event)));
    }

    let mut builder = ImportBuilder::default();
    for (number, line) in (1..)
        .zip(parameters.lines())
        .filter(|(_, line)| !line.trim().is_empty())
    {
        let pairs = line.split(',').filter_map(|pair| pair.split_once(':'));
        let values: HashMap<_, _> = pairs
            .map(|(key, value)| (key.trim(), value.trim()))
            .collect();
        let name = values.get("name").filter(|name| !name.is_empty());
        let name = *name.ok_or_else(|| {
            Error::at(
                &path.join(PARAMETERS),
                format!("line {number} has no `name: `"),
            )
        })?;
        match (
            events.get(name).copied(),
            files.traces.remove(name).unwrap_or_default(),
        ) {
            (None, _) => builder.note("left out, as it has no event with an origin", name),
            (Some(Err(reason)), _) => builder.note(format!("left out, as {reason}"), name),
            (_, traces) if traces.is_empty() => {
                builder.note("left out, as it has no waveforms", name)
            }
            (Some(Ok(event)), traces) => {
                let event = KnownEvent {
                    id: name.to_owned(),
                    ..event.clone()
                };
                add(&mut builder, event, traces, |key| {
                    parse_finite(values.get(key)?)
                });
            }
        }
    }
    let mut imported = builder.finish(path)?;
    imported
        .notes
        .push("a Tribe holds no threshold, so ours is set from the noise".into());
    Ok(imported)
}

fn add(
    builder: &mut ImportBuilder,
    mut event: KnownEvent,
    traces: Vec<Trace>,
    value: impl Fn(&str) -> Option<f64>,
) {
    // EQcorrscan matches picks by station code only, and picks from Nordic files have no network
    // code.
    for pick in &mut event.picks {
        let mut stations = traces.iter().map(|trace| &trace.channel.station);
        if let Some(station) =
            stations.find(|it| pick.station.network.is_empty() && it.code == pick.station.code)
        {
            pick.station = station.clone();
        }
    }
    let filter = Filter {
        order: value("filt_order"),
        low_hz: value("lowcut"),
        high_hz: value("highcut"),
    };
    let mut windows = Vec::new();
    for trace in traces {
        let phase = value("prepick").and_then(|prepick_s| {
            let error_samples =
                |time: Time| (time.seconds_since(trace.start) - prepick_s).abs() * trace.rate_hz;
            let mut picks = event
                .picks
                .iter()
                .filter(|pick| pick.station == trace.channel.station);
            let pick = picks.find(|pick| error_samples(pick.time) <= MAX_START_ERROR_SAMPLES)?;
            let end_s = trace.end.seconds_since(trace.start) - prepick_s;
            Some((pick.phase, [-prepick_s, (end_s * 1e4).round() / 1e4]))
        });
        if phase.is_none() {
            builder.note(
                "these have windows at no first P or S pick, which are not copied",
                &event.id,
            );
        }
        windows.push(Window {
            channel: trace.channel,
            phase,
            filter,
            rate_hz: Some(trace.rate_hz),
        });
    }
    builder.add(event, windows);
}

impl Files {
    fn read(path: &Path) -> io::Result<Self> {
        let mut files = Self::default();
        if path.is_dir() {
            for entry in fs::read_dir(path)? {
                let path = entry?.path();
                if path.is_file() {
                    files.add_file(&path, &mut File::open(&path)?)?;
                }
            }
            return Ok(files);
        }
        let mut archive = tar::Archive::new(flate2::read::MultiGzDecoder::new(File::open(path)?));
        for entry in archive.entries()? {
            let mut entry = entry?;
            let path = entry.path()?.into_owned();
            files.add_file(&path, &mut entry)?;
        }
        // Read to the end of the gzip stream, so that its checksum is verified.
        io::copy(&mut archive.into_inner().take(MAX_BYTES), &mut io::sink())?;
        Ok(files)
    }

    fn add_file(&mut self, path: &Path, file: &mut dyn Read) -> io::Result<()> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let (mut file, mut bytes) = (file.take(MAX_BYTES), Vec::new());
        if let Some(template) = name.strip_suffix(".ms") {
            let traces = self.traces.entry(template.to_owned()).or_default();
            Scanner::new(&mut file, &mut bytes).visit_all(|_, record| {
                let Ok(header) = record.and_then(|record| record.header()) else {
                    return;
                };
                let (start, end, rate_hz) = (header.start, header.end(), header.rate_hz);
                // One channel may have two windows, which may overlap.
                match traces
                    .last_mut()
                    .filter(|last| last.channel == header.channel)
                {
                    _ if rate_hz == 0.0 => {}
                    Some(last) if start.seconds_since(last.end).abs() * rate_hz < 0.5 => {
                        last.end = end
                    }
                    _ => traces.push(Trace {
                        channel: header.channel,
                        start,
                        end,
                        rate_hz,
                    }),
                }
            })?;
        } else if name == PARAMETERS {
            file.read_to_end(&mut bytes)?;
            self.parameters = Some(String::from_utf8_lossy(&bytes).replace('\u{feff}', ""));
        } else if name.starts_with("tribe_cat.") {
            file.read_to_end(&mut bytes)?;
            self.catalog = Some((PathBuf::from(&*name), bytes));
        }
        match file.limit() {
            0 => Err(io::Error::other(format!(
                "{name} is over the limit of 1 GiB"
            ))),
            _ => Ok(()),
        }
    }
}
