//! Follows an agency's event service.

mod revision;

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use aftermatch_core::{
    DAY_S, Entry, Inventory, KnownEvent, Offset, Position, TemplateSource, Time,
};
use anyhow::Result;
use prometheus::IntGauge;
use tracing::{info, warn};

use crate::api::Metrics;
use crate::background::{MonitorState, Publish};
use crate::fdsn::{self, AgencyEvent, EventQuery};
use crate::project::Project;
use crate::store::Store;

/// The default region reaches this much beyond the outermost station.
const REGION_MARGIN: f64 = 1.5;
const MIN_RADIUS_KM: f64 = 10.0;
/// An event that has left the list, but that the agency still has, is looked up this often.
const RECHECK: Duration = Duration::from_secs(3600);
/// An earthquake that is first listed this long after its origin is marked as backfilled.
const STALE_AFTER_S: f64 = 3600.0;

pub struct AgencyPoller {
    store: Store,
    client: fdsn::Client,
    query: EventQuery,
    poll: Duration,
    kept_s: f64,
    band_hz: [f64; 2],
    publish: Publish,
    is_up: IntGauge,
    is_failing: bool,
    /// When each event that has left the list was last looked up.
    looked_up: HashMap<String, Instant>,
}

impl AgencyPoller {
    /// Returns `None` if `agency.url` is not set.
    pub fn new(project: &Project, metrics: &Metrics, publish: Publish) -> Result<Option<Self>> {
        let settings = &project.settings;
        let agency = &settings.agency;
        let Some(url) = &agency.url else {
            return Ok(None);
        };
        let (centre, radius_km) = match (agency.latitude, agency.longitude, agency.radius_km) {
            (Some(latitude), Some(longitude), Some(km)) => (
                Position {
                    latitude,
                    longitude,
                    depth_km: 0.0,
                },
                km,
            ),
            _ => region_of(&project.network.inventory),
        };
        Ok(Some(Self {
            store: Store::open(&settings.data_dir)?,
            client: fdsn::Client::new(url, Duration::from_secs_f64(settings.data_center.timeout_s)),
            query: EventQuery {
                start: Time::MIN,
                end: None,
                centre,
                radius_km,
                min_magnitude: agency.min_magnitude,
                max_magnitude: agency.max_magnitude,
            },
            poll: Duration::from_secs_f64(agency.poll_s),
            kept_s: agency.days * DAY_S,
            band_hz: settings.processing.bands_hz[0],
            publish,
            is_up: metrics.add(IntGauge::new(
                "agency_up",
                "1 if the agency's last poll succeeded.",
            )),
            is_failing: false,
            looked_up: HashMap::new(),
        }))
    }

    pub fn turn(&mut self, state: &MonitorState) -> Result<Duration> {
        let now = state.data_time.unwrap_or_else(Time::now);
        let polled = self.poll(now);
        let was_failing = std::mem::replace(&mut self.is_failing, polled.is_err());
        self.is_up.set(polled.is_ok().into());
        match polled.map_err(anyhow::Error::downcast::<fdsn::Error>) {
            Ok(()) => Ok(self.poll),
            Err(Ok(agency_error)) => {
                if !was_failing {
                    warn!("{agency_error}; will ask again");
                }
                Ok(self
                    .poll
                    .max(agency_error.retry_after().unwrap_or_default()))
            }
            Err(Err(own_error)) => Err(own_error),
        }
    }

    /// Fetches the agency's list and applies it. One event's failure does not stop the others.
    fn poll(&mut self, now: Time) -> Result<()> {
        let query = EventQuery {
            start: now.plus_seconds(-self.kept_s),
            ..self.query.clone()
        };
        let mut listed = self.client.events(&query)?;
        listed.sort_by_key(|it| std::cmp::Reverse(it.event.time));
        let ids: HashSet<_> = listed.iter().map(|it| it.event.id.clone()).collect();
        let mut unlisted = self.store.entries()?;
        unlisted.retain(|entry| {
            entry.source == TemplateSource::Agency
                && entry.listed.is_some()
                && entry.event.time > query.start
                && !ids.contains(&entry.event.id)
        });
        self.looked_up
            .retain(|id, when| when.elapsed() < RECHECK && !ids.contains(id));
        unlisted.retain(|entry| !self.looked_up.contains_key(&entry.event.id));

        let mut outcome = Ok(());
        let listed = listed.into_iter().map(|it| (it.event.id.clone(), Some(it)));
        for (id, listing) in listed.chain(unlisted.into_iter().map(|it| (it.event.id, None))) {
            let followed = self.follow(&id, listing, now);
            let agency_error = followed
                .as_ref()
                .err()
                .and_then(|it| it.downcast_ref::<fdsn::Error>());
            if agency_error.is_some_and(|it| it.retry_after().is_some()) {
                return followed;
            }
            outcome = outcome.and(followed);
        }
        outcome
    }

    fn follow(&mut self, id: &str, listing: Option<AgencyEvent>, now: Time) -> Result<()> {
        let known = self.store.entry(id)?;
        if known
            .as_ref()
            .is_some_and(|it| it.source != TemplateSource::Agency)
        {
            return Ok(());
        }
        let seen = known.as_ref().and_then(|entry| entry.listed.as_ref());
        let full = match &listing {
            Some(it) if it.withdrawn => None,
            Some(it) if seen.is_some_and(|seen| seen.is_stored_as(&it.event)) => {
                // The preliminary event that was linked to it may have been deleted since.
                return match (self.store.named(id)?, known) {
                    (None, Some(entry)) => self.apply(entry, now),
                    _ => Ok(()),
                };
            }
            // A service may list an event a moment before it can give it in full.
            Some(it) => Some(self.client.event(id)?.unwrap_or_else(|| it.clone())),
            None => {
                let full = self.client.event(id)?;
                self.looked_up.insert(id.to_owned(), Instant::now());
                full
            }
        };
        match full.filter(|it| !it.withdrawn) {
            Some(AgencyEvent { event, .. }) => {
                let event = KnownEvent {
                    id: id.to_owned(),
                    ..event
                };
                let listed = Some(listing.map_or_else(|| event.clone(), |it| it.event));
                if known.is_none() {
                    info!("the agency has {id}, of {:.19}", event.time);
                }
                self.apply(
                    Entry {
                        listed,
                        ..Entry::pending(event, TemplateSource::Agency)
                    },
                    now,
                )
            }
            None if seen.is_some() => {
                info!("the agency has deleted {id}");
                (self.publish)(&revision::withdraw(&mut self.store, id)?);
                Ok(())
            }
            None => Ok(()),
        }
    }

    fn apply(&mut self, entry: Entry, now: Time) -> Result<()> {
        let is_stale = now.seconds_since(entry.event.time) > STALE_AFTER_S;
        (self.publish)(&revision::add_or_revise(
            &mut self.store,
            entry,
            self.band_hz,
            is_stale,
        )?);
        Ok(())
    }
}

/// A circle around the stations.
fn region_of(inventory: &Inventory) -> (Position, f64) {
    let sites = inventory
        .stations()
        .filter_map(|id| inventory.sites(id).last());
    let places: Vec<_> = sites.map(|site| site.position).collect();
    let first = places.first().copied().unwrap_or(Position {
        latitude: 0.0,
        longitude: 0.0,
        depth_km: 0.0,
    });
    let sum: Offset = places.iter().map(|at| first.offset_to(at)).sum();
    let centre = first.moved(sum / places.len().max(1) as f64);
    let reach_km = places
        .iter()
        .map(|at| centre.epicentral_km(at))
        .fold(0.0, f64::max);
    (centre, (REGION_MARGIN * reach_km).max(MIN_RADIUS_KM))
}
