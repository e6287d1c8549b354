//! Transfers the templates from the catalog role's store to the shards, in batches.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use aftermatch_core::{Network, Time};
use aftermatch_engine::Setup;
use aftermatch_engine::detect::Master;
use aftermatch_engine::signal::Preprocessor;
use aftermatch_engine::templates::{Bank, Preparer};
use anyhow::{Context, Result};
use rayon::prelude::*;
use tokio::runtime::Handle;
use tokio::time::timeout;
use tracing::{debug, info};

use super::broker::{Broker, decode, digest, encode, retry_until_ok};
use super::manifest::{
    MANIFEST_KEY, Manifest, ManifestStore, SearchSettings, Shard, TRANSFER_TIMEOUT, TemplateBatch,
};
use crate::channel_selection::ChannelSelection;
use crate::config::Settings;
use crate::project::Project;
use crate::store::{PackedRecording, Store};

/// A batch of this many templates is a few megabytes.
const TEMPLATES_PER_BATCH: usize = 32;

/// The catalog role's masters, by the keys that the shards know them by.
pub struct MasterIndex {
    pub masters: HashMap<u64, Arc<Master>>,
    /// The number of templates in each shard.
    pub sizes: Vec<usize>,
}

/// Publishes the catalog role's bank on NATS. Its methods block.
pub struct BankPublisher {
    runtime: Handle,
    manifests: ManifestStore,
    store: Store,
    settings: Settings,
    manifest: Manifest,
    /// The masters whose keys are known.
    keyed: HashMap<String, (Arc<Master>, u64)>,
}

impl BankPublisher {
    /// Shards that are new to the layout will start after message `start` of the records.
    pub fn new(
        broker: &Broker,
        project: &Project,
        shards: usize,
        since: Option<Time>,
        start: u64,
        runtime: &Handle,
    ) -> Result<Self> {
        let mut manifests = runtime.block_on(ManifestStore::new(broker));
        let (former, search_settings) = (
            runtime.block_on(manifests.poll()),
            SearchSettings::new(&project.settings, &project.network),
        );
        let same = former
            .as_ref()
            .filter(|it| it.layout() == search_settings.layout(shards));
        Ok(Self {
            manifest: Manifest {
                shards,
                search_settings,
                bank_stats: Default::default(),
                selection: ChannelSelection::default(),
                memory_s: 0.0,
                since_ns: since.map(Time::nanos),
                start: same.map_or(start, |it| it.start),
                batches: former.map(|it| it.batches).unwrap_or_default(),
            },
            runtime: runtime.clone(),
            manifests,
            store: Store::open(&project.settings.data_dir)?,
            settings: project.settings.clone(),
            keyed: HashMap::new(),
        })
    }

    pub fn layout(&self) -> u64 {
        self.manifest.layout()
    }

    /// Gives each master its key. Call it before [`Self::publish`].
    pub fn index(&mut self, setup: &Setup) -> Result<MasterIndex> {
        let (mut keyed, mut sizes) = (HashMap::new(), vec![0; self.manifest.shards]);
        for master in &setup.masters {
            let key = match self.keyed.get(master.id()) {
                Some((known, key)) if Arc::ptr_eq(known, master) => *key,
                _ => {
                    digest(&self.packed(master.id())?.fingerprint())
                        ^ u64::from(master.template.digest(&setup.channel_index))
                }
            };
            sizes[Shard::of(master.id(), self.manifest.shards).index] += 1;
            keyed.insert(master.id().to_owned(), (Arc::clone(master), key));
        }
        self.keyed = keyed;
        let masters = self.keyed.values().map(|(it, key)| (*key, Arc::clone(it)));
        Ok(MasterIndex {
            masters: masters.collect(),
            sizes,
        })
    }

    /// Stores the templates that the broker lacks, and then the manifest that names them.
    pub fn publish(
        &mut self,
        setup: &Setup,
        selection: ChannelSelection,
        memory_s: f64,
    ) -> Result<()> {
        let mut unsent: HashMap<_, _> = self
            .keyed
            .iter()
            .map(|(id, it)| (id.clone(), it.1))
            .collect();
        let mut batches = self.manifest.batches.clone();
        for batch in &mut batches {
            (batch.members)
                .retain(|(id, key)| unsent.get(id) == Some(key) && unsent.remove(id).is_some());
        }
        let spent: Vec<_> = batches.extract_if(.., |it| it.members.is_empty()).collect();
        let shard = |(id, _): &(String, u64)| Shard::of(id, self.manifest.shards).index;
        let mut unsent = Vec::from_iter(unsent);
        unsent.sort_by_cached_key(|it| (shard(it), it.0.clone()));
        for members in unsent
            .chunk_by(|a, b| shard(a) == shard(b))
            .flat_map(|it| it.chunks(TEMPLATES_PER_BATCH))
        {
            let packed = members.iter().map(|(id, key)| Ok((*key, self.packed(id)?)));
            let name = self.put("templates", &encode(&packed.collect::<Result<Vec<_>>>()?));
            batches.push(TemplateBatch {
                name,
                members: members.to_vec(),
            });
        }
        let manifest = &mut self.manifest;
        manifest.search_settings = SearchSettings::new(&self.settings, &setup.network);
        (manifest.batches, manifest.bank_stats) = (batches, setup.config.bank_stats);
        (manifest.selection, manifest.memory_s) = (selection, memory_s);

        let name = self.put("manifest", &encode(&self.manifest));
        let ManifestStore { state, objects, .. } = &self.manifests;
        let point = || async { Ok(state.put(MANIFEST_KEY, name.clone().into()).await?) };
        self.runtime
            .block_on(retry_until_ok("publish the bank", point));
        let former = self.manifests.name.clone().filter(|it| *it != name);
        let is_in_use = |name: &String| self.manifest.batches.iter().any(|it| it.name == *name);
        for name in spent
            .into_iter()
            .map(|it| it.name)
            .chain(former)
            .filter(|it| !is_in_use(it))
        {
            if let Err(error) = self.runtime.block_on(objects.delete(&name)) {
                debug!("{name} stays on NATS: {error}");
            }
        }
        self.manifests.name = Some(name);
        Ok(())
    }

    fn packed(&self, id: &str) -> Result<PackedRecording> {
        self.store
            .packed_template(id)?
            .with_context(|| format!("template {id} is not stored"))
    }

    /// Stores an object under a name made of its content, and returns that.
    fn put(&self, kind: &str, bytes: &[u8]) -> String {
        let name = format!("{kind}-{:016x}", digest(bytes));
        let put = || async {
            Ok(timeout(
                TRANSFER_TIMEOUT,
                self.manifests.objects.put(&*name, &mut &*bytes),
            )
            .await??)
        };
        self.runtime
            .block_on(retry_until_ok("store templates on NATS", put));
        name
    }
}

/// A shard's share of the bank.
#[derive(Clone)]
pub struct ShardBank {
    pub setup: Arc<Setup>,
    pub keys: Arc<HashMap<String, u64>>,
    settings: Arc<Settings>,
    shard: Shard,
}

impl ShardBank {
    pub fn empty(settings: Settings, network: &Network, shard: Shard) -> Self {
        Self {
            setup: Arc::new(Setup::new(
                &settings.engine_config(),
                network,
                Bank::default(),
                settings.live_mode(),
            )),
            keys: Arc::default(),
            settings: Arc::new(settings),
            shard,
        }
    }

    /// Returns the bank that `manifest` describes, which must have the same layout. It blocks, and
    /// fails if a batch has been replaced on NATS meanwhile.
    pub fn updated(
        &self,
        manifest: &Manifest,
        manifests: &ManifestStore,
        runtime: &Handle,
    ) -> Result<Self> {
        let members = manifest.batches.iter().flat_map(|batch| &batch.members);
        let own = members.filter(|(id, _)| Shard::of(id, self.shard.count) == self.shard);
        let keys: HashMap<String, u64> = own.cloned().collect();
        let is_new =
            |(id, key): &&(String, u64)| keys.contains_key(id) && self.keys.get(id) != Some(key);

        let (preprocessor, mut added) = (
            Preprocessor::new(&self.settings.processing),
            self.setup.extension(),
        );
        let (_, network) = manifest.settings_and_network()?;
        let preparer = Preparer::new(&self.settings.templates, &preprocessor, &network);
        for TemplateBatch { name, members } in &manifest.batches {
            let new: HashSet<u64> = members.iter().filter(is_new).map(|it| it.1).collect();
            if !new.is_empty() {
                let mut packed: Vec<(u64, PackedRecording)> =
                    decode(&runtime.block_on(manifests.fetch(name))?)?;
                packed.retain(|(key, _)| new.contains(key));
                let prepare = |(_, it): (u64, PackedRecording)| {
                    Ok(preparer.prepare(&it.unpack()?, &mut Vec::new()))
                };
                let prepared: Vec<_> =
                    packed.into_par_iter().map(prepare).collect::<Result<_>>()?;
                prepared.into_iter().flatten().for_each(|it| added.push(it));
            }
        }
        let mut setup = self
            .setup
            .with_network(&network)
            .changed(|id| keys.get(id) == self.keys.get(id), added);
        setup.config.bank_stats = manifest.bank_stats;
        if keys != *self.keys {
            let (count, stations) = (setup.masters.len(), setup.channel_index.stations.len());
            info!(
                "shard {} has {count} templates on {stations} stations",
                self.shard
            );
        }
        Ok(Self {
            setup: Arc::new(setup),
            keys: Arc::new(keys),
            ..self.clone()
        })
    }
}
