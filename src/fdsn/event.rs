//! fdsnws-event. Replies are requested as QuakeML, because services need not support the text
//! format, and it often lacks the event type.

use std::collections::{BTreeMap, HashSet};
use std::sync::PoisonError;

use aftermatch_core::{KnownEvent, Position, Time};
use aftermatch_formats::text::{Reported, events_in_reply};

use super::client::{Client, Parameters, format_time};
use super::error::{Cause, Error};
use super::region;

const SERVICE: &str = "event";
const PAGE_EVENTS: usize = 1000;
/// A service may return fewer events than the requested limit even when more match. A page with at
/// least this many is assumed to be incomplete.
const SHORTEST_FULL_PAGE: usize = 100;
/// Pages overlap by this, since a service may round the times that it gives.
const OVERLAP_S: f64 = 0.01;
const MAX_EVENTS: usize = 200_000;
const MAX_ID_PREFIXES: usize = 4;

#[derive(Clone, Debug)]
pub struct EventQuery {
    pub start: Time,
    pub end: Option<Time>,
    pub centre: Position,
    pub radius_km: f64,
    pub min_magnitude: Option<f64>,
    pub max_magnitude: Option<f64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AgencyEvent {
    pub event: KnownEvent,
    /// The agency has declared it `not existing`.
    pub withdrawn: bool,
}

impl Client {
    /// Every event that matches, oldest first and without picks. Those that lack a hypocentre are
    /// left out.
    pub fn events(&self, query: &EventQuery) -> Result<Vec<AgencyEvent>, Error> {
        let mut listed = BTreeMap::new();
        for mut filter in region::boxes(&query.centre, query.radius_km) {
            filter.extend(query.min_magnitude.map(|m| ("minmagnitude", m.to_string())));
            filter.extend(query.max_magnitude.map(|m| ("maxmagnitude", m.to_string())));
            (self.list(&filter, query, &mut listed)).map_err(|cause| self.error(SERVICE, cause))?;
        }
        let mut events = Vec::new();
        for (public_id, reported) in listed {
            self.remember_id_prefix(&public_id, &reported.id);
            match reported.event {
                Ok(event) if query.centre.epicentral_km(&event.position) > query.radius_km => {}
                Ok(event) => events.push((public_id, event, reported.withdrawn)),
                Err(reason) => tracing::debug!("the agency's {public_id} is left out: {reason}"),
            }
        }
        events.sort_by_key(|(_, event, _)| event.time);
        let mut ids = HashSet::new();
        let events = events.into_iter().map(|(public_id, mut event, withdrawn)| {
            if !ids.insert(event.id.clone()) {
                event.id = public_id;
            }
            event.picks.clear();
            AgencyEvent { event, withdrawn }
        });
        Ok(events.collect())
    }

    /// One event, with its picks if the service gives them; `None` if it has been deleted.
    pub fn event(&self, id: &str) -> Result<Option<AgencyEvent>, Error> {
        self.find(id).map_err(|cause| self.error(SERVICE, cause))
    }

    /// Pages by time, newest first. An offset would skip an event when another is deleted between
    /// two pages.
    fn list(
        &self,
        filter: &Parameters,
        query: &EventQuery,
        listed: &mut BTreeMap<String, Reported>,
    ) -> Result<(), Cause> {
        let mut limit = Some(PAGE_EVENTS);
        let mut spans = vec![(query.start, query.end)];
        while let Some((start, end)) = spans.pop() {
            let mut parameters = filter.clone();
            parameters.extend([
                ("orderby", "time".into()),
                ("starttime", format_time(start)),
            ]);
            parameters.extend(end.map(|end| ("endtime", format_time(end))));
            parameters.extend(limit.map(|limit| ("limit", limit.to_string())));
            let length_s = end.unwrap_or_else(Time::now).seconds_since(start);
            let page = match self.page(&parameters) {
                Err(cause) if cause.is_bad_request() && limit.take().is_some() => {
                    spans.push((start, end));
                    continue;
                }
                Err(cause) if cause.is_too_large() && length_s > 1.0 => {
                    let middle = start.plus_seconds(length_s / 2.0);
                    spans.extend([(start, Some(middle)), (middle, end)]);
                    continue;
                }
                page => page?,
            };
            let times = page
                .iter()
                .filter_map(|it| Some(it.event.as_ref().ok()?.time));
            let next_end = times.min().map(|oldest| oldest.plus_seconds(OVERLAP_S));
            match next_end.filter(|&next| next > start && end.is_none_or(|end| next < end)) {
                Some(next) if page.len() >= SHORTEST_FULL_PAGE => spans.push((start, Some(next))),
                None if Some(page.len()) == limit => {
                    return Err(Cause::Unusable(
                        "a full page leads to no earlier one".into(),
                    ));
                }
                _ => {}
            }
            listed.extend(page.into_iter().map(|it| (it.public_id.clone(), it)));
            if listed.len() > MAX_EVENTS {
                return Err(Cause::Unusable(format!(
                    "it lists over {MAX_EVENTS} events; ask for fewer days or larger magnitudes"
                )));
            }
        }
        Ok(())
    }

    fn page(&self, parameters: &Parameters) -> Result<Vec<Reported>, Cause> {
        let reply = self.get(SERVICE, parameters)?;
        reply.map_or(Ok(Vec::new()), |xml| {
            events_in_reply(&xml).map_err(|reason| Cause::Unusable(reason.to_string()))
        })
    }

    fn remember_id_prefix(&self, public_id: &str, id: &str) {
        let mut prefixes = self
            .id_prefixes
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let prefix = public_id.strip_suffix(id).filter(|it| it.ends_with('/'));
        if prefixes.len() < MAX_ID_PREFIXES {
            prefixes.extend(prefix.map(str::to_owned));
        }
    }

    /// Looks an event up by its short id, then with each known prefix, because some services accept
    /// only the whole `publicID`.
    fn find(&self, id: &str) -> Result<Option<AgencyEvent>, Cause> {
        let prefixes = self
            .id_prefixes
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone();
        let mut page = self.with_arrivals(id)?;
        for prefix in prefixes {
            if page.is_empty() {
                page = match self.with_arrivals(&(prefix + id)) {
                    Err(cause) if cause.is_bad_request() => Vec::new(),
                    page => page?,
                };
            }
        }
        let named = page.iter().position(|it| it.id == id || it.public_id == id);
        let found = match (named, page.len()) {
            (_, 0) => return Ok(None),
            (Some(at), _) => page.swap_remove(at),
            (None, 1) => page.swap_remove(0),
            (None, _) => return Err(Cause::Unusable(format!("it lists other events than {id}"))),
        };
        match (found.event, found.withdrawn) {
            (Ok(mut event), withdrawn) => {
                // It may come under a contributor's id, or that of an event it was merged into.
                event.id = id.to_owned();
                Ok(Some(AgencyEvent { event, withdrawn }))
            }
            (Err(_), true) => Ok(None),
            (Err(reason), false) => Err(Cause::Unusable(format!("event {id}: {reason}"))),
        }
    }

    fn with_arrivals(&self, id: &str) -> Result<Vec<Reported>, Cause> {
        let bare = vec![("eventid", id.to_owned())];
        let full = [bare.clone(), vec![("includearrivals", "true".into())]].concat();
        let page = match self.page(&full) {
            Err(cause) if cause.is_bad_request() || cause.is_too_large() => self.page(&bare),
            page => page,
        };
        match page {
            // ComCat's answer for a deleted event.
            Err(cause) if cause.status() == Some(409) => Ok(Vec::new()),
            page => page,
        }
    }
}
