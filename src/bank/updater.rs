//! Keeps the running bank in step with the catalogue file and the store's entries.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant, SystemTime};

use aftermatch_core::{Entry, KnownEvent, TemplateState, Time};
use aftermatch_engine::Setup;
use aftermatch_engine::templates::{Bank, Skip, Template};
use anyhow::{Context, Result};
use rayon::ThreadPool;
use tracing::{info, warn};

use crate::background::{IDLE, MonitorState, background_pool};
use crate::bank::{CutOutcome, Recut, Skipped};
use crate::project::Project;

/// How long after an earthquake its data may still reach the archive or a data centre.
const MAX_DATA_DELAY_S: f64 = 3600.0;

/// The most entries cut in one turn, newest first, so that the first can start detecting early.
const ENTRIES_PER_TURN: usize = 32;

/// When each input file last changed, and its size.
type FileStamps = Vec<Option<(SystemTime, u64)>>;

pub struct BankUpdater {
    project: Project,
    setup: Arc<Setup>,
    pool: ThreadPool,
    /// The catalogue file's ids.
    catalogued: HashSet<String>,
    /// The recipe of each member as it was loaded, whether it made a template or not.
    loaded: BTreeMap<String, String>,
    /// The input files' stamps when they were last read.
    stamp_read: FileStamps,
    /// Their stamps at the last turn.
    stamp_seen: FileStamps,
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
    pub fn load(mut project: Project) -> Result<Self> {
        let (stamp, mut skipped) = (stamp(&project), Skipped::default());
        let mut log = |skip| skipped.log(skip);
        let (catalogued, _) = project.store_templates(Recut::LocalOnly, &mut log)?;
        let loaded = recipes(&project, &catalogued)?;
        let bank =
            project.load_bank(&loaded.keys().cloned().collect(), Bank::default(), &mut log)?;
        let summary: Vec<_> = bank.templates.iter().map(Template::summary).collect();
        project.store.put_bank_summary(&summary)?;
        match bank.templates.len() {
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
            stamp_read: stamp.clone(),
            stamp_seen: stamp,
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
        // A catalogue that cannot be read leaves the bank as it is, and holds up nothing else.
        let read = self
            .read_catalog()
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

    /// Rereads the input files after a change, once they are the same in two turns running.
    fn read_catalog(&mut self) -> Result<()> {
        let now = stamp(&self.project);
        let is_unchanged = std::mem::replace(&mut self.stamp_seen, now.clone()) == now;
        let is_due =
            now != self.stamp_read || self.awaits_data_center && Instant::now() >= self.retry;
        if !(is_unchanged && is_due) {
            return Ok(());
        }
        (self.stamp_read, self.awaits_data_center) = (now, false);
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
        let (new, gone) = (
            differing(&current, &self.loaded),
            differing(&self.loaded, &current),
        );
        if new.is_empty() && gone.is_empty() {
            return Ok(false);
        }
        let (project, old, mut failed) = (&mut self.project, &self.setup, Vec::new());
        let (setup, summary) = self.pool.install(|| {
            let project = &mut *project;
            let mut note = |skip: Skip| failed.extend(skip.part.is_none().then_some(skip));
            let added = project.load_bank(&new, old.extension(), &mut note)?;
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
        Ok(added + removed > 0)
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

fn stamp(project: &Project) -> FileStamps {
    let templates = &project.settings.templates;
    let of = |path| {
        fs::metadata(path)
            .and_then(|it| Ok((it.modified()?, it.len())))
            .ok()
    };
    let files = [&templates.catalog, &templates.picks, &templates.masters];
    files.into_iter().flatten().map(of).collect()
}
