//! One template's running state: its traces, its noise statistics, and how far it has searched.

use std::ops::Range;
use std::sync::Arc;

use aftermatch_core::Method;

use super::association::{Arrivals, Spans, associate};
use super::config::Threshold;
use super::match_locate::Stack;
use super::noise::{Noise, WARM_UP};
use super::search::Searcher;
use super::top_candidates::{StepCandidates, TopCandidates, bucket};
use super::trace::Trace;
use super::{BLOCK, ChannelSpectra, DetectorConfig, Master, SLOT, Scratch, floor_to, weak};
use crate::correlate::Correlator;
use crate::signal::vectorized;
use crate::templates::VirtualStation;

#[derive(Clone)]
pub struct Matcher {
    master: Arc<Master>,
    plain: Layer,
    /// Only for the weak method.
    widened: Option<Layer>,
    arrivals: Option<Arrivals>,
    /// How far past a slot's delays the traces must reach before it is searched.
    margin: i64,
    /// Stacks before this read only data that is complete.
    complete: i64,
    /// Slots before this are in the noise statistics.
    measured: i64,
    /// Slots before this have been searched.
    searched: i64,
}

#[derive(Clone)]
struct Layer {
    /// For each band, then each virtual station.
    traces: Vec<Trace>,
    /// For each band.
    noise: Vec<Noise>,
}

impl Matcher {
    /// A matcher for data that begins at grid index `start`.
    pub fn new(master: Arc<Master>, config: &DetectorConfig, start: i64) -> Self {
        let (template, bands) = (&master.template, config.preprocessor.bands_hz.len());
        let layer = || Layer {
            traces: Vec::new(),
            noise: vec![Noise::default(); bands],
        };
        let arrivals = || Arrivals::new(Spans::new(&master, config), template.stations.len());
        let arrivals = config.uses(Method::Association).then(arrivals);
        let margin = arrivals.as_ref().map_or(0, Arrivals::margin);
        let mut matcher = Self {
            plain: layer(),
            widened: config.uses(Method::Weak).then(layer),
            arrivals,
            margin: margin
                .max(config.two_tier_margin())
                .max(weak::half_width(config)),
            complete: 0,
            measured: 0,
            searched: 0,
            master,
        };
        matcher.restart(start);
        matcher
    }

    pub fn master(&self) -> &Arc<Master> {
        &self.master
    }

    /// Goes on from grid index `start`, after a stretch without data. Noise statistics are kept.
    pub fn restart(&mut self, start: i64) {
        let stations = &self.master.template.stations;
        for layer in [Some(&mut self.plain), self.widened.as_mut()]
            .into_iter()
            .flatten()
        {
            let traces = stations
                .iter()
                .map(|station| Trace::new(start - station.start));
            layer.traces = traces
                .cycle()
                .take(layer.noise.len() * stations.len())
                .collect();
        }
        self.searched = floor_to(start - self.span().end, BLOCK);
        self.measured = self.searched;
        self.complete = self.searched;
    }

    /// The data that the search of an origin time needs, in samples from it.
    pub fn span(&self) -> Range<i64> {
        let geometry = self.master.widest();
        let slack = self.margin + geometry.common_reach() + SLOT as i64;
        let stations = self.master.template.stations.iter().zip(&geometry.reach);
        let (starts, ends): (Vec<i64>, Vec<i64>) = stations
            .map(|(s, reach)| {
                (
                    s.start + i64::from(reach[0]),
                    s.start + s.len as i64 + i64::from(reach[1]),
                )
            })
            .unzip();
        starts.into_iter().min().unwrap_or(0) - slack..ends.into_iter().max().unwrap_or(0) + slack
    }

    /// No candidate is still to come whose stack peaks before this.
    pub fn frontier(&self) -> i64 {
        self.searched - self.margin
    }

    /// The first method's threshold in the first band with every window live, in MADs and as a CC.
    pub fn thresholds(&self, config: &DetectorConfig) -> Option<(f64, f64)> {
        let (method, windows) = (
            config.settings.methods[0],
            self.master.template.windows().count(),
        );
        let noise_stats = self.plain.noise[0].noise_stats(block_of(self.searched))?;
        let cc = config
            .threshold(method, &self.master.searched(method).1, noise_stats)
            .cc(windows);
        Some((noise_stats.mad_ratio(cc, windows), cc))
    }

    /// Call it before [`Self::advance`], with each station's `new` samples and the end of its
    /// `complete` ones. Correlations that already reach into the new samples are dropped.
    pub fn begin_step(&mut self, new: &[Range<i64>], complete: &[i64], config: &DetectorConfig) {
        let stations = &self.master.template.stations;
        let trace_end = |station: &VirtualStation, data_end: i64| {
            data_end + 1 - station.len as i64 - station.start
        };
        let layers = [
            (Some(&mut self.plain), 0),
            (self.widened.as_mut(), weak::half_width(config)),
        ];
        for (layer, shortfall) in layers {
            let traces = layer.into_iter().flat_map(|layer| &mut layer.traces);
            for (trace, station) in traces.zip(stations.iter().cycle()) {
                trace.truncate(trace_end(station, new[station.station].start) - shortfall);
            }
        }
        let ends = (stations.iter().zip(&self.master.widest().reach)).map(|(station, reach)| {
            trace_end(station, complete[station.station]) - i64::from(reach[1])
        });
        self.complete = ends.min().unwrap_or(0);
    }

    /// Correlates the new data and searches the time that it completes. With `early`, it also
    /// searches the later time that the new data touches.
    ///
    /// The matchers of a `tile` take each station in turn, so that its data is fetched into the
    /// cache once for all of them.
    pub fn advance(
        tile: &mut [Self],
        spectra: &ChannelSpectra,
        config: &DetectorConfig,
        early: bool,
        out: &mut StepCandidates,
    ) {
        let stations = tile
            .iter()
            .map(|matcher| matcher.master.template.stations.len());
        let stations = stations.max().unwrap_or(0);
        let mut touched: Vec<Option<Range<i64>>> = vec![None; tile.len()];
        Scratch::with(|scratch| {
            for station in 0..stations {
                for band in 0..config.preprocessor.bands_hz.len() {
                    for (matcher, touched) in tile.iter_mut().zip(&mut touched) {
                        if let Some(new) = matcher.correlate(
                            station,
                            band,
                            spectra,
                            config,
                            &mut scratch.correlator,
                        ) {
                            let old = touched.take().unwrap_or(new.clone());
                            *touched = Some(old.start.min(new.start)..old.end.max(new.end));
                        }
                    }
                }
            }
            let has_work = |(matcher, times): &(&mut Self, Option<_>)| {
                times.is_some() || matcher.measured < matcher.measurable_until()
            };
            for (matcher, touched) in tile.iter_mut().zip(touched).filter(has_work) {
                matcher.detect(
                    touched.filter(|_| early),
                    config,
                    &mut scratch.searcher,
                    out,
                );
            }
        });
    }

    /// Searches what is complete, and then what is incomplete of the `early` times.
    fn detect(
        &mut self,
        early: Option<Range<i64>>,
        config: &DetectorConfig,
        searcher: &mut Searcher,
        out: &mut StepCandidates,
    ) {
        searcher.forget();
        vectorized(
            #[inline(always)]
            || self.measure(self.measurable_until()),
        );
        let settled = self.searched..self.judgeable_until();
        self.search(settled.clone(), config, searcher, &mut out.settled);
        if !settled.is_empty() {
            vectorized(
                #[inline(always)]
                || self.associate(settled.clone(), config, searcher, &mut out.settled),
            );
            self.searched = settled.end;
            self.forget();
        }
        if let Some(times) = early {
            let slots = floor_to(times.start, SLOT).max(self.searched)
                ..floor_to(times.end, SLOT) + SLOT as i64;
            self.search(slots, config, searcher, &mut out.early);
        }
    }

    /// Returns the times whose stacks a virtual station's new data adds to, if it has any.
    fn correlate(
        &mut self,
        number: usize,
        band: usize,
        spectra: &ChannelSpectra,
        config: &DetectorConfig,
        correlator: &mut Correlator,
    ) -> Option<Range<i64>> {
        let Master { template, unit, .. } = &*self.master;
        let station = template.stations.get(number)?;
        let components = (station.windows.iter())
            .filter_map(|w| Some((spectra.get(w.channel, station.phase, band)?, &w.waves[band])));
        let first = components.clone().next()?.0.first - station.start;
        let i = band * template.stations.len() + number;
        let trace = &mut self.plain.traces[i];
        match &mut self.widened {
            Some(widened) => weak::correlate(
                [trace, &mut widened.traces[i]],
                first,
                components,
                *unit,
                config,
                correlator,
            ),
            None => trace.correlate(first, components, *unit, correlator),
        }
        let [least, most] = self.master.widest().reach[number].map(i64::from);
        Some(first - most..trace.end() - least)
    }

    fn measurable_until(&self) -> i64 {
        floor_to(self.complete - self.margin, SLOT)
    }

    #[inline(always)]
    fn measure(&mut self, until: i64) {
        let stations = self.master.template.stations.len();
        while self.measured < until {
            let from = self.measured;
            self.measured += SLOT as i64;
            for layer in [Some(&mut self.plain), self.widened.as_mut()]
                .into_iter()
                .flatten()
            {
                for (noise, traces) in layer.noise.iter_mut().zip(layer.traces.chunks(stations)) {
                    noise.add(traces, from, self.master.unit);
                    if self.measured % BLOCK as i64 == 0 {
                        noise.close_block(block_of(from));
                    }
                }
            }
            if let Some(arrivals) = &mut self.arrivals {
                arrivals.measure(&self.plain.traces, from);
            }
        }
    }

    /// The end of the measured time that has its noise statistics, or needs none because it is
    /// dead.
    fn judgeable_until(&self) -> i64 {
        let must_wait = |slots: &Range<i64>| {
            let (block, reach) = (
                block_of(slots.start),
                self.master.widest().reach.iter().cycle(),
            );
            let is_live = |(trace, reach): (&Trace, &[i32; 2])| {
                trace
                    .live_within(slots.start + i64::from(reach[0])..slots.end + i64::from(reach[1]))
                    [1]
                    > 0
            };
            self.measured < (block + WARM_UP) * BLOCK as i64
                && !self.plain.is_warm(block)
                && self.plain.traces.iter().zip(reach).any(is_live)
        };
        by_block(self.searched..self.measured)
            .find(must_wait)
            .map_or(self.measured, |slots| slots.start)
    }

    fn search(
        &self,
        slots: Range<i64>,
        config: &DetectorConfig,
        searcher: &mut Searcher,
        found: &mut TopCandidates,
    ) {
        let (master, stations) = (&self.master, self.master.template.stations.len());
        let stacking = config
            .settings
            .methods
            .iter()
            .filter(|&&method| method != Method::Association);
        for &method in stacking.filter(|_| !slots.is_empty()) {
            let (geometry, trials) = master.searched(method);
            let layer = self
                .widened
                .as_ref()
                .filter(|_| method == Method::Weak)
                .unwrap_or(&self.plain);
            searcher.begin(geometry);
            for (band, traces) in layer.traces.chunks(stations).enumerate() {
                let stack = Stack {
                    master,
                    config,
                    method,
                    band,
                    traces,
                };
                let before = found.candidates.len();
                for slots in by_block(slots.clone()) {
                    if let Some(noise_stats) = layer.noise[band].noise_stats(block_of(slots.start))
                    {
                        stack.search(
                            slots,
                            &config.threshold(method, trials, noise_stats),
                            searcher,
                            found,
                        );
                    }
                }
                if method == Method::Weak {
                    let plain = &self.plain.traces[band * stations..][..stations];
                    let widened = found.candidates.split_off(before).into_iter();
                    found.candidates.extend(
                        widened.filter_map(|candidate| weak::pick(candidate, plain, config)),
                    );
                }
            }
        }
    }

    #[inline(always)]
    fn associate(
        &mut self,
        slots: Range<i64>,
        config: &DetectorConfig,
        searcher: &mut Searcher,
        found: &mut TopCandidates,
    ) {
        let Some(arrivals) = &mut self.arrivals else {
            return;
        };
        let (geometry, trials) = self.master.searched(Method::Association);
        let (traces, min_snr_cc) = (
            &self.plain.traces,
            config.settings.association.min_snr_cc as f32,
        );
        searcher.begin(geometry);
        for slots in by_block(slots) {
            let block = block_of(slots.start);
            let threshold = |noise: &Noise| {
                Some(config.threshold(Method::Association, trials, noise.noise_stats(block)?))
            };
            let Some(thresholds) = self
                .plain
                .noise
                .iter()
                .map(threshold)
                .collect::<Option<Vec<Threshold>>>()
            else {
                continue;
            };
            let long_term = arrivals.long_term(block, self.plain.is_warm(block), traces.len());
            for from in slots.step_by(SLOT) {
                // Arrivals are looked for just as they come within a slot's reach.
                for (station, reach) in geometry.reach.iter().enumerate() {
                    let ahead = from + i64::from(reach[1]) + arrivals.lead();
                    arrivals.scan(traces, &long_term, station, ahead, min_snr_cc);
                }
                // Every stack outranks it, so where they have filled the bucket it would not be kept.
                if !found.is_full(bucket(from, &self.master)) {
                    found.candidates.extend(associate(
                        &self.master,
                        config,
                        arrivals,
                        from,
                        &thresholds,
                        searcher,
                    ));
                }
            }
        }
    }

    fn forget(&mut self) {
        let reach = &self.master.widest().reach;
        for layer in [Some(&mut self.plain), self.widened.as_mut()]
            .into_iter()
            .flatten()
        {
            for (trace, reach) in layer.traces.iter_mut().zip(reach.iter().cycle()) {
                trace.forget_before(self.searched + i64::from(reach[0]) - self.margin);
            }
            layer
                .noise
                .iter_mut()
                .for_each(|noise| noise.forget_before(block_of(self.searched)));
        }
        if let Some(arrivals) = &mut self.arrivals {
            arrivals.forget_before(self.searched, reach);
        }
    }
}

impl Layer {
    fn is_warm(&self, block: i64) -> bool {
        self.noise.iter().all(|noise| noise.is_warm(block))
    }
}

fn block_of(index: i64) -> i64 {
    index.div_euclid(BLOCK as i64)
}

/// `slots`, cut where blocks end.
fn by_block(slots: Range<i64>) -> impl Iterator<Item = Range<i64>> {
    let starts = (floor_to(slots.start, BLOCK)..slots.end).step_by(BLOCK);
    let parts =
        starts.map(move |start| start.max(slots.start)..slots.end.min(start + BLOCK as i64));
    parts.filter(|part| !part.is_empty())
}
