//! Runs a job again and again on a thread of its own.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use aftermatch_core::Time;
use aftermatch_engine::Setup;
use anyhow::Result;
use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::{error, info};

use crate::store::Numbered;

/// The time allowed for waves to travel from a source to the stations. A search of some data starts
/// at origin times this much earlier, to find earthquakes whose waves were already on their way.
pub const TRAVEL_S: f64 = 120.0;
/// The wait between two looks at the store, when there was nothing to do.
pub const IDLE: Duration = Duration::from_millis(200);
const AFTER_FAILURE: Duration = Duration::from_secs(5);

/// A callback that receives the changes that a background task has committed.
pub type Publish = Arc<dyn Fn(&[Numbered]) + Send + Sync>;

/// A snapshot of the live monitor's progress, for the background tasks.
#[derive(Clone)]
pub struct MonitorState {
    pub setup: Arc<Setup>,
    /// See [`aftermatch_engine::Engine::memory_s`].
    pub memory_s: f64,
    /// How far the network's data has come.
    pub data_time: Option<Time>,
    /// The monitor has reported every event before this origin time.
    pub settled: Option<Time>,
    /// The data has stopped, so that waiting for more is of no use.
    pub is_stalled: bool,
}

pub struct BackgroundTasks {
    pub state: watch::Receiver<MonitorState>,
    pub stop: CancellationToken,
}

impl BackgroundTasks {
    /// Calls `turn` repeatedly on a new thread. `turn` returns how long to wait before the next
    /// call. A failure is logged once and retried. The thread is never joined, which is safe
    /// because it writes only in transactions.
    pub fn start(
        &self,
        name: &'static str,
        mut turn: impl FnMut(&MonitorState) -> Result<Duration> + Send + 'static,
    ) -> Result<()> {
        let (state, stop) = (self.state.clone(), self.stop.clone());
        thread::Builder::new().name(name.into()).spawn(move || {
            let mut failure = None;
            while !stop.is_cancelled() {
                let now = state.borrow().clone();
                let outcome = turn(&now);
                drop(now);
                let cause = outcome.as_ref().err().map(|error| format!("{error:#}"));
                match &cause {
                    _ if cause == failure || stop.is_cancelled() => {}
                    Some(cause) => error!("{name}: {cause}; will try again"),
                    None => info!("{name}: working again"),
                }
                failure = cause;
                thread::sleep(outcome.unwrap_or(AFTER_FAILURE));
            }
        })?;
        Ok(())
    }
}

/// Builds a pool of low-priority threads. They should take no lock that live detection needs.
pub fn background_pool(name: &'static str, threads: usize) -> Result<ThreadPool> {
    let pool = ThreadPoolBuilder::new().num_threads(threads);
    let pool = pool.thread_name(move |number| format!("{name}-{number}"));
    // Only Linux gives each thread a niceness of its own.
    #[cfg(target_os = "linux")]
    let pool = pool.start_handler(|_| _ = rustix::process::nice(10));
    Ok(pool.build()?)
}
