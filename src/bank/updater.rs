//! Keeps the running bank in step with the station file, the catalogue file and the store's entries.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use aftermatch_core::{Entry, KnownEvent, TemplateSource, TemplateState, Time};
use aftermatch_engine::Setup;
use aftermatch_engine::templates::{Bank, Skip, Template};
use anyhow::{Context, Result};
use rayon::ThreadPool;
use tracing::{info, warn};

use super::cutting::{ancestors_stations, with_new_stations};
use crate::background::{IDLE, MonitorState, background_pool};
use crate::bank::{CutOutcome, Recut, Skipped};
use crate::config::Settings;
use crate::file_watch::FileWatch;
use crate::inputs;
use crate::project::Project;
use crate::store::sds::Sds;

/// How long after an earthquake its data may still reach the archive or a data centre.
const MAX_DATA_DELAY_S: f64 = 3600.0;

/// The most entries cut in one turn, newest first, so that the first can start detecting early.
const ENTRIES_PER_TURN: usize = 32;

/// A request to read the input files again, whether they seem to have changed or not.
#[derive(Clone, Default)]
pub struct Reload(Arc<AtomicBool>);

impl Reload {
    pub fn request(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    fn take(&self) -> bool {
        self.0.swap(false, Ordering::Relaxed)
    }
}

pub struct BankUpdater {
    project: Project,
    setup: Arc<Setup>,
    pool: ThreadPool,
    /// The catalogue file's ids.
    catalogued: HashSet<String>,
    /// The recipe of each member as it was loaded, whether it made a template or not.
    loaded: BTreeMap<String, String>,
    station_file: FileWatch,
    catalog_files: FileWatch,
    reload: Reload,
    /// Whether the stations have changed since the templates were prepared.
    has_new_stations: bool,
    /// The version of the store's entries from which the bank was built.
    version: Option<i64>,
    /// Entries that wait for their data.
    pending: Vec<Entry>,
    /// When the data centre may be asked again.
    retry: Instant,
    /// Whether some of the catalogue file's templates still need data from the data centre.
    awaits_data_center: bool,
}

impl BankUpdater {
    /// Loads the bank from local data, which may take minutes. It does not ask a data centre.
    pub fn load(mut project: Project, reload: Reload) -> Result<Self> {
        let Settings {
            network, templates, ..
        } = &project.settings;
        let files = [&templates.catalog, &templates.picks, &templates.masters];
        let catalog_files = FileWatch::new(files.into_iter().flatten().cloned());
        let station_file = FileWatch::new(network.stations.clone());
        let mut skipped = Skipped::default();
        let mut log = |skip| skipped.log(skip);
        let (catalogued, _) = project.store_templates(Recut::LocalOnly, &mut log)?;
        let loaded = recipes(&project, &catalogued)?;
        let bank =
            project.load_bank(&loaded.keys().cloned().collect(), Bank::default(), &mut log)?;
        let summary: Vec<_> = bank.templates.iter().map(Template::summary).collect();
        project.store.put_bank_summary(&summary)?;
        match bank.templates.len() {
            0 if project.settings.uses_backprojection() => {
                info!("there is no template yet, so backprojection works alone")
            }
            0 => warn!("there is no template yet; the data is archived for those to come"),
            _ => info!("{bank}"),
        }
        skipped.log_total();
        Ok(Self {
            setup: Arc::new(Setup::new(
                &project.settings.engine_config(),
                &project.network,
                bank,
                project.settings.live_mode(),
            )),
            pool: background_pool("bank", 1)?,
            catalogued,
            loaded,
            station_file,
            catalog_files,
            reload,
            has_new_stations: false,
            version: None,
            pending: Vec::new(),
            retry: Instant::now(),
            awaits_data_center: project.settings.data_center.url.is_some(),
            project,
        })
    }

    pub fn project(&self) -> &Project {
        &self.project
    }

    pub fn setup(&self) -> &Arc<Setup> {
        &self.setup
    }

    /// Sends `changed` a new setup if the bank has changed.
    pub fn turn(&mut self, state: &MonitorState, changed: &Sender<Arc<Setup>>) -> Result<Duration> {
        let is_requested = self.reload.take();
        let has_new_stations =
            (self.station_file.has_changed() || is_requested) && self.read_stations();
        if has_new_stations {
            // The data of a new station is archived at once, since cutting the templates again takes long.
            self.setup = Arc::new(self.setup.with_network(&self.project.network));
            _ = changed.send(Arc::clone(&self.setup));
            (self.has_new_stations, self.version) = (true, None);
        }
        // A catalogue that cannot be read leaves the bank as it is, and holds up nothing else.
        let read = self
            .read_catalog(is_requested || has_new_stations)
            .context("the catalogue's templates stay as they were");
        let version = Some(self.project.store.bank_version()?);
        if self.version != version {
            self.pending = self.project.store.entries()?;
            self.pending
                .retain(|entry| entry.state == TemplateState::Pending);
            self.pending
                .sort_by_key(|entry| std::cmp::Reverse(entry.event.time));
        }
        self.cut_pending(state)?;
        if self.version != version {
            if self.refresh()? {
                // The monitor may have stopped.
                _ = changed.send(Arc::clone(&self.setup));
            }
            self.version = version;
        }
        if let Err(error) = read {
            warn!("{error:#}");
        }
        Ok(IDLE)
    }

    /// Returns whether the stations have changed. A file that cannot be read changes nothing.
    fn read_stations(&mut self) -> bool {
        let new = match inputs::inventory(&self.project.settings) {
            Ok(inventory) => inventory,
            Err(error) => {
                warn!("the stations stay as they were: {error:#}");
                return false;
            }
        };
        let old = &self.project.network.inventory;
        let ids: BTreeSet<_> = old.stations().chain(new.stations()).collect();
        let change = |id| match (old.sites(id), new.sites(id)) {
            (old, new) if old == new => None,
            ([], _) => Some(format!("{id} added")),
            (_, []) => Some(format!("{id} removed")),
            _ => Some(format!("{id} changed")),
        };
        let changes: Vec<_> = ids.into_iter().filter_map(change).collect();
        if changes.is_empty() {
            info!("the stations have not changed");
            return false;
        }
        info!("the stations have changed: {}", changes.join(", "));
        self.project.network.inventory = new;
        true
    }

    /// Rereads the catalogue's files if they have changed, or if `is_forced`.
    fn read_catalog(&mut self, is_forced: bool) -> Result<()> {
        let may_retry = self.awaits_data_center && Instant::now() >= self.retry;
        if !(self.catalog_files.has_changed() || is_forced || may_retry) {
            return Ok(());
        }
        self.awaits_data_center = false;
        let (project, mut skipped) = (&mut self.project, Skipped::default());
        let (ids, cut) = project.store_templates(Recut::Outdated, &mut |skip| skipped.log(skip))?;
        project.members(&ids)?;
        (self.catalogued, self.version, self.awaits_data_center) =
            (ids, None, cut.outage.is_some());
        self.wait_after(&cut, self.awaits_data_center);
        Ok(())
    }

    fn cut_pending(&mut self, state: &MonitorState) -> Result<()> {
        let Project {
            settings, network, ..
        } = &self.project;
        let cutter = crate::bank::cutter(settings, network, &[]);
        let now = state.settled.or(state.data_time).unwrap_or_else(Time::now);
        let has_passed =
            |event: &KnownEvent| cutter.spans(event).iter().all(|(_, span)| span.end <= now);
        let (may_retry, is_stalled) = (Instant::now() >= self.retry, state.is_stalled);
        let is_due = |entry: &&Entry| {
            (entry.reason.is_none() || may_retry)
                && (has_passed(&entry.event) || is_stalled && entry.event.time < now)
        };
        let due: Vec<_> = self
            .pending
            .iter()
            .filter(is_due)
            .take(ENTRIES_PER_TURN)
            .cloned()
            .collect();
        if due.is_empty() {
            return Ok(());
        }
        let may_yet_come = |event: &KnownEvent| {
            state.data_time.is_none() || now.seconds_since(event.time) < MAX_DATA_DELAY_S
        };
        let (count, mut skipped) = (due.len(), Skipped::default());
        let cut = (self.project).store_pending(due, &self.catalogued, may_yet_come, &mut |it| {
            skipped.log(it)
        })?;
        self.wait_after(&cut, cut.stored.len() < count);
        Ok(())
    }

    fn wait_after(&mut self, cut: &CutOutcome, left_some: bool) {
        let usual = Duration::from_secs_f64(self.project.settings.data_center.fill_after_s);
        let asked = cut.outage.as_ref().and_then(|it| it.retry_after());
        if left_some {
            self.retry = Instant::now() + usual.max(asked.unwrap_or_default());
        }
    }

    /// Loads the members that are new or changed, drops those that have gone, and tells whether
    /// there were any.
    fn refresh(&mut self) -> Result<bool> {
        let current = recipes(&self.project, &self.catalogued)?;
        let differing = |these: &BTreeMap<String, String>, those: &BTreeMap<_, _>| -> HashSet<_> {
            let ids = these
                .iter()
                .filter(|&(id, recipe)| those.get(id) != Some(recipe));
            ids.map(|(id, _)| id.clone()).collect()
        };
        let mut new = differing(&current, &self.loaded);
        let mut gone = differing(&self.loaded, &current);
        for id in &new {
            if !self.loaded.contains_key(id) {
                self.add_stations_to_detection(id, &current[id])?;
            }
        }
        if self.has_new_stations {
            new.extend(current.keys().cloned());
            gone.extend(self.loaded.keys().cloned());
        }
        if new.is_empty() && gone.is_empty() {
            return Ok(false);
        }
        let (project, old, mut failed) = (&mut self.project, &self.setup, Vec::new());
        let (setup, summary) = self.pool.install(|| {
            let project = &mut *project;
            let mut note = |skip: Skip| failed.extend(skip.part.is_none().then_some(skip));
            let mut added = project.load_bank(&new, old.extension(), &mut note)?;
            // A template that comes out the same keeps its noise statistics, and needs no backfill.
            let running: HashMap<_, _> = old
                .masters
                .iter()
                .map(|it| (it.id(), &it.template))
                .collect();
            let index = &added.channel_index;
            added.templates.retain(|template| {
                let id = template.event.id.as_str();
                let is_same = running
                    .get(id)
                    .is_some_and(|old| old.digest(index) == template.digest(index));
                !(is_same && gone.remove(id))
            });
            let summary: Vec<_> = added.templates.iter().map(Template::summary).collect();
            anyhow::Ok((old.changed(|id| !gone.contains(id), added), summary))
        })?;
        project.store.atomically(|store| {
            for Skip { event, reason, .. } in &failed {
                warn!("{event} makes no template: {reason}");
                if let Some(entry) = store
                    .entry(event)?
                    .filter(|it| it.state == TemplateState::Active)
                {
                    store.put_entry(
                        &entry.with_state(TemplateState::Failed, Some(reason.to_string())),
                    )?;
                }
            }
            store.amend_bank_summary(&gone, &summary)
        })?;
        let (added, total) = (summary.len(), setup.masters.len());
        let removed = old.masters.len() + added - total;
        if added + removed > 0 {
            info!("{total} templates: {added} added and {removed} removed");
        }
        (self.setup, self.loaded) = (Arc::new(setup), current);
        self.has_new_stations = false;
        Ok(added + removed > 0)
    }

    /// Completes a template that an operator has made of a detection.
    fn add_stations_to_detection(&mut self, id: &str, recipe: &str) -> Result<()> {
        let Project {
            settings,
            network,
            store,
        } = &mut self.project;
        let entry = store
            .entry(id)?
            .filter(|it| it.source == TemplateSource::Operator);
        if let Some(lineage) = entry.and_then(|it| it.lineage)
            && let Some(recording) = store.template(id)?
        {
            let tried = ancestors_stations(store, &lineage.parent)?;
            let archive = Sds::open_read_only(&settings.archive_dir())?;
            let recording = with_new_stations(recording, &tried, settings, network, &archive)?;
            store.put_templates(&[(recording, recipe.to_owned())])?;
        }
        Ok(())
    }
}

/// Returns the recipe of each stored template that belongs in the bank, by its id.
fn recipes(project: &Project, catalogued: &HashSet<String>) -> Result<BTreeMap<String, String>> {
    let (members, mut recipes) = (
        project.members(catalogued)?,
        project.store.template_recipes()?,
    );
    recipes.retain(|id, _| members.contains(id));
    Ok(recipes)
}
