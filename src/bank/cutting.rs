//! Cuts earthquakes from wherever their waveforms are: files, the archive, or a data centre.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;

use aftermatch_core::{ChannelId, KnownEvent, Network, Recording, Segment, StationId, Time};
use aftermatch_engine::signal::Preprocessor;
use aftermatch_engine::templates::{Cutter, Skip};
use aftermatch_formats::waveform::Archive;
use anyhow::Result;
use rayon::prelude::*;
use tracing::warn;

use crate::backfill::Records;
use crate::config::Settings;
use crate::fdsn;
use crate::store::Store;
use crate::store::sds::Sds;

/// A station that lacks more than this much of a template's span is requested from the data centre.
const SHORTFALL_S: f64 = 1.0;

pub struct Waveforms<'a> {
    settings: &'a Settings,
    network: &'a Network,
    files: Option<Archive>,
    archive: Sds,
    cutter: Cutter<'a>,
    centre: Option<fdsn::Client>,
    /// Why the data centre is no longer asked.
    pub outage: Option<fdsn::Error>,
}

impl<'a> Waveforms<'a> {
    /// The data centre is asked only if `may_ask`, and only for data not in the files or the
    /// archive.
    pub fn new(
        settings: &'a Settings,
        network: &'a Network,
        files: Option<Archive>,
        may_ask: bool,
    ) -> Result<Self> {
        let archive = Sds::open_read_only(&settings.archive_dir())?;
        let mut available: BTreeSet<_> = archive.channels().into_iter().collect();
        available.extend(files.iter().flat_map(Archive::channels));
        let cutter = cutter(settings, network, &Vec::from_iter(available));
        for station in cutter.unknown_stations() {
            warn!("the waveforms have station {station}, which the stations file does not list");
        }
        let centre = may_ask.then(|| data_center(settings)).flatten();
        Ok(Self {
            settings,
            network,
            files,
            archive,
            cutter,
            centre,
            outage: None,
        })
    }

    /// Each event's recording, with what was left out of it.
    pub fn cut(&mut self, events: &[&KnownEvent]) -> Result<Vec<(Recording, Vec<Skip>)>> {
        let cut_locally = |event: &&KnownEvent| {
            let mut skips = Vec::new();
            let read = |channel: &_, span| self.read(channel, span);
            Ok((self.cutter.cut(event, read, &mut skips)?, skips))
        };
        let mut cuts: Vec<_> = events.par_iter().map(cut_locally).collect::<Result<_>>()?;
        for (recording, _) in &mut cuts {
            if let Err(error) = self.complete(recording) {
                warn!("{error}");
                (self.centre, self.outage) = (None, Some(error));
            }
        }
        Ok(cuts)
    }

    fn read(&self, channel: &ChannelId, span: Range<Time>) -> Result<Vec<Segment>> {
        let filed = self
            .files
            .as_ref()
            .map(|files| files.read(channel, span.start, span.end));
        match filed.transpose()?.filter(|segments| !segments.is_empty()) {
            Some(segments) => Ok(segments),
            None => Ok(Segment::cut(
                &self.archive.read(channel, span.clone())?,
                &span,
            )),
        }
    }

    /// Fetches the stations that `recording` lacks, in whole or in part.
    fn complete(&self, recording: &mut Recording) -> Result<(), fdsn::Error> {
        let Some(centre) = &self.centre else {
            return Ok(());
        };
        let Network {
            inventory, aliases, ..
        } = self.network;
        let mut windows = Vec::new();
        for (station, span) in self.cutter.spans(&recording.event) {
            let covers = |it: &Segment| {
                it.channel.station == *station
                    && it.start <= span.start.plus_seconds(SHORTFALL_S)
                    && it.end() >= span.end.plus_seconds(-SHORTFALL_S)
            };
            if !recording.segments.iter().any(covers) {
                let channels = inventory.seismic_channels(station);
                let names = channels.iter().flat_map(|id| aliases.names_of(id));
                windows.extend(names.map(|name| (name, span.clone())));
            }
        }
        let mut records: BTreeMap<ChannelId, Vec<Segment>> = BTreeMap::new();
        centre.waveforms(&windows, &mut |record, _| {
            records
                .entry(record.channel.clone())
                .or_default()
                .push(record);
        })?;
        let available: Vec<_> = records.keys().cloned().collect();
        let read =
            |channel: &ChannelId, span| Ok::<_, Infallible>(Segment::cut(&records[channel], &span));
        let cutter = cutter(self.settings, self.network, &available);
        let Ok(fetched) = cutter.cut(&recording.event, read, &mut Vec::new());
        let most = self.settings.templates.max_stations;
        *recording = with_stations_of(fetched, &recording.segments, most);
        Ok(())
    }
}

pub fn data_center(settings: &Settings) -> Option<fdsn::Client> {
    let timeout = Duration::from_secs_f64(settings.data_center.timeout_s);
    Some(fdsn::Client::new(
        settings.data_center.url.as_ref()?,
        timeout,
    ))
}

pub fn cutter<'a>(
    settings: &'a Settings,
    network: &'a Network,
    available: &[ChannelId],
) -> Cutter<'a> {
    Cutter::new(
        &settings.templates,
        &Preprocessor::new(&settings.processing),
        network,
        available,
    )
}

/// The stations of the template `id`, and of those that it descends from.
pub fn ancestors_stations(store: &Store, id: &str) -> Result<BTreeSet<StationId>> {
    let mut stations = BTreeSet::new();
    let mut seen = BTreeSet::new();
    let mut next = Some(id.to_owned());
    while let Some(id) = next.filter(|id| seen.insert(id.clone())) {
        let segments = store.template(&id)?.into_iter().flat_map(|it| it.segments);
        stations.extend(segments.map(|it| it.channel.station));
        next = store
            .entry(&id)?
            .and_then(|it| it.lineage)
            .map(|it| it.parent);
    }
    Ok(stations)
}

/// A detection's waveforms have only the stations that picked it. This adds those of the archive
/// that are not among the `tried`, and keeps the nearest `templates.max_stations`. A station that was
/// tried and gave no pick stays out, since it is noisy or faulty.
pub fn with_new_stations(
    recording: Recording,
    tried: &BTreeSet<StationId>,
    settings: &Settings,
    network: &Network,
    archive: &impl Records,
) -> Result<Recording> {
    let read = |channel: &_, span: Range<Time>| {
        anyhow::Ok(Segment::cut(&archive.read(channel, span.clone())?, &span))
    };
    let cutter = cutter(settings, network, &archive.channels());
    let mut archived = cutter.cut(&recording.event, read, &mut Vec::new())?;
    let is_new = |segment: &Segment| !tried.contains(&segment.channel.station);
    if !archived.segments.iter().any(is_new) {
        return Ok(recording);
    }
    let own: BTreeSet<_> = recording
        .segments
        .iter()
        .map(|it| &it.channel.station)
        .collect();
    archived
        .segments
        .retain(|it| is_new(it) || own.contains(&it.channel.station));
    Ok(with_stations_of(
        archived,
        &recording.segments,
        settings.templates.max_stations,
    ))
}

/// Adds the stations of `others`, which are sorted, that `recording` does not have.
pub fn with_stations_of(
    mut recording: Recording,
    others: &[Segment],
    max_stations: usize,
) -> Recording {
    let own = recording.segments.iter();
    let mut stations: BTreeSet<_> = own.map(|it| it.channel.station.clone()).collect();
    for station in others.chunk_by(|a, b| a.channel.station == b.channel.station) {
        if stations.len() < max_stations && stations.insert(station[0].channel.station.clone()) {
            recording.segments.extend_from_slice(station);
        }
    }
    Segment::sort(&mut recording.segments);
    recording
}
