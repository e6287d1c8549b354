//! Drives an engine over files.

use std::collections::BTreeMap;

use aftermatch_core::{ChannelFault, ChannelHealth, ChannelId, Segment, Time};
use aftermatch_engine::shaking::ShakingWatch;
use aftermatch_engine::{Engine, Progress, Report};
use aftermatch_formats::waveform::Archive;
use anyhow::{Result, bail};
use tracing::warn;

/// Runs all of `archive` through `engine` and `watch`. `on_progress` receives the data time reached.
pub fn scan(
    engine: &mut Engine,
    archive: &Archive,
    mut watch: Option<&mut ShakingWatch>,
    mut on_report: impl FnMut(Report) -> Result<()> + Send,
    on_progress: impl Fn(Time),
) -> Result<()> {
    let (aliases, step_s) = (engine.setup().network.aliases.clone(), engine.step_s());
    let mut records = archive.segments();
    let mut read_step = || -> Result<Vec<Segment>> {
        let mut batch: Vec<Segment> = Vec::new();
        while batch
            .last()
            .is_none_or(|last| last.start.seconds_since(batch[0].start) < step_s)
        {
            let Some(segment) = records.next().transpose()? else {
                break;
            };
            batch.push(Segment {
                channel: aliases.resolve(segment.channel),
                ..segment
            });
        }
        Ok(batch)
    };
    let mut faults = BTreeMap::new();
    let mut batch = read_step()?;
    while let Some(time) = batch.last().map(|last| last.start) {
        if let Some(watch) = &mut watch {
            for segment in &batch {
                watch.handle_record(segment, &engine.setup().network);
            }
            watch.advance(time);
        }
        for segment in batch {
            engine.handle_record(segment);
        }
        engine.handle_progress(Progress::sorted(time));
        let work = || {
            let mut reports =
                std::iter::from_fn(|| engine.has_full_step().then(|| engine.poll())?);
            reports.try_for_each(&mut on_report)
        };
        let (worked, next) = rayon::join(work, &mut read_step);
        worked?;
        batch = next?;
        faults.extend(current_faults(engine));
        on_progress(time);
    }
    engine.finish().try_for_each(on_report)?;
    if let Some(watch) = watch {
        watch.advance(Time::MAX);
    }
    if archive.corrupt_records() > 0 {
        warn!("{} corrupt records were skipped", archive.corrupt_records());
    }
    warn_of_faults(faults, &current_faults(engine));
    warn_of_unused_data(&engine.health())
}

fn current_faults(engine: &Engine) -> BTreeMap<ChannelId, ChannelFault> {
    let channels = engine.health().into_iter();
    channels.filter_map(|it| Some((it.id, it.fault?))).collect()
}

/// Names the faults that were `seen` during the scan, and those that stand at its end.
fn warn_of_faults(
    mut seen: BTreeMap<ChannelId, ChannelFault>,
    standing: &BTreeMap<ChannelId, ChannelFault>,
) {
    seen.extend(standing.clone());
    let line = |(id, fault): (&ChannelId, &ChannelFault)| {
        let until = match standing.contains_key(id) {
            true => "once that was known",
            false => "until it was well again",
        };
        format!(
            "{}; it was left out of locations and magnitudes {until}",
            fault.describe(id)
        )
    };
    let mut lines: Vec<_> = seen.iter().map(line).collect();
    lines.dedup();
    for line in lines {
        warn!("{line}");
    }
}

/// Names the channels that the scan could not use, in whole or in part.
fn warn_of_unused_data(channels: &[ChannelHealth]) -> Result<()> {
    for channel in channels {
        let ChannelHealth {
            id,
            rejected,
            clipped_samples,
            flat_samples,
            ..
        } = channel;
        if let Some(other) = channel.near_miss.as_ref().filter(|_| channel.records == 0) {
            warn!("{id} has no data, but {other} has; if they are one, add it to network.aliases");
        }
        if *rejected > 0 {
            warn!("{id}: {rejected} records are outside its epochs, or too slow for the band");
        }
        if clipped_samples + flat_samples > 0 {
            warn!("{id}: {clipped_samples} samples were clipped and {flat_samples} were flat");
        }
    }
    if channels.is_empty() {
        bail!("the waveforms have no usable channel of the stations in network.stations");
    }
    if channels.iter().all(|channel| channel.records == 0) {
        bail!(
            "the waveforms have none of the {} channels that the templates use",
            channels.len()
        );
    }
    let empty = channels.iter().filter(|channel| channel.records == 0);
    let empty: Vec<_> = empty.map(|channel| channel.id.to_string()).collect();
    if !empty.is_empty() {
        warn!(
            "{} of the {} channels that the templates use had no data: {}",
            empty.len(),
            channels.len(),
            empty.join(", ")
        );
    }
    Ok(())
}
