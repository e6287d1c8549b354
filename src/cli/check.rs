//! `aftermatch check`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io::{self, Write, stdout};
use std::path::Path;

use aftermatch_core::{ChannelId, Method, Network, Time};
use aftermatch_engine::backprojection::SourceGrid;
use aftermatch_engine::detect::Master;
use aftermatch_engine::motion::{Component, Shortcoming};
use aftermatch_engine::templates::{Bank, ChannelIndex};
use aftermatch_formats::waveform::Archive;
use anyhow::{Context, Result, ensure};

use super::options::Options;
use super::templates::{NO_TEMPLATES, build_and_print_skips};
use crate::bank::Recut;
use crate::channel_selection::ChannelSelection;
use crate::config::{self, Settings};
use crate::daemon;
use crate::project::Project;
use crate::store::Store;

#[derive(clap::Args)]
pub struct Args {
    /// Also listen to the SeedLink servers, until every channel is heard or the wait is over
    #[arg(long)]
    connect: bool,
    #[command(flatten)]
    options: Options,
}

pub fn run(args: Args) -> Result<()> {
    let settings = args.options.load()?;
    if args.connect {
        settings.source.require_servers()?;
    }
    settings
        .http
        .check_tokens()
        .map_err(|cause| config::Error(cause.to_string()))?;
    settings
        .alerts
        .open_webhooks()
        .map_err(|cause| config::Error(cause.to_string()))?;
    // The bank is built in a copy, so that settings can be tried beside a running monitor.
    let scratch = tempfile::tempdir().context("cannot make a temporary folder; set TMPDIR")?;
    let data_dir = settings.data_dir.clone();
    let mut project = Project::open(Settings {
        data_dir: scratch.path().into(),
        ..settings
    })?;
    let stored = copy_templates(&data_dir, &mut project.store)?;
    let templates = &project.settings.templates;
    let needs_files = templates.catalog.is_some() && project.settings.data_center.url.is_none();
    let archive = match project.waveforms(&[]) {
        Err(_) if templates.waveforms.is_empty() && !needs_files => None,
        Err(error) if stored > 0 && !error.is::<config::Error>() => Some(Err(error)),
        opened => Some(Ok(opened?)),
    };
    let recut = if matches!(archive, Some(Ok(_))) {
        Recut::All
    } else {
        Recut::Outdated
    };
    let (bank, summary) = build_and_print_skips(&mut project, recut)?;

    let (settings, network) = (&project.settings, &project.network);
    describe_network(settings, network)?;
    match &archive {
        Some(Ok(archive)) => describe_waveforms(archive, network)?,
        Some(Err(error)) => line(
            "warning",
            format!("{error:#}; the stored templates are used"),
        )?,
        None => {}
    }
    line("bank", summary)?;
    let channel_index = bank.channel_index.clone();
    if !bank.templates.is_empty() {
        describe_stations(&bank, settings, network)?;
        describe_metadata(&channel_index, network)?;
        describe_methods(&project)?;
        describe_grids(&project, bank)?;
    } else {
        let has_agency = settings.agency.url.is_some();
        ensure!(
            has_agency || settings.templates.catalog.is_none(),
            NO_TEMPLATES
        );
        describe_methods(&project)?;
        if !has_agency && !settings.uses_backprojection() {
            let advice = "add \"backprojection\" to detection.methods, set templates.catalog or agency.url, or add templates while it runs";
            line(
                "warning",
                format!("`run` will only archive the data; {advice}"),
            )?;
        } else if !has_agency && !settings.templates.promote {
            let advice = "set templates.promote = true to make templates of them";
            line(
                "warning",
                format!("without templates, only the larger earthquakes are found; {advice}"),
            )?;
        }
    }
    describe_background_tasks(settings)?;
    describe_monitor(settings, &data_dir)?;
    if args.connect {
        describe_servers(settings, network, &channel_index)?;
    }
    Ok(())
}

fn line(label: &str, text: impl Display) -> io::Result<()> {
    writeln!(stdout(), "{label:<11} {text}")
}

fn joined(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    items.join(", ")
}

/// Stored templates count even when their waveforms are gone. Returns how many there are.
fn copy_templates(data_dir: &Path, to: &mut Store) -> Result<usize> {
    if !data_dir.exists() {
        return Ok(0);
    }
    let from = Store::open(data_dir)?;
    let recipes: Vec<_> = from.template_recipes()?.into_iter().collect();
    for batch in recipes.chunks(64) {
        let mut templates = Vec::new();
        for (id, recipe) in batch {
            templates.extend(from.template(id)?.map(|it| (it, recipe.clone())));
        }
        to.put_templates(&templates)?;
    }
    from.entries()?
        .iter()
        .try_for_each(|entry| to.put_entry(entry))?;
    Ok(recipes.len())
}

fn describe_network(settings: &Settings, network: &Network) -> io::Result<()> {
    let model = match &settings.network.velocity_model {
        Some(file) => format!("the velocity model in {}", file.display()),
        None => "the IASP91 crust".to_owned(),
    };
    let stations = network.inventory.stations().count();
    line("network", format!("{stations} stations, and {model}"))
}

fn describe_waveforms(archive: &Archive, network: &Network) -> io::Result<()> {
    let channels = archive.channels();
    if let Some(span) = archive.span() {
        let (count, start, end) = (channels.len(), span.start, span.end);
        let text = format!("{count} channels, from {start:.19} to {end:.19}");
        line("waveforms", text)?;
    }
    let resolved = channels.into_iter().map(|id| network.aliases.resolve(id));
    let recorded: BTreeSet<_> = resolved.map(|id| id.station).collect();
    let is_unlisted = |id: &&_| network.inventory.sites(id).is_empty();
    for unlisted in recorded.iter().filter(is_unlisted) {
        let mut listed = network.inventory.stations();
        let advice = match listed.find(|id| id.code == unlisted.code) {
            Some(id) => format!("if it is {id}, add \"{unlisted}\" = \"{id}\" to network.aliases"),
            None => "it is not used".to_owned(),
        };
        let text = format!("{unlisted} has waveforms but is not in the stations file; {advice}");
        line("warning", text)?;
    }
    let listed = network.inventory.stations();
    match joined(listed.filter(|id| !recorded.contains(id))) {
        names if names.is_empty() => Ok(()),
        names => line("warning", format!("there are no waveforms of {names}")),
    }
}

fn describe_stations(bank: &Bank, settings: &Settings, network: &Network) -> io::Result<()> {
    let ChannelIndex {
        stations,
        channels,
        components,
        ..
    } = &bank.channel_index;
    let mut numbers: Vec<_> = (0..stations.len()).collect();
    numbers.sort_by_key(|&number| &stations[number].0);
    for number in numbers {
        let own = channels.iter().filter(|(_, station)| *station == number);
        let own: BTreeSet<&ChannelId> = own.map(|(id, _)| id).collect();
        let users = (bank.templates.iter())
            .filter(|template| template.stations.iter().any(|it| it.station == number));
        let text = format!("{} in {} templates", joined(&own), users.count());
        line("", text)?;
        let has_ended =
            |it: &&Component| own.contains(&it.channel) && !it.is_recorded(network, Time::now());
        let ended: BTreeSet<_> = components
            .iter()
            .filter(has_ended)
            .map(|it| &it.channel)
            .collect();
        let ended = joined(ended);
        if !ended.is_empty() && !settings.source.seedlink.is_empty() {
            let advice = "so today's data would be rejected; update the stations file";
            line("warning", format!("no epoch is open for {ended}, {advice}"))?;
        }
    }
    Ok(())
}

/// Says which changes of an instrument the stations file leaves uncorrected.
fn describe_metadata(channel_index: &ChannelIndex, network: &Network) -> io::Result<()> {
    let mut lacking = BTreeMap::<_, BTreeSet<_>>::new();
    for component in &channel_index.components {
        for shortcoming in component.shortcomings(network) {
            lacking
                .entry(shortcoming)
                .or_default()
                .insert(&component.channel);
        }
    }
    if lacking.is_empty() {
        return line(
            "metadata",
            "every channel has a sensitivity and an orientation",
        );
    }
    let all: BTreeSet<_> = channel_index.channels.iter().map(|(id, _)| id).collect();
    for (shortcoming, channels) in lacking {
        let names = match channels == all {
            true if !matches!(shortcoming, Shortcoming::NotConvertible(_)) => {
                "any channel".to_owned()
            }
            _ => joined(channels),
        };
        match shortcoming {
            Shortcoming::NoSensitivity => line(
                "metadata",
                format!(
                    "a change of gain cannot be corrected, since there is no sensitivity for {names}"
                ),
            ),
            Shortcoming::NoOrientation => line(
                "metadata",
                format!(
                    "a turned sensor cannot be corrected, since there is no azimuth or dip for {names}"
                ),
            ),
            Shortcoming::NotConvertible(time) => line(
                "warning",
                format!(
                    "from {time:.19}, no data can be converted to the templates of {names}; give the old and new channels a sensitivity, azimuth and dip, or add them to network.aliases"
                ),
            ),
        }?;
    }
    Ok(())
}

fn describe_methods(project: &Project) -> io::Result<()> {
    let Settings {
        processing,
        detection,
        ..
    } = &project.settings;
    let bands = processing.bands_hz.iter();
    let text = format!(
        "{} in {} Hz, at {} samples a second",
        joined(&detection.methods),
        joined(bands.map(|[low, high]| format!("{low}-{high}"))),
        processing.sample_rate_hz
    );
    line("detection", text)?;
    if detection.methods.contains(&Method::Backprojection) {
        match SourceGrid::new(
            &detection.backprojection,
            &project.network,
            &processing.bands_hz,
        ) {
            Some(grid) => line("region", format!("backprojection on {grid}"))?,
            None => line(
                "warning",
                "backprojection needs 3 stations at different places, so it is off",
            )?,
        }
    }

    Ok(())
}

fn describe_grids(project: &Project, bank: Bank) -> io::Result<()> {
    // A grid depends only on its own template, so one template's engine gives the config for all.
    let sample = Bank {
        templates: bank.templates[..1].to_vec(),
        channel_index: bank.channel_index,
    };
    let engine = project.engine(sample);
    let grids = bank.templates.into_iter().map(|template| {
        let master = Master::new(template, &engine.setup().config);
        let (step, half) = (master.widest().step_km, master.widest().whole.high);
        let radius = |axis: usize| step[axis] * f64::from(half[axis]);
        [radius(0), step[0], radius(2), step[2]]
    });
    let grids: Vec<_> = grids.collect();
    let [radius, step, depth_radius, depth_step] = std::array::from_fn(|i| {
        let values = || grids.iter().map(|grid| grid[i]);
        let ends = [
            values().fold(f64::MAX, f64::min),
            values().fold(0.0, f64::max),
        ];
        match ends.map(|km| (km * 1000.0).round() / 1000.0) {
            [least, most] if least == most => format!("{least} km"),
            [least, most] => format!("{least} to {most} km"),
        }
    });
    let axis = |radius: &str, step: &str| match radius {
        "0 km" => "not searched".to_owned(),
        _ => format!("within {radius} of each template, in steps of {step}"),
    };
    line("grid", format!("epicentre {}", axis(&radius, &step)))?;
    line("", format!("depth {}", axis(&depth_radius, &depth_step)))
}

fn describe_background_tasks(settings: &Settings) -> io::Result<()> {
    let Settings {
        archive,
        backfill,
        agency,
        data_center,
        ..
    } = settings;
    let (days, gb, hours) = (archive.days, archive.max_gb, backfill.hours);
    match archive.is_kept() {
        true => line(
            "archive",
            format!("{days} days or {gb} GB; new templates search back {hours} h"),
        )?,
        false => line(
            "archive",
            "none, so late data is not used and nothing is backfilled",
        )?,
    }
    for (label, url) in [("agency", &agency.url), ("data centre", &data_center.url)] {
        url.iter().try_for_each(|url| line(label, url))?;
    }
    let most = settings.promotion.max_templates;
    match settings.templates.promote {
        true => line(
            "promotion",
            format!("up to {most} detections become templates"),
        ),
        false => Ok(()),
    }
}

fn describe_monitor(Settings { source, http, .. }: &Settings, data_dir: &Path) -> io::Result<()> {
    match joined(&source.seedlink) {
        none if none.is_empty() => line("sources", "none; `run` needs source.seedlink")?,
        servers => line("sources", servers)?,
    }
    let wait = format!("up to {} s for a late station", source.max_wait_s);
    line("wait", wait)?;
    line("store", data_dir.display())?;
    line("service", format!("http://{}", http.listen))
}

fn describe_servers(
    settings: &Settings,
    network: &Network,
    channel_index: &ChannelIndex,
) -> Result<()> {
    let (selection, mut heard) = (
        ChannelSelection::new(settings, network, channel_index),
        BTreeSet::<ChannelId>::new(),
    );
    let now = Time::now();
    let components = channel_index.components.iter();
    let expected: BTreeSet<_> = components
        .flat_map(|it| it.preferred(network, now))
        .collect();
    let is_enough = |heard: &BTreeSet<ChannelId>| {
        let is_heard = |station: &_| heard.iter().any(|id| id.station == *station);
        expected.is_subset(heard)
            && (!expected.is_empty() || selection.stations().into_iter().all(is_heard))
    };
    daemon::until_signal(async |stop| {
        let survey = daemon::survey(&settings.source, &selection, &mut heard, is_enough);
        stop.run_until_cancelled(survey).await;
        Ok(())
    })?;
    let (live, missing): (Vec<_>, Vec<_>) = expected.iter().partition(|id| heard.contains(id));
    let all = expected.len();
    let mut stations: BTreeSet<_> = live.iter().map(|id| &id.station).collect();
    let mut asked = channel_index.stations.len();
    if all == 0 {
        stations = heard.iter().map(|id| &id.station).collect();
        asked = network.inventory.stations().count();
        line("heard", format!("{} of {asked} stations", stations.len()))?;
    } else {
        line("heard", format!("{} of {all} channels", live.len()))?;
    }
    let sources = channel_index.sources(network);
    for id in missing {
        match heard
            .difference(&sources)
            .find(|other| id.may_be_renamed_to(other))
        {
            Some(other) => line("warning", daemon::near_miss_advice(id, other))?,
            None => line("warning", format!("{id} sent nothing"))?,
        }
    }
    let needed = settings.templates.min_stations.min(asked);
    ensure!(
        stations.len() >= needed,
        "{} stations sent data, and a detection needs {needed}; check source.seedlink",
        stations.len()
    );
    Ok(())
}
