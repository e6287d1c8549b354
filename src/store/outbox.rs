//! The alert tables: the changes that rules check, the last alert of each rule, and the queue of
//! deliveries to webhooks.

use std::fmt;

use aftermatch_core::{Event, Position, Status, Time};
use serde::{Deserialize, Serialize};

use super::events::change_from_row;
use super::{Error, Numbered, Store, from_json, parse_variant, to_json};

/// An alert. Its JSON is what a webhook receives, and is a public format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Alert {
    /// The same in every attempt, and for every webhook.
    pub id: String,
    #[serde(rename = "type")]
    pub kind: Kind,
    pub rule: String,
    /// When it was raised, by the wall clock.
    pub time: Time,
    pub author: String,
    pub text: String,
    pub url: Option<String>,
    /// The id of the first alert of the same cause.
    pub follows: Option<String>,
    pub event: Option<Event>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Magnitude,
    Rate,
    Repeater,
    Blind,
    Sensor,
    Shaking,
    Revised,
    Retracted,
    Recovered,
    Test,
}

/// What a rule last reported about one cause.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AlertState {
    /// An event's or a station's id, or empty for a rule that has one cause at a time.
    pub cause: String,
    pub first_alert: String,
    /// The time from which the cool-down is counted.
    pub time: Time,
    pub magnitude: Option<f64>,
    pub position: Option<Position>,
    /// False once the alert has been retracted, or its condition has ended.
    pub stands: bool,
}

/// An alert, and the names of the webhooks that are to receive it.
pub struct QueuedAlert {
    pub alert: Alert,
    pub webhooks: Vec<String>,
}

/// A change to an event that may raise alerts: one that was not scanned, backfilled or long past
/// when it was first committed.
pub struct News {
    pub change: Numbered,
    /// The time from the commit of the event's first change to the commit of this one.
    pub age_s: f64,
}

/// The fields of an event that a rate rule needs.
pub struct Counted {
    pub position: Position,
    pub magnitude: Option<f64>,
    pub status: Status,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Delivery {
    pub webhook: String,
    pub state: DeliveryState,
    pub attempts: u32,
    pub last_error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DeliveryState {
    Pending,
    Delivered,
    /// The receiver rejected this alert, and it is not sent again.
    Refused,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for DeliveryState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl Store {
    /// Events that are first committed through this connection will never raise an alert.
    pub fn mute_alerts(&self) -> Result<(), Error> {
        let sql = "CREATE TEMP TRIGGER mute BEFORE INSERT ON news BEGIN SELECT RAISE(IGNORE); END";
        self.read(|db| Ok(db.execute_batch(sql)?))
    }

    /// The number of the last change that the rules have checked.
    pub fn alert_cursor(&self) -> Result<u64, Error> {
        let seq = self.row("SELECT seq FROM alert_cursor", [], |row| Ok(row.get(0)?))?;
        Ok(seq.map_or(0, i64::cast_unsigned))
    }

    /// The changes that may raise alerts, with numbers above `after` and up to `last`, in order.
    pub fn news(&self, after: u64, last: u64) -> Result<Vec<News>, Error> {
        let sql = "SELECT event, seq, action, (changes.committed_ns - news.committed_ns) / 1e9
                   FROM changes CROSS JOIN news USING (event_id)
                   WHERE seq > ? AND seq <= ? ORDER BY seq";
        self.rows(sql, [after, last].map(u64::cast_signed), |row| {
            Ok(News {
                change: change_from_row(row)?,
                age_s: row.get(3)?,
            })
        })
    }

    /// The events that are not rejected, with origins after `from` and up to `to`.
    pub fn counted(&self, from: Time, to: Time) -> Result<Vec<Counted>, Error> {
        let sql = "SELECT latitude, longitude, depth_km, magnitude, status FROM events
                   WHERE time_ns > ? AND time_ns <= ? AND stated_type IS NOT 'not existing'";
        self.rows(sql, [from.nanos(), to.nanos()], |row| {
            let (latitude, longitude, depth_km, magnitude, status): (_, _, _, _, String) =
                row.try_into()?;
            Ok(Counted {
                position: Position {
                    latitude,
                    longitude,
                    depth_km,
                },
                magnitude,
                status: parse_variant(&status)?,
            })
        })
    }

    /// What `rule` last reported about `cause`.
    pub fn told(&self, rule: &str, cause: &str) -> Result<Option<AlertState>, Error> {
        let sql = "SELECT told FROM alert_causes WHERE rule = ? AND cause = ?";
        self.row(sql, [rule, cause], from_json)
    }

    /// What `rule` last reported about each cause that is less than `seconds` from `time`.
    pub fn told_near(
        &self,
        rule: &str,
        time: Time,
        seconds: f64,
    ) -> Result<Vec<AlertState>, Error> {
        let sql = "SELECT told FROM alert_causes WHERE rule = ? AND time_ns > ? AND time_ns < ?";
        let [from, to] = [-seconds, seconds].map(|s| time.plus_seconds(s).nanos());
        self.rows(sql, (rule, from, to), from_json)
    }

    /// Saves the rules' new states, queues their alerts and moves the cursor, in one transaction.
    pub fn post(
        &mut self,
        states: &[(&str, AlertState)],
        alerts: &[QueuedAlert],
        cursor: u64,
    ) -> Result<(), Error> {
        self.write(|db| {
            for (rule, state) in states {
                let row = (
                    rule,
                    &state.cause,
                    state.time.nanos(),
                    to_json(rule, state)?,
                );
                db.execute("REPLACE INTO alert_causes VALUES (?, ?, ?, ?)", row)?;
            }
            for QueuedAlert { alert, webhooks } in alerts {
                let mut insert = db.prepare_cached("INSERT INTO alerts (alert) VALUES (?)")?;
                let number = insert.insert([to_json(&alert.id, alert)?])?;
                for webhook in webhooks {
                    let sql = "INSERT INTO deliveries (number, webhook) VALUES (?, ?)";
                    db.execute(sql, (number, webhook))?;
                }
            }
            db.execute(
                "REPLACE INTO alert_cursor VALUES (1, ?)",
                [cursor.cast_signed()],
            )?;
            Ok(())
        })
    }

    /// The oldest alert that is still queued for a webhook, with its number.
    pub fn next_owed(&self, webhook: &str) -> Result<Option<(i64, Alert)>, Error> {
        let sql = "SELECT alert, number FROM deliveries CROSS JOIN alerts USING (number)
                   WHERE webhook = ? AND state = 'pending' ORDER BY number LIMIT 1";
        self.row(sql, [webhook], |row| Ok((row.get(1)?, from_json(row)?)))
    }

    /// The number of alerts that are still queued for a webhook.
    pub fn count_owed(&self, webhook: &str) -> Result<i64, Error> {
        let sql = "SELECT count(*) FROM deliveries WHERE webhook = ? AND state = 'pending'";
        Ok((self.row(sql, [webhook], |row| Ok(row.get(0)?))?).unwrap_or(0))
    }

    /// Records the outcome of one attempt to deliver the alert `number`.
    pub fn note_attempt(
        &mut self,
        number: i64,
        webhook: &str,
        state: DeliveryState,
        error: Option<&str>,
    ) -> Result<(), Error> {
        let sql = "UPDATE deliveries SET state = ?, last_error = ?, attempts = attempts + 1
                   WHERE number = ? AND webhook = ?";
        let values = (state.to_string(), error, number, webhook);
        self.write(|db| Ok(db.execute(sql, values).map(drop)?))
    }

    /// The newest `limit` alerts, oldest first.
    pub fn alerts(&self, limit: u32) -> Result<Vec<(Alert, Vec<Delivery>)>, Error> {
        let sql = "SELECT alert, number FROM (SELECT * FROM alerts ORDER BY number DESC LIMIT ?)
                   ORDER BY number";
        let alerts: Vec<(Alert, i64)> =
            self.rows(sql, [limit], |row| Ok((from_json(row)?, row.get(1)?)))?;
        let sql = "SELECT webhook, state, attempts, last_error FROM deliveries WHERE number = ?";
        let with_deliveries = |(alert, number): (Alert, i64)| {
            let deliveries = self.rows(sql, [number], |row| {
                let (webhook, state, attempts, last_error): (_, String, _, _) = row.try_into()?;
                let state = parse_variant(&state)?;
                Ok(Delivery {
                    webhook,
                    state,
                    attempts,
                    last_error,
                })
            });
            Ok((alert, deliveries?))
        };
        alerts.into_iter().map(with_deliveries).collect()
    }
}
