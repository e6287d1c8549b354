//! Checks catalogue changes and the monitor's health against the rules, and queues the alerts.
//!
//! Each alert is saved in one transaction with its position in the change log. So after a crash no
//! change is skipped, and none raises its alert twice.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use aftermatch_core::{Event, StationId, Time};
use aftermatch_engine::shaking::Shaking;
use prometheus::IntCounterVec;

use super::Sender;
use super::rules::{RuleEvaluator, RuleOutcome};
use super::settings::AlertSettings;
use crate::store::outbox::{Alert, Kind, QueuedAlert};
use crate::store::{Error, Store};

/// Changes read at a time.
const BATCH: u64 = 256;
/// How often the cursor is saved while no alerts are raised. Each save waits for the disk, and a
/// stale cursor only means that changes which raised nothing are evaluated again.
const SAVE_EVERY: Duration = Duration::from_secs(10);

pub struct AlertWatcher {
    store: Store,
    settings: AlertSettings,
    sender: Sender,
    raised: IntCounterVec,
    /// The sequence number of the last change that was evaluated.
    seq: u64,
    /// The value of `seq` that was last saved to the store, and when.
    saved_seq: u64,
    saved_at: Instant,
    blind_since: Option<Time>,
}

impl AlertWatcher {
    pub fn new(
        store: Store,
        settings: AlertSettings,
        sender: Sender,
        raised: IntCounterVec,
    ) -> Result<Self, Error> {
        // Create every counter at zero, because Prometheus sees no increase in one that starts at
        // 1.
        use Kind::*;
        for kind in [
            Magnitude,
            Rate,
            Repeater,
            Blind,
            Sensor,
            Kind::Shaking,
            Revised,
            Retracted,
            Recovered,
        ] {
            raised.with_label_values(&[kind.to_string()]);
        }
        let seq = store.alert_cursor()?;
        Ok(Self {
            store,
            settings,
            sender,
            raised,
            seq,
            saved_seq: seq,
            saved_at: Instant::now(),
            blind_since: None,
        })
    }

    /// Evaluates the `faults` that each station has now.
    pub fn check_sensors(
        &mut self,
        faults: &BTreeMap<StationId, Vec<String>>,
        now: Time,
    ) -> Result<(), Error> {
        self.evaluate_rules(self.seq, None, |evaluator| {
            evaluator.evaluate_sensors(faults, now)
        })
    }

    /// Evaluates the monitor's `problems` and the next batch of changes. Returns true if more
    /// changes are waiting.
    pub fn step(&mut self, problems: &[String], now: Time) -> Result<bool, Error> {
        self.blind_since = (!problems.is_empty()).then(|| self.blind_since.unwrap_or(now));
        let blind_s = self.blind_since.map_or(0.0, |it| now.seconds_since(it));
        self.evaluate_rules(self.seq, None, |evaluator| {
            evaluator.evaluate_health(problems, blind_s, now)
        })?;

        let newest = self.store.last_seq()?;
        let mut last = newest;
        if !self.settings.rules.is_empty() {
            last = newest.min(self.seq + BATCH);
            for news in self.store.news(self.seq, last)? {
                let (seq, event) = (news.change.seq, Some(&news.change.event));
                self.evaluate_rules(seq, event, |evaluator| evaluator.evaluate_change(&news))?;
            }
        }
        self.seq = last;
        if self.saved_seq != last && self.saved_at.elapsed() >= SAVE_EVERY {
            self.store.post(&[], &[], last)?;
            self.saved_seq = last;
            self.saved_at = Instant::now();
        }
        Ok(last < newest)
    }

    /// Evaluates strong shaking that has no event. The same shaking may be given again and again.
    pub fn check_shaking(&mut self, unexplained: &[Shaking]) -> Result<(), Error> {
        for shaking in unexplained {
            self.evaluate_rules(self.seq, None, |evaluator| {
                evaluator.evaluate_shaking(shaking)
            })?;
        }
        Ok(())
    }

    /// Evaluates every rule, queues the resulting alerts, and advances the cursor to `seq`.
    fn evaluate_rules(
        &mut self,
        seq: u64,
        event: Option<&Event>,
        evaluate: impl Fn(RuleEvaluator) -> Result<Option<RuleOutcome>, Error>,
    ) -> Result<(), Error> {
        let mut states = Vec::new();
        let mut queued = Vec::new();
        for (name, rule) in &self.settings.rules {
            let evaluator = RuleEvaluator {
                name,
                rule,
                settings: &self.settings,
                store: &self.store,
            };
            let Some(RuleOutcome { mut state, alert }) = evaluate(evaluator)? else {
                continue;
            };
            if let Some((kind, text)) = alert {
                let mut alert = self.sender.alert(kind, name, text, event);
                match state.first_alert.is_empty() {
                    true => state.first_alert.clone_from(&alert.id),
                    false => alert.follows = Some(state.first_alert.clone()),
                }
                let is_routed =
                    |it: &&String| (rule.webhooks.as_ref()).is_none_or(|only| only.contains(it));
                let webhooks = self
                    .settings
                    .webhooks
                    .keys()
                    .filter(is_routed)
                    .cloned()
                    .collect();
                queued.push(QueuedAlert { alert, webhooks });
            }
            states.push((name.as_str(), state));
        }
        if !states.is_empty() {
            self.store.post(&states, &queued, seq)?;
            self.saved_seq = seq;
            self.saved_at = Instant::now();
        }
        self.seq = seq;
        for Alert {
            rule, text, kind, ..
        } in queued.iter().map(|entry| &entry.alert)
        {
            tracing::warn!("alert {rule}: {text}");
            self.raised.with_label_values(&[kind.to_string()]).inc();
        }
        Ok(())
    }
}
