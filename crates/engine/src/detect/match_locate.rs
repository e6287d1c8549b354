//! Match and locate (Zhang & Wen 2015): the stations' correlation traces are delayed for every
//! node of a grid and stacked. The matched filter is its case of one node.

use std::ops::Range;
use std::sync::Arc;

use aftermatch_core::Method;

use super::config::Threshold;
use super::geometry::Cell;
use super::search::{Peak, Searcher};
use super::top_candidates::{KEPT, TopCandidates, bucket};
use super::trace::Trace;
use super::{
    BLOCK, BandSpectra, Candidate, DetectorConfig, Evidence, Hit, Master, SLOT, Scratch, floor_to,
};
use crate::correlate::Spectra;
use crate::signal::vectorized;

/// One template's traces in one band, and the method by which they are stacked.
#[derive(Clone, Copy)]
pub struct Stack<'a> {
    pub master: &'a Arc<Master>,
    pub config: &'a DetectorConfig,
    pub method: Method,
    pub band: usize,
    pub traces: &'a [Trace],
}

impl Stack<'_> {
    /// Proposes the best node and time of each slot in which the stack clears `threshold`. `slots`
    /// is at most a block long, and `searcher` must have begun with this method's grid.
    ///
    /// Data that has not arrived adds nothing to the sum, yet counts in the mean. So a strong
    /// earthquake passes as soon as its nearest stations are enough, and noise does not.
    pub fn search(
        &self,
        slots: Range<i64>,
        threshold: &Threshold,
        searcher: &mut Searcher,
        found: &mut TopCandidates,
    ) {
        vectorized(
            #[inline(always)]
            || self.search_slots(slots, threshold, searcher, found),
        );
    }

    #[inline(always)]
    fn search_slots(
        &self,
        slots: Range<i64>,
        threshold: &Threshold,
        searcher: &mut Searcher,
        found: &mut TopCandidates,
    ) {
        let (geometry, _) = self.master.searched(self.method);
        let [fewest, most] = [0, 1].map(|which| self.live(slots.clone(), which));
        if most == 0 {
            return;
        }
        let len = (slots.end - slots.start) as usize;
        searcher.load(slots.start, len, |station, from, out| {
            self.traces[station].copy(from, out)
        });

        let mut floor = None;
        for from in slots.clone().step_by(SLOT) {
            if fewest < most || from == slots.start {
                floor = self.floor(from, threshold);
            }
            let Some(floor) = floor else { continue };
            // A rank is known beforehand only for an aligned stack whose live windows are steady.
            let bucket =
                (fewest == most && self.method != Method::Weak).then(|| bucket(from, self.master));
            let full_sum = most as f64 * f64::from(self.master.unit);
            let rival = bucket.and_then(|bucket| found.least_cc(bucket, most));
            let floor = rival.map_or(floor, |cc| floor.max((cc * full_sum) as i16 - 1));
            if let Some(peak) = searcher.best(geometry, from, floor)
                && let Some(candidate) = self.candidate(peak, threshold)
            {
                found.candidates.push(candidate);
                if let Some(bucket) = bucket {
                    found.note(bucket, f64::from(peak.sum) / full_sum, most);
                }
            }
        }
    }

    /// The fewest (`which` = 0) or most (1) windows live at any delay of `times`.
    fn live(&self, times: Range<i64>, which: usize) -> usize {
        (0..self.traces.len())
            .map(|station| self.live_at(station, times.clone())[which])
            .sum()
    }

    fn live_at(&self, station: usize, times: Range<i64>) -> [usize; 2] {
        let [least, most] = self.master.searched(self.method).0.reach[station].map(i64::from);
        self.traces[station].live_within(times.start + least..times.end + most)
    }

    /// The sum that a slot must exceed; `None` if too few stations are live.
    fn floor(&self, from: i64, threshold: &Threshold) -> Option<i16> {
        let slot = from..from + SLOT as i64;
        let stations = self
            .master
            .template
            .real_stations(|i| self.live_at(i, slot.clone())[1] > 0);
        let windows = self.live(slot, 1);
        let sum = threshold.cc(windows) * windows as f64 * f64::from(self.master.unit);
        (stations >= self.master.stations_needed).then_some(sum as i16)
    }

    /// Whether a peak of `cc`, stacked from the traces at `indices`, meets the two-tier criterion.
    /// Every peak does when the criterion is off.
    fn passes_two_tier(&self, indices: &[i64], cc: f64, windows: usize) -> bool {
        let Some(background) = self.config.bank_stats.background else {
            return true;
        };
        let background = background / (windows as f64).sqrt();
        let stack = |lag: i64| {
            let traces = self.traces.iter().zip(indices);
            let values = traces.map(|(trace, index)| trace.at(index + lag));
            values.map(f64::from).sum::<f64>() / f64::from(self.master.unit) / windows as f64
        };
        let criterion = &self.config.settings.two_tier;
        criterion.passes(cc, background, &self.config.two_tier_sides(), stack)
    }

    fn candidate(&self, peak: Peak, threshold: &Threshold) -> Option<Candidate> {
        let Self {
            master,
            config,
            method,
            band,
            traces,
        } = *self;
        let (geometry, trials) = master.searched(method);
        let delays = geometry.delay_ranges(Cell::of(peak.node));
        let indices: Vec<i64> = delays
            .map(|[delay, _]| peak.index + i64::from(delay))
            .collect();
        let live = |station: usize| traces[station].live_at(indices[station]);
        if master.template.real_stations(|station| live(station) > 0) < master.stations_needed {
            return None;
        }
        let windows: usize = (0..traces.len()).map(live).sum();
        let cc = f64::from(peak.sum) / f64::from(master.unit) / windows as f64;
        if method == Method::MatchLocate && !self.passes_two_tier(&indices, cc, windows) {
            return None;
        }
        let hits = master
            .template
            .stations
            .iter()
            .enumerate()
            .map(|(i, station)| {
                (live(i) > 0).then_some(Hit {
                    start: indices[i] + station.start,
                    band,
                })
            });
        Some(Candidate {
            master: master.clone(),
            method,
            band,
            peak: peak.index as f64,
            offset: geometry.offset(peak.node),
            hits: hits.collect(),
            evidence: Evidence::Stack { cc, windows },
            threshold: *threshold,
            false_alarms_per_day: config.false_alarms_per_day(
                trials,
                &threshold.noise_stats,
                threshold.noise_stats.sigmas(cc, windows),
            ),
        })
    }
}

/// Searches the slots around `times` again with the template, band and threshold of `like`, in the
/// samples that `read(channel, band, range)` gives.
pub fn rescan(
    like: &Candidate,
    config: &DetectorConfig,
    times: Range<i64>,
    read: impl Fn(usize, usize, Range<i64>) -> Vec<f32>,
) -> Vec<Candidate> {
    Scratch::with(|scratch| rescan_with(like, config, times, read, scratch))
}

fn rescan_with(
    like: &Candidate,
    config: &DetectorConfig,
    times: Range<i64>,
    read: impl Fn(usize, usize, Range<i64>) -> Vec<f32>,
    scratch: &mut Scratch,
) -> Vec<Candidate> {
    let Candidate {
        master,
        method,
        band,
        threshold,
        ..
    } = like;
    let (geometry, _) = master.searched(*method);
    let slots = floor_to(times.start, SLOT)..floor_to(times.end, SLOT);
    let margin = config.two_tier_margin();
    let stations = master.template.stations.iter().zip(&geometry.reach);
    let traces: Vec<Trace> = stations
        .map(|(station, &[least, most])| {
            let from = slots.start + i64::from(least) - margin;
            let first = from + station.start;
            let end = slots.end + i64::from(most) + margin + station.start + station.len as i64;
            let band_spectra = |channel: usize| BandSpectra {
                first,
                spectra: Spectra::new(&read(channel, *band, first..end), station.len),
            };
            let spectra: Vec<BandSpectra> = station
                .windows
                .iter()
                .map(|w| band_spectra(w.channel))
                .collect();
            let waves = station.windows.iter().map(|window| &window.waves[*band]);
            let mut trace = Trace::new(from);

            trace.correlate(
                from,
                spectra.iter().zip(waves),
                master.unit,
                &mut scratch.correlator,
            );
            trace
        })
        .collect();
    let stack = Stack {
        master,
        config,
        method: *method,
        band: *band,
        traces: &traces,
    };
    let mut found = TopCandidates::keeping(KEPT);
    scratch.searcher.forget();
    scratch.searcher.begin(geometry);
    for from in slots.clone().step_by(BLOCK) {
        let part = from..slots.end.min(from + BLOCK as i64);
        stack.search(part, threshold, &mut scratch.searcher, &mut found);
    }
    found.candidates
}
