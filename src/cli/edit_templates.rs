//! `aftermatch templates add`, `remove`, `disable` and `enable`. They need no lock: a running
//! monitor takes up their changes within a moment.

use std::collections::HashSet;
use std::io::{Write, stdout};
use std::path::PathBuf;

use aftermatch_core::TemplateState;
use aftermatch_engine::templates::{Bank, Skip};
use anyhow::{Result, ensure};
use tracing::warn;

use crate::bank::Recut;
use crate::config::Settings;
use crate::project::Project;
use crate::store::Store;

pub fn add(
    mut settings: Settings,
    catalog: Option<PathBuf>,
    picks: Option<PathBuf>,
    waveforms: Vec<PathBuf>,
    events: &[String],
) -> Result<()> {
    let usual = settings.clone();
    let templates = &mut settings.templates;
    (templates.catalog, templates.picks) = (catalog, picks);
    let has_own_files = !waveforms.is_empty();
    if has_own_files {
        templates.waveforms = waveforms;
    }
    let mut project = Project::open(settings)?;
    if has_own_files {
        project.waveforms(&[])?;
    }
    let given = project.catalog()?;
    let asked = given.events.len() + given.skipped.len() + events.len();
    given
        .skipped
        .iter()
        .for_each(|(id, reason)| warn!("{id} is not added: {reason}"));

    // Cut first, so that a running monitor does not look for the waveforms elsewhere.
    let mut log = |skip: Skip| {
        if skip.part.is_none() {
            warn!("{} is not added: {}", skip.event, skip.reason);
        }
    };
    let mut new = Vec::new();
    for event in &given.events {
        match project.store.check_unused(&event.id)? {
            Ok(()) => new.push(event),
            Err(denied) => warn!("{denied}"),
        }
    }
    let stored = project.store_events(&new, &mut log)?.stored;
    let mut added = 0;
    for batch in new.chunks(256) {
        let ids = batch
            .iter()
            .map(|it| it.id.clone())
            .filter(|id| stored.contains(id));
        let usable = project
            .load_bank(&ids.collect(), Bank::default(), &mut log)?
            .templates;
        let usable: HashSet<_> = usable.into_iter().map(|it| it.event.id).collect();
        added += usable.len();
        project.store.atomically(|store| {
            let mut usable = batch.iter().filter(|it| usable.contains(&it.id));
            usable.try_for_each(|&event| anyhow::Ok(store.add_known(event.clone())??))
        })?;
    }
    for id in events {
        match project.store.add_detection(id)? {
            Ok(()) => added += 1,
            Err(denied) => warn!("{denied}"),
        }
    }
    rebuild_if_idle(usual)?;
    writeln!(stdout(), "{added} templates added")?;
    ensure!(
        added == asked,
        "{} of the {asked} were not added; see above",
        asked - added
    );
    Ok(())
}

/// Changes all of `ids` or none.
pub fn set_state(settings: &Settings, ids: &[String], state: TemplateState) -> Result<()> {
    let mut store = Store::open(&settings.data_dir)?;
    store.atomically(|store| {
        ids.iter()
            .try_for_each(|id| anyhow::Ok(store.order(id, state)??))
    })?;
    if state == TemplateState::Active {
        rebuild_if_idle(settings.clone())?;
    }
    Ok(writeln!(stdout(), "{} templates {state}", ids.len())?)
}

/// Rebuilds the bank for `templates list`, unless a running monitor will do so.
fn rebuild_if_idle(settings: Settings) -> Result<()> {
    let mut project = Project::open(settings)?;
    if let Ok(_lock) = project.store.lock_writer() {
        project.build_bank(Recut::Outdated, &mut drop)?;
    }
    Ok(())
}
