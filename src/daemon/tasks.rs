//! Starts the tasks that a live monitor runs beside detection.
//!
//! Each has its own thread and its own connection to the store, so that none can hold up
//! detection. They pass work to each other through the store, so the work survives a restart:
//!
//! ```text
//! agency, promotion, the API, the input files -> bank entries -> bank updater -> the engine
//! a new template, late data, a filled gap -> backfill jobs -> backfill -> events
//! ```

use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

use aftermatch_engine::Setup;
use anyhow::Result;
use prometheus::IntGauge;
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::agency::AgencyPoller;
use crate::api::Metrics;
use crate::archive::{GapFiller, pruner};
use crate::backfill::Backfill;
use crate::background::{BackgroundTasks, MonitorState, Publish};
use crate::bank::{BankUpdater, Promoter};
use crate::store::sds::Sds;

/// The running tasks. Dropping it stops them.
pub struct MonitorTasks {
    pub state: watch::Sender<MonitorState>,
    /// Each change of the bank.
    pub setups: Receiver<Arc<Setup>>,
    _running: DropGuard,
}

impl MonitorTasks {
    pub fn start(
        mut bank_updater: BankUpdater,
        state: MonitorState,
        archive: Option<&Arc<Sds>>,
        metrics: &Metrics,
        publish: &Publish,
    ) -> Result<Self> {
        let (state, stop) = (watch::Sender::new(state), CancellationToken::new());
        let tasks = BackgroundTasks {
            state: state.subscribe(),
            stop: stop.clone(),
        };
        let project = bank_updater.project();
        let settings = &project.settings;
        let help = "Past time that is still to be searched in the archive.";
        let remaining = metrics.add(prometheus::Gauge::new("backfill_remaining_seconds", help));
        let size = metrics.add(IntGauge::new(
            "archive_bytes",
            "Size of the waveform archive.",
        ));
        if let Some(archive) = archive {
            let (archive, publish) = (Arc::clone(archive), Arc::clone(publish));
            tasks.start("prune", pruner(settings, Arc::clone(&archive), size))?;
            if let Some(mut filler) = GapFiller::new(settings, Arc::clone(&archive))? {
                tasks.start("fill", move |state| filler.turn(state))?;
            }
            let mut backfill = Backfill::new(settings, archive, remaining, publish, stop.clone())?;
            let watched = state.subscribe();
            tasks.start("backfill", move |_| backfill.turn(&watched))?;
        }
        if let Some(mut poller) = AgencyPoller::new(project, metrics, Arc::clone(publish))? {
            tasks.start("agency", move |state| poller.turn(state))?;
        }
        if settings.templates.promote {
            let mut promoter = Promoter::new(project.reopen()?, archive, Arc::clone(publish))?;
            let watched = state.subscribe();
            tasks.start("promote", move |_| promoter.turn(&watched))?;
        }
        let (changed, setups) = channel();
        tasks.start("bank", move |state| bank_updater.turn(state, &changed))?;
        Ok(Self {
            state,
            setups,
            _running: stop.drop_guard(),
        })
    }
}
