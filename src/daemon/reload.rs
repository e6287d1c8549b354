//! Answers SIGHUP, and says which changed settings need a restart.

use std::path::PathBuf;
use std::time::Duration;

use tokio::sync::mpsc;
use tracing::{info, warn};

use crate::bank::Reload;
use crate::config::{self, Settings};
use crate::file_watch::FileWatch;

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Compares the `running` settings with what `load` gives, at each SIGHUP and whenever their `file`
/// changes. SIGHUP also requests the returned [`Reload`]. Call it inside the runtime.
pub fn follow_settings(
    running: Settings,
    file: PathBuf,
    load: impl Fn() -> Result<Settings, config::Error> + Send + 'static,
) -> std::io::Result<Reload> {
    let mut hangups = hangups()?;
    let reload = Reload::default();
    let requested = reload.clone();
    let mut settings_file = FileWatch::new([file]);
    let mut model_file = FileWatch::new(running.network.velocity_model.clone());
    tokio::spawn(async move {
        let mut has_model_changed = false;
        loop {
            let is_hangup = tokio::select! {
                Some(()) = hangups.recv() => true,
                () = tokio::time::sleep(LOOK_EVERY) => false,
            };
            if is_hangup {
                info!("SIGHUP: reading the files again");
                requested.request();
            }
            let is_new_model = model_file.has_changed();
            has_model_changed |= is_new_model;
            if !(settings_file.has_changed() || is_new_model || is_hangup) {
                continue;
            }
            match load() {
                Ok(saved) => {
                    let mut changed = running.differences(&saved);
                    changed
                        .extend(has_model_changed.then(|| "the velocity model's file".to_owned()));
                    match changed.join(", ") {
                        none if none.is_empty() => info!("no setting has changed"),
                        keys => warn!("these changes need a restart: {keys}"),
                    }
                }
                Err(error) => warn!("a restart would fail on the changed settings: {error}"),
            }
        }
    });
    Ok(reload)
}

/// Receives each SIGHUP. Where there is no such signal, it is closed.
fn hangups() -> std::io::Result<mpsc::Receiver<()>> {
    let (sender, hangups) = mpsc::channel(1);
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let mut signals = signal(SignalKind::hangup())?;
        tokio::spawn(async move {
            while signals.recv().await.is_some() && sender.send(()).await.is_ok() {}
        });
    }
    #[cfg(not(unix))]
    drop(sender);
    Ok(hangups)
}
