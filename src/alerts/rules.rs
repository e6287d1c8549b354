//! Decides whether a rule raises an alert, given the alerts that it has raised before. This module
//! only reads the store.

use std::collections::BTreeMap;

use aftermatch_core::{Action, Event, Flag, StationId, Time};
use aftermatch_engine::shaking::Shaking;

use super::settings::{AlertSettings, Rule, Trigger};
use crate::store::outbox::{AlertState, Kind, News};
use crate::store::{Error, Store};

/// A change made this long after an event was first stored, such as by `relocate` or by an
/// operator, raises no new alert.
const MAX_EVENT_AGE_S: f64 = 86_400.0;
/// The start of the name under which an alert of strong shaking is remembered.
const SHAKING_CAUSE: &str = "shaking at ";

/// A rule's new state, and the kind and text of the alert to raise, if there is one.
pub struct RuleOutcome {
    /// Its `first_alert` is empty if no alert has been raised for this cause yet.
    pub state: AlertState,
    pub alert: Option<(Kind, String)>,
}

/// Evaluates the rule called `name`.
pub struct RuleEvaluator<'a> {
    pub name: &'a str,
    pub rule: &'a Rule,
    pub settings: &'a AlertSettings,
    pub store: &'a Store,
}

impl RuleEvaluator<'_> {
    pub fn evaluate_change(&self, news: &News) -> Result<Option<RuleOutcome>, Error> {
        let event = &news.change.event;
        let is_candidate = news.change.action != Action::Delete
            && !event.is_rejected()
            && news.age_s <= MAX_EVENT_AGE_S
            && (self.rule).covers(event.position(), event.magnitude, event.status);
        match self.rule.on {
            Trigger::Blind | Trigger::Sensor | Trigger::Shaking => Ok(None),
            Trigger::Rate if is_candidate => self.evaluate_rate(event),
            Trigger::Rate => Ok(None),
            Trigger::Magnitude | Trigger::Repeater => match self.active_alert(event)? {
                Some(state) => self.follow_up(news.change.action, event, state),
                None if is_candidate => self.evaluate_event(event),
                None => Ok(None),
            },
        }
    }

    /// The state of this rule's alert for `event`, if there is one and it has not been retracted. A
    /// detection that replaces an agency's event inherits that event's alert.
    fn active_alert(&self, event: &Event) -> Result<Option<AlertState>, Error> {
        let own = self.store.told(self.name, &event.id)?;
        let state = own.or(self.store.told(self.name, event.name())?);
        Ok(state.filter(|state| state.stands))
    }

    fn evaluate_event(&self, event: &Event) -> Result<Option<RuleOutcome>, Error> {
        let alert = match (self.rule.on, &event.repeater) {
            (Trigger::Magnitude, _) => (Kind::Magnitude, describe(event)),
            (_, None) => return Ok(None),
            (_, Some(repeater)) => {
                // Both events of a new family join it at once, but only the later one repeats.
                let other = self.store.named(&repeater.of)?;
                if other.is_some_and(|other| other.time > event.time) {
                    return Ok(None);
                }
                let (of, family) = (&repeater.of, &repeater.family);
                let text = format!("{} repeats {of}, in family {family}", describe(event));
                (Kind::Repeater, text)
            }
        };
        // The cool-down never suppresses a larger event, so a foreshock cannot hide its mainshock.
        let near = (self.store).told_near(self.name, event.time, self.rule.cooldown_s())?;
        let is_suppressed =
            (near.iter()).any(|state| state.stands && state.magnitude >= event.magnitude);
        Ok((!is_suppressed).then(|| RuleOutcome {
            state: AlertState {
                cause: event.id.clone(),
                magnitude: event.magnitude,
                position: Some(event.position()),
                ..new_state(event.time)
            },
            alert: Some(alert),
        }))
    }

    fn follow_up(
        &self,
        action: Action,
        event: &Event,
        mut state: AlertState,
    ) -> Result<Option<RuleOutcome>, Error> {
        let described = describe(event);
        let alert = if event.is_rejected() {
            state.stands = false;
            (
                Kind::Retracted,
                format!("Retracted: an operator rejected {described}"),
            )
        } else if action == Action::Delete {
            let replacement = self.store.named(event.name())?;
            if replacement.is_some_and(|replacement| replacement.id != event.id) {
                return Ok(None);
            }
            state.stands = false;
            (
                Kind::Retracted,
                match &event.merged_into {
                    Some(id) => format!("Retracted: {described} is the same earthquake as {id}"),
                    None => format!("Retracted: {described} was deleted"),
                },
            )
        } else {
            let moved_km =
                (state.position).map_or(0.0, |it| it.offset_to(&event.position()).norm());
            let magnitude_change = state.magnitude.zip(event.magnitude);
            let magnitude_change = magnitude_change.map_or(0.0, |(before, now)| now - before);
            // The margin allows for rounding: in floating point, 2.3 - 1.8 is less than 0.5.
            if magnitude_change.abs() + 1e-9 < self.settings.revised_magnitude
                && moved_km < self.settings.revised_km
            {
                return Ok(None);
            }
            (state.magnitude, state.position) = (event.magnitude, Some(event.position()));
            let change = format!("by {magnitude_change:+.1} in magnitude and {moved_km:.1} km");
            (Kind::Revised, format!("Revised {change}: {described}"))
        };
        let alert = Some(alert);
        Ok(Some(RuleOutcome { state, alert }))
    }

    /// Counts events in the window that ends at this event's origin time, so that a backlog raises
    /// the same alerts as live data would have.
    fn evaluate_rate(&self, event: &Event) -> Result<Option<RuleOutcome>, Error> {
        let rule = self.rule;
        let last = self.store.told(self.name, "")?;
        let since_s = (last.as_ref()).map_or(f64::MAX, |last| event.time.seconds_since(last.time));
        let active_alert = last.filter(|last| last.stands);
        if since_s < active_alert.as_ref().map_or(rule.cooldown_s(), |_| 0.0) {
            return Ok(None);
        }
        let start = event.time.plus_seconds(-rule.window_s());
        let count = self.count(start, event.time)?;
        let mut threshold = f64::from(rule.count());
        if active_alert.is_none() && count < threshold {
            return Ok(None);
        }
        let mut background_count = 0.0;
        let mut before = String::new();
        if let Some(factor) = rule.factor {
            let background = self.count(start.plus_seconds(-rule.background_s()), start)?;
            background_count = background * rule.window_s() / rule.background_s();
            threshold = threshold.max(factor * background_count);
            before = format!(
                ", against a mean of {background_count:.1} over the {} before",
                format_duration(rule.background_s())
            );
        }
        Ok(match active_alert {
            // The alert ends only when the count has fallen halfway back to the background.
            // Otherwise a rate near the threshold would alert repeatedly.
            Some(state) => (count <= background_count.midpoint(threshold)).then_some(RuleOutcome {
                state: AlertState {
                    stands: false,
                    ..state
                },
                alert: None,
            }),
            None => (count >= threshold).then(|| {
                let (window, latest) = (format_duration(rule.window_s()), describe(event));
                let text = format!("{count} events in {window}{before}; the latest is {latest}");
                RuleOutcome {
                    state: new_state(event.time),
                    alert: Some((Kind::Rate, text)),
                }
            }),
        })
    }

    fn count(&self, from: Time, to: Time) -> Result<f64, Error> {
        let mut events = self.store.counted(from, to)?;
        events.retain(|it| self.rule.covers(it.position, it.magnitude, it.status));
        Ok(events.len() as f64)
    }

    /// Evaluates a `sensor` rule, and returns the first of the alerts that are due. Each station is a
    /// cause of its own.
    pub fn evaluate_sensors(
        &self,
        faults: &BTreeMap<StationId, Vec<String>>,
        now: Time,
    ) -> Result<Option<RuleOutcome>, Error> {
        /// A fault may stand for any time.
        const CENTURY_S: f64 = 100.0 * 365.0 * 86_400.0;
        if self.rule.on != Trigger::Sensor {
            return Ok(None);
        }
        let states = self.store.told_near(self.name, now, CENTURY_S)?;
        for (station, faults) in faults {
            let cause = station.to_string();
            let is_suppressed = |state: &AlertState| {
                state.cause == cause
                    && (state.stands || now.seconds_since(state.time) < self.rule.cooldown_s())
            };
            if !states.iter().any(is_suppressed) {
                let text = format!(
                    "Left out of locations and magnitudes: {}",
                    faults.join("; ")
                );
                return Ok(Some(RuleOutcome {
                    state: AlertState {
                        cause,
                        ..new_state(now)
                    },
                    alert: Some((Kind::Sensor, text)),
                }));
            }
        }
        let has_ended = |state: &AlertState| {
            state.stands
                && (state.cause.parse())
                    .is_ok_and(|station| !faults.contains_key::<StationId>(&station))
        };
        Ok(states.into_iter().find(has_ended).map(|state| RuleOutcome {
            alert: Some((
                Kind::Recovered,
                format!("{} is no longer left out", state.cause),
            )),
            state: AlertState {
                stands: false,
                ..state
            },
        }))
    }

    /// Without a `shaking` rule the magnitude rules raise this alert, since the shaking may be the
    /// earthquake that they are for.
    pub fn evaluate_shaking(&self, shaking: &Shaking) -> Result<Option<RuleOutcome>, Error> {
        let mut rules = self.settings.rules.values();
        let trigger = match rules.any(|rule| rule.on == Trigger::Shaking) {
            true => Trigger::Shaking,
            false => Trigger::Magnitude,
        };
        if self.rule.on != trigger {
            return Ok(None);
        }
        let within_s = self.rule.cooldown_s().max(Shaking::SAME_WITHIN_S);
        let near = self.store.told_near(self.name, shaking.time, within_s)?;
        let is_told = near.iter().any(|it| it.cause.starts_with(SHAKING_CAUSE));
        Ok((!is_told).then(|| RuleOutcome {
            state: AlertState {
                cause: format!("{SHAKING_CAUSE}{}", shaking.time),
                // It has no follow-up, and holds back no event's alert.
                stands: false,
                ..new_state(shaking.time)
            },
            alert: Some((Kind::Shaking, shaking.to_string())),
        }))
    }

    /// Evaluates a `blind` rule. `problems` are the monitor's current problems, and `blind_s` is
    /// how long it has continuously had at least one.
    pub fn evaluate_health(
        &self,
        problems: &[String],
        blind_s: f64,
        now: Time,
    ) -> Result<Option<RuleOutcome>, Error> {
        if self.rule.on != Trigger::Blind {
            return Ok(None);
        }
        let last = self.store.told(self.name, "")?;
        let since_s = (last.as_ref()).map_or(f64::MAX, |last| now.seconds_since(last.time));
        Ok(match last.filter(|last| last.stands) {
            Some(state) => problems.is_empty().then(|| {
                let text = format!(
                    "The monitor is detecting again, {} after the alert",
                    format_duration(since_s)
                );
                RuleOutcome {
                    state: AlertState {
                        stands: false,
                        ..state
                    },
                    alert: Some((Kind::Recovered, text)),
                }
            }),
            None if blind_s < self.rule.after_s() || since_s < self.rule.cooldown_s() => None,
            None => {
                let text = format!(
                    "The monitor has been blind for {}: {}",
                    format_duration(blind_s),
                    problems.join("; ")
                );
                Some(RuleOutcome {
                    state: new_state(now),
                    alert: Some((Kind::Blind, text)),
                })
            }
        })
    }
}

fn new_state(time: Time) -> AlertState {
    AlertState {
        cause: String::new(),
        first_alert: String::new(),
        time,
        magnitude: None,
        position: None,
        stands: true,
    }
}

fn describe(event: &Event) -> String {
    let Event {
        id,
        status,
        depth_km,
        ..
    } = event;
    let time = event.time.civil().strftime("%Y-%m-%d %H:%M:%S");
    let kind = event.event_type.as_deref().unwrap_or("earthquake");
    let (size, place) = (event.size(), event.place());
    let has = |flag| event.magnitude.is_some() && event.flags.contains(&flag);
    let bound = if has(Flag::Clipped) {
        "; stations clipped, so the magnitude may be only a lower bound"
    } else if has(Flag::NoiseLimited) {
        "; the magnitude is only an upper bound, since noise or coda covers the signal"
    } else {
        ""
    };
    format!("{size} {kind} at {time} UTC, {place}, {depth_km:.1} km deep ({id}, {status}){bound}")
}

fn format_duration(seconds: f64) -> String {
    match seconds {
        ..120.0 => format!("{seconds:.0} s"),
        ..7200.0 => format!("{:.0} min", seconds / 60.0),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}
