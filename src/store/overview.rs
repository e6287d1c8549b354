//! The dashboard's queries: summaries of many events, and one event's history.

use aftermatch_core::{Review, Status, Time};

use super::events::change_from_row;
use super::{Error, Numbered, Store, from_json};

/// The fields of an event that the dashboard's charts and table show.
#[derive(Clone, Debug, PartialEq)]
pub struct Brief {
    pub id: String,
    pub time: Time,
    pub latitude: f64,
    pub longitude: f64,
    pub depth_km: f64,
    pub magnitude: Option<f64>,
    pub template: String,
    pub status: Status,
    pub cc: f64,
    pub stations: usize,
    pub verdict: Option<Review>,
    pub event_type: Option<String>,
    pub catalog_id: Option<String>,
}

impl Store {
    /// The newest `limit` events, newest first.
    pub fn briefs(&self, limit: u32) -> Result<Vec<Brief>, Error> {
        // Extracting these fields in SQLite is far faster than parsing each event with its picks.
        let sql = "SELECT json_extract(event, '$.status', '$.cc', '$.stations', '$.verdict',
                                       '$.event_type', '$.catalog_id'),
                          id, time_ns, latitude, longitude, depth_km, magnitude, template
                   FROM events CROSS JOIN changes USING (seq)
                   ORDER BY time_ns DESC, id DESC LIMIT ?";
        self.rows(sql, [limit], |row| {
            let (status, cc, stations, verdict, event_type, catalog_id) = from_json(row)?;
            Ok(Brief {
                id: row.get(1)?,
                time: Time::from_nanos(row.get(2)?),
                latitude: row.get(3)?,
                longitude: row.get(4)?,
                depth_km: row.get(5)?,
                magnitude: row.get(6)?,
                template: row.get(7)?,
                status,
                cc,
                stations,
                verdict,
                event_type,
                catalog_id,
            })
        })
    }

    /// The last `limit` changes of an event, even a deleted one, newest first.
    pub fn history(&self, id: &str, limit: u32) -> Result<Vec<Numbered>, Error> {
        let sql = "SELECT event, seq, action FROM changes WHERE event_id = ?
                   ORDER BY seq DESC LIMIT ?";
        self.rows(sql, (id, limit), change_from_row)
    }
}
