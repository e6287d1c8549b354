//! What the catalog role tells the others: the settings, the network and the bank's members.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use aftermatch_core::{
    Aliases, ChannelId, Instrument, Layer, Network, Position, Site, StationId, Time, VelocityModel,
};
use aftermatch_engine::detect::{BankStats, DetectionSettings, GridSettings};
use aftermatch_engine::signal::ProcessingSettings;
use aftermatch_engine::templates::TemplateSettings;
use anyhow::{Context, Result, anyhow};
use async_nats::jetstream::{kv, object_store::ObjectStore};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use super::broker::{Broker, decode, digest, encode, retry_until_ok};
use crate::channel_selection::ChannelSelection;
use crate::config::{MAX_SHARDS, Settings};

/// The key whose value names the present manifest's object.
pub(super) const MANIFEST_KEY: &str = "manifest";
const POLL: Duration = Duration::from_millis(200);
/// An object that is being fetched when the broker goes away never arrives.
pub(super) const TRANSFER_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Serialize, Deserialize)]
pub struct Manifest {
    pub shards: usize,
    #[serde(rename = "method")]
    pub(super) search_settings: SearchSettings,
    #[serde(rename = "census")]
    pub(super) bank_stats: BankStats,
    #[serde(rename = "wanted")]
    pub selection: ChannelSelection,
    pub memory_s: f64,
    /// From when the catalog needed data when it started, in nanoseconds.
    pub(super) since_ns: Option<i64>,
    /// The message of the records after which a shard that is new to this layout starts.
    pub start: u64,
    #[serde(rename = "parcels")]
    pub(super) batches: Vec<TemplateBatch>,
}

/// Every setting that affects what a template detects. The shards take them from the manifest, so
/// that all roles agree.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SearchSettings {
    processing: ProcessingSettings,
    templates: TemplateSettings,
    detection: DetectionSettings,
    grid: GridSettings,
    max_wait_s: f64,
    /// Each sensor's position, with its epoch in nanoseconds.
    sites: Vec<(StationId, Option<ChannelId>, Position, [i64; 2])>,
    /// One for each of `sites`.
    #[serde(default)]
    instruments: Vec<Instrument>,
    layers: Vec<[f64; 3]>,
    aliases: Aliases,
}

/// A NATS object that holds some templates.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct TemplateBatch {
    pub name: String,
    /// The id and key of each template that is still in the bank. A key is a digest of the stored
    /// template, and of what the stations' metadata makes of it.
    pub members: Vec<(String, u64)>,
}

/// One of `count` shares of the bank.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shard {
    pub index: usize,
    pub count: usize,
}

impl Shard {
    /// The jump consistent hash (Lamping & Veach 2014): one more shard takes its share from the
    /// others, and nothing else moves.
    pub fn of(id: &str, count: usize) -> Self {
        let (mut state, mut index) = (digest(id.as_bytes()), 0);
        loop {
            state = state
                .wrapping_mul(2_862_933_555_777_941_757)
                .wrapping_add(1);
            let share = ((state >> 33) + 1) as f64 / (1_u64 << 31) as f64;
            match ((index + 1) as f64 / share) as usize {
                next if next < count => index = next,
                _ => return Self { index, count },
            }
        }
    }
}

impl FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers = text
            .split_once('/')
            .and_then(|(i, n)| i.parse().ok().zip(n.parse().ok()));
        match numbers {
            Some((index, count)) if index < count && count <= MAX_SHARDS => {
                Ok(Self { index, count })
            }
            _ => Err(format!(
                "write I/N with I from 0 to N - 1, such as 0/3, and N up to {MAX_SHARDS}"
            )),
        }
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.index, self.count)
    }
}

impl Manifest {
    /// The layout is a digest of the search settings and the number of shards. The shards restart
    /// when it changes. It leaves out the stations, which change while they run.
    pub fn layout(&self) -> u64 {
        self.search_settings.layout(self.shards)
    }

    pub fn since(&self) -> Option<Time> {
        self.since_ns.map(Time::from_nanos)
    }

    /// The settings and the network of the catalog role.
    pub fn settings_and_network(&self) -> Result<(Settings, Network)> {
        let SearchSettings {
            processing,
            templates,
            detection,
            grid,
            max_wait_s,
            sites,
            instruments,
            layers,
            aliases,
        } = self.search_settings.clone();
        let mut settings = Settings {
            processing,
            templates,
            detection,
            grid,
            ..Settings::default()
        };
        settings.source.max_wait_s = max_wait_s;
        let mut instruments = instruments.into_iter();
        let site = |(station, channel, position, [start, end]): (_, _, _, [i64; 2])| Site {
            station,
            channel,
            position,
            epoch: Time::from_nanos(start)..Time::from_nanos(end),
            instrument: instruments.next().unwrap_or_default(),
        };
        let layer = |[top_km, vp_km_s, vs_km_s]: [f64; 3]| Layer {
            top_km,
            vp_km_s,
            vs_km_s,
        };
        const UNUSABLE: &str = "the catalog role's settings cannot be used here";
        settings
            .validate()
            .map_err(|cause| anyhow!("{UNUSABLE}: {cause}"))?;
        let model = VelocityModel::new(layers.into_iter().map(layer).collect())
            .map_err(|cause| anyhow!("{UNUSABLE}: {cause}"))?;
        Ok((
            settings,
            Network {
                inventory: sites.into_iter().map(site).collect(),
                model,
                aliases,
            },
        ))
    }
}

impl SearchSettings {
    pub fn new(
        settings: &Settings,
        Network {
            inventory,
            model,
            aliases,
        }: &Network,
    ) -> Self {
        let sites = inventory
            .stations()
            .flat_map(|id| inventory.sites(id))
            .cloned();
        let instruments = sites.clone().map(|it| it.instrument).collect();
        let site = |it: Site| {
            (
                it.station,
                it.channel,
                it.position,
                [it.epoch.start.nanos(), it.epoch.end.nanos()],
            )
        };
        Self {
            processing: ProcessingSettings {
                threads: None,
                ..settings.processing.clone()
            },
            templates: TemplateSettings {
                catalog: None,
                picks: None,
                masters: None,
                waveforms: Vec::new(),
                promote: false,
                ..settings.templates.clone()
            },
            detection: settings.detection.clone(),
            grid: settings.grid.clone(),
            max_wait_s: settings.source.max_wait_s,
            instruments,
            sites: sites.map(site).collect(),
            layers: model
                .layers()
                .iter()
                .map(|it| [it.top_km, it.vp_km_s, it.vs_km_s])
                .collect(),
            aliases: aliases.clone(),
        }
    }

    pub fn layout(&self, shards: usize) -> u64 {
        let fixed = Self {
            sites: Vec::new(),
            instruments: Vec::new(),
            ..self.clone()
        };
        digest(&encode(&(fixed, shards)))
    }
}

/// The NATS buckets that hold the manifest and the templates.
pub struct ManifestStore {
    pub(super) state: kv::Store,
    pub(super) objects: ObjectStore,
    /// The name of the manifest object that was last read.
    pub(super) name: Option<String>,
}

impl ManifestStore {
    pub async fn new(broker: &Broker) -> Self {
        let open = || async {
            Ok(Self {
                state: broker.state().await?,
                objects: broker.objects().await?,
                name: None,
            })
        };
        retry_until_ok("open the buckets on NATS", open).await
    }

    /// Waits for a manifest that it has not returned before.
    pub async fn next(&mut self) -> Manifest {
        loop {
            if let Some(manifest) = self.poll().await {
                return manifest;
            }
            tokio::time::sleep(POLL).await;
        }
    }

    pub async fn poll(&mut self) -> Option<Manifest> {
        let (name, manifest) = retry_until_ok("read the bank from NATS", || self.newer()).await?;
        self.name = Some(name);
        Some(manifest)
    }

    async fn newer(&self) -> Result<Option<(String, Manifest)>> {
        let name = self.state.get(MANIFEST_KEY).await?;
        let name = name.map(|it| String::from_utf8_lossy(&it).into_owned());
        match name.filter(|name| Some(name) != self.name.as_ref()) {
            Some(name) => Ok(Some((name.clone(), decode(&self.fetch(&name).await?)?))),
            None => Ok(None),
        }
    }

    pub(super) async fn fetch(&self, name: &str) -> Result<Vec<u8>> {
        let (mut object, mut bytes) = (self.objects.get(name).await?, Vec::new());
        let read = timeout(TRANSFER_TIMEOUT, object.read_to_end(&mut bytes)).await;
        read.with_context(|| format!("{name} did not arrive"))??;
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shards_are_even_and_one_more_moves_only_its_own_share() {
        let ids: Vec<_> = (0..10_000).map(|n| format!("t{n}")).collect();
        let mut sizes = [0_usize; 5];
        for id in &ids {
            let [before, after] = [4, 5].map(|count| Shard::of(id, count).index);
            assert!(after == before || after == 4);
            sizes[after] += 1;
        }
        assert!(
            sizes.iter().all(|size| size.abs_diff(2000) < 150),
            "{sizes:?}"
        );
    }

    #[test]
    fn a_shard_is_read_only_within_its_count() {
        assert_eq!("2/3".parse(), Ok(Shard { index: 2, count: 3 }));
        for text in ["3/3", "0/0", "-1/3", "1", "a/b", "1/99999", ""] {
            assert!(text.parse::<Shard>().is_err(), "{text}");
        }
    }
}
