//! Reports readiness and status to systemd, and feeds its watchdog.

use std::time::Duration;

use sd_notify::NotifyState;
use tokio_util::sync::CancellationToken;

use crate::api::Service;

/// This is far shorter than any sensible `WatchdogSec`.
const REPORT_EVERY: Duration = Duration::from_millis(500);

/// Runs until `stop` is cancelled, and does nothing unless systemd started the process.
///
/// The first [`Service::set_monitor`] says that the monitor is starting. The next makes it ready,
/// and the watchdog is fed only while more keep coming. So a hung engine is restarted, but not one
/// that only lacks data, which a restart would not mend.
pub async fn run(service: Service, stop: CancellationToken) {
    let mut has_failed = false;
    let notify = |states: &[NotifyState]| {
        if let Err(error) = sd_notify::notify(states)
            && !std::mem::replace(&mut has_failed, true)
        {
            tracing::warn!("cannot report to systemd: {error}");
        }
    };
    report(&service, &stop, notify).await;
}

async fn report(
    service: &Service,
    stop: &CancellationToken,
    mut notify: impl FnMut(&[NotifyState]),
) {
    let mut seen = 1;
    while stop
        .run_until_cancelled(tokio::time::sleep(REPORT_EVERY))
        .await
        .is_some()
    {
        let (heartbeats, problems) = (service.heartbeats(), service.problems().join("; "));
        // A line break would begin another assignment.
        let status = match problems.replace(char::is_control, " ") {
            problems if problems.is_empty() => "monitoring".to_owned(),
            problems => problems,
        };
        let mut states = vec![NotifyState::Status(&status)];
        if heartbeats > seen {
            states.extend((seen == 1).then_some(NotifyState::Ready));
            states.push(NotifyState::Watchdog);
            seen = heartbeats;
        }
        notify(&states);
    }
    notify(&[NotifyState::Stopping]);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::{HttpSettings, MonitorStatus};

    #[tokio::test(start_paused = true)]
    async fn the_watchdog_is_fed_only_while_the_engine_reports() {
        let service = Service::new("never-opened", HttpSettings::default());
        let (stop, mut sent) = (CancellationToken::new(), Vec::new());
        let engine = async {
            // It starts, loads its bank, works for two periods, and hangs.
            tokio::time::sleep(REPORT_EVERY / 2).await;
            for reports in [true, false, true, true, false] {
                if reports {
                    service.set_monitor(MonitorStatus::default());
                }
                tokio::time::sleep(REPORT_EVERY).await;
            }
            stop.cancel();
        };
        let note = |states: &[NotifyState]| {
            let states = states.iter().map(ToString::to_string);
            sent.push(
                states
                    .filter(|it| !it.starts_with("STATUS="))
                    .collect::<String>(),
            );
        };
        tokio::join!(engine, report(&service, &stop, note));
        assert_eq!(
            sent,
            ["", "", "READY=1WATCHDOG=1", "WATCHDOG=1", "", "STOPPING=1"]
        );
    }
}
