//! Archives each record as it arrives, and queues the rescans and gap requests that it causes.

use std::ops::Range;
use std::sync::Arc;

use aftermatch_core::{Rescan, RescanCause, Segment, Time};
use aftermatch_engine::Engine;
use anyhow::Result;
use tracing::error;

use crate::config::Settings;
use crate::store::Store;
use crate::store::backlog::Hole;
use crate::store::sds::{Appended, Sds};

pub struct ArchiveWriter {
    archive: Option<Arc<Sds>>,
    backfill_s: f64,
    /// The wait before a gap is requested from the data centre, or `None` if there is none.
    fill_after_s: Option<f64>,
    rescans: Vec<Rescan>,
    holes: Vec<Hole>,
    failures: u64,
}

impl ArchiveWriter {
    /// The caller must hold the data folder's lock.
    pub fn open(settings: &Settings) -> Result<Self> {
        let archive = settings
            .archive
            .is_kept()
            .then(|| Sds::open(&settings.archive_dir()));
        let centre = &settings.data_center;
        Ok(Self {
            archive: archive.transpose()?.map(Arc::new),
            backfill_s: settings.backfill.hours * 3600.0,
            fill_after_s: centre.url.as_ref().map(|_| centre.fill_after_s),
            rescans: Vec::new(),
            holes: Vec::new(),
            failures: 0,
        })
    }

    pub fn archive(&self) -> Option<&Arc<Sds>> {
        self.archive.as_ref()
    }

    /// Returns whether the archive has gained samples. Detection goes on when it cannot be written.
    pub fn keep(&mut self, segment: &Segment, record: &[u8]) -> bool {
        let appended = self.archive.as_ref().map(|it| it.append(segment, record));
        match appended {
            Some(Ok(Appended::New { hole })) => {
                let holes = hole.zip(self.fill_after_s).map(|(times, wait_s)| Hole {
                    number: None,
                    channel: segment.channel.clone(),
                    times,
                    due: Time::now().plus_seconds(wait_s),
                    attempts: 0,
                    missing_s: None,
                });
                self.holes.extend(holes);
                return true;
            }
            Some(Err(cause)) => {
                self.failures += 1;
                if self.failures.is_power_of_two() {
                    error!("{} records could not be archived: {cause}", self.failures);
                }
            }
            Some(Ok(Appended::Duplicate)) | None => {}
        }
        false
    }

    /// Queues a rescan of every origin time whose windows overlap this late record.
    pub fn note_late(&mut self, times: Range<Time>, engine: &Engine) {
        let span_s = engine.span_s();
        let origins = times.start.plus_seconds(-span_s.end)..times.end.plus_seconds(-span_s.start);
        self.note(Rescan::new(RescanCause::LateData, None, origins));
    }

    pub fn note(&mut self, rescan: Rescan) {
        self.rescans.extend(self.archive.as_ref().map(|_| rescan));
    }

    /// Saves the queued rescans and gaps to the store.
    pub fn flush(&mut self, store: &mut Store) -> Result<()> {
        if self.rescans.is_empty() && self.holes.is_empty() {
            return Ok(());
        }
        store.atomically(|store| {
            self.rescans
                .drain(..)
                .try_for_each(|it| store.add_rescan(&it))?;
            Ok(self
                .holes
                .drain(..)
                .try_for_each(|it| store.put_hole(&it))?)
        })
    }

    /// Queues a search of past data with templates that were just added to the engine. `missed`
    /// runs from the monitor's settled time to where their live search begins. It is `None` if the
    /// monitor has never had data.
    pub fn backfill(
        &mut self,
        ids: &[&str],
        missed: Option<Range<Time>>,
        store: &mut Store,
    ) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        if let Some(missed) = missed {
            let times = missed.start.plus_seconds(-self.backfill_s)..missed.end;
            for id in ids {
                self.note(Rescan::new(RescanCause::Template, Some(id), times.clone()));
            }
        }
        store.atomically(|store| {
            ids.iter().try_for_each(|id| store.mark_watched(id))?;
            self.flush(store)
        })
    }
}
