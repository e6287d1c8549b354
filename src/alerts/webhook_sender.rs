//! Delivers queued alerts to one webhook, in order, so that a follow-up never arrives first.

use std::time::Duration;

use aftermatch_net::retry_delay;
use prometheus::{IntCounter, IntGauge};
use tracing::{error, info, warn};

use super::webhook::Webhook;
use super::{AlertMetrics, POLL};
use crate::store::outbox::DeliveryState;
use crate::store::{Error, Store};

/// The wait between attempts doubles from `FIRST_WAIT` up to `LONGEST_WAIT`.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A receiver's `Retry-After` is obeyed up to this.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(900);
/// An alert whose content is rejected this many times in a row is given up, so that it does not
/// block later alerts.
const MAX_REJECTIONS: u32 = 5;

pub struct WebhookSender {
    store: Store,
    webhook: Webhook,
    pending: IntGauge,
    /// Counters of attempts, indexed by the resulting `DeliveryState`.
    attempts: [IntCounter; 3],
    /// Failed attempts to deliver the current alert.
    failures: u32,
    /// Consecutive attempts in which the receiver rejected that alert's content.
    rejections: u32,
}

impl WebhookSender {
    pub fn new(store: Store, webhook: Webhook, metrics: &AlertMetrics) -> Self {
        let name = webhook.name.as_str();
        Self {
            store,
            pending: metrics.pending.with_label_values(&[name]),
            attempts: ["failed", "delivered", "refused"]
                .map(|outcome| metrics.attempts.with_label_values(&[name, outcome])),
            webhook,
            failures: 0,
            rejections: 0,
        }
    }

    /// Tries the oldest alert, and returns the time to wait before the next call.
    pub fn step(&mut self) -> Result<Duration, Error> {
        let name = &self.webhook.name;
        self.pending.set(self.store.count_owed(name)?);
        let Some((number, alert)) = self.store.next_owed(name)? else {
            return Ok(POLL);
        };
        let failure = self.webhook.send(&alert).err();
        let is_rejection = failure.as_ref().is_some_and(|it| it.is_content_rejected);
        self.rejections = if is_rejection { self.rejections + 1 } else { 0 };
        let (state, wait) = match &failure {
            None => {
                info!("alert {} reached the webhook {name}", alert.id);
                (DeliveryState::Delivered, Duration::ZERO)
            }
            Some(cause) if self.rejections >= MAX_REJECTIONS => {
                error!(
                    "the webhook {name} will not take alert {}: {cause}",
                    alert.id
                );
                (DeliveryState::Refused, Duration::ZERO)
            }
            Some(cause) => {
                self.failures += 1;
                let backoff = retry_delay(self.failures, FIRST_WAIT, LONGEST_WAIT);
                if self.failures.is_power_of_two() {
                    warn!(
                        "attempt {} at the webhook {name} failed: {cause}",
                        self.failures
                    );
                }
                let requested = cause.retry_after.unwrap_or_default();
                (
                    DeliveryState::Pending,
                    backoff.max(requested.min(LONGEST_RETRY_AFTER)),
                )
            }
        };
        if state != DeliveryState::Pending {
            (self.failures, self.rejections) = (0, 0);
        }
        self.attempts[state as usize].inc();
        let cause = failure.map(|failure| failure.to_string());
        (self.store).note_attempt(number, name, state, cause.as_deref())?;
        Ok(wait)
    }
}
