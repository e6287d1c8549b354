//! Steps every template through the data.

use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::Progress;
use super::inputs::Inputs;
use crate::correlate::{Spectra, efficient_lags};
use crate::detect::{
    BLOCK, DetectionSettings, Findings, Lane, Lanes, Master, Matcher, NOISE_MEMORY, Rules, WARM_UP,
};
use crate::domain::{ChannelHealth, Event, Network, Phase, Segment, Status, Time};
use crate::measure::Samples;
use crate::resolve::{Context, Resolver};
use crate::signal::median;
use crate::templates::{Margins, Roster, Template};

/// The least number of samples in a full step. More would outgrow the cache and gain nothing.
const STEP: usize = 8192;
/// Templates that take a station's data in turn. Their traces must still fit in the last cache.
const TILE: usize = 8;
/// After time without data, the engine resumes this long before the first record, since other
/// stations' records may start earlier and still be on their way.
const RESUME_MARGIN_S: f64 = 60.0;

/// What an engine is given once.
pub struct Setup {
    pub rules: Rules,
    pub roster: Roster,
    pub network: Network,
    pub margins: Margins,
    pub phases: Vec<Phase>,
    /// For live data, how far a station may be ahead of the slowest and still give a first word.
    /// Without it, only final events are reported.
    pub lead_s: Option<f64>,
}

/// A final event, before it has an id.
#[derive(Clone, Debug)]
pub struct Detection {
    pub event: Event,
    pub waveforms: Vec<Segment>,
}

/// What one step found. A [`super::Ledger`] turns it into changes.
#[derive(Clone, Debug)]
pub struct Report {
    pub finals: Vec<Detection>,
    /// The best present view of the time that is not settled; only for live data.
    pub preview: Option<Vec<Event>>,
    /// No event is still to come with its origin before this.
    pub settled: Time,
    /// The data may yet go on, and these events be reported again.
    pub is_forced: bool,
}

/// Give it records with [`Self::handle_record`] and say how far the data has come with
/// [`Self::handle_progress`]. Then call [`Self::poll`] until it returns `None`. When the data
/// ends, call [`Self::finish`].
#[derive(Clone)]
pub struct Engine {
    setup: Arc<Setup>,
    inputs: Inputs,
    matchers: Vec<Matcher>,
    resolver: Resolver,
    /// The data that any template needs for an origin time, in samples from it.
    span: Range<i64>,
    progress: Option<Progress>,
    /// For each station, the end of the data that has been correlated.
    correlated: Vec<i64>,
}

impl Engine {
    pub fn new(templates: Vec<Template>, setup: Setup) -> Self {
        let rules = &setup.rules;
        let start = rules.chain.grid.index(Time::MIN);
        let masters: Vec<_> = templates
            .into_par_iter()
            .map(|t| Arc::new(Master::new(t, rules)))
            .collect();
        let resolver = Resolver::new(rules, &masters);
        let matchers: Vec<_> = masters
            .into_iter()
            .map(|m| Matcher::new(m, rules, start))
            .collect();
        let spans = matchers.iter().map(Matcher::span);
        let span = spans.fold(0..0, |all, span| {
            all.start.min(span.start)..all.end.max(span.end)
        });

        let capacity = 2 * longest_step(rules) + drain_time(rules, &span, &resolver);
        Self {
            inputs: Inputs::new(&setup, capacity as usize),
            correlated: vec![start; setup.roster.stations.len()],
            setup: Arc::new(setup),
            matchers,
            resolver,
            span,
            progress: None,
        }
    }

    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    /// Takes a record, under the name that the monitor uses for its channel, in any order.
    pub fn handle_record(&mut self, segment: Segment) {
        self.inputs.push(segment, &self.setup);
    }

    pub fn handle_progress(&mut self, progress: Progress) {
        let horizon = self
            .progress
            .map_or(progress.horizon, |old| old.horizon.max(progress.horizon));
        self.progress = Some(Progress {
            horizon,
            ..progress
        });
    }

    /// How much data makes a full step, which is the cheapest for each sample.
    pub fn step_s(&self) -> f64 {
        self.setup
            .rules
            .chain
            .grid
            .seconds(longest_step(&self.setup.rules) as f64)
    }

    /// How long before a time a new engine must start, to judge it as one that never stopped.
    pub fn memory_s(&self) -> f64 {
        let rules = &self.setup.rules;
        let samples = NOISE_MEMORY * BLOCK as i64 + drain_time(rules, &self.span, &self.resolver);
        rules.chain.grid.seconds(samples as f64) + rules.chain.settling_s()
    }

    /// Whether a full step of data is complete and waiting.
    pub fn has_full_step(&self) -> bool {
        let rules = &self.setup.rules;
        let complete = self
            .progress
            .map(|progress| rules.chain.grid.index(progress.horizon));
        complete >= self.floor().map(|floor| floor + longest_step(rules))
    }

    /// Works through as much as one step holds; `None` if there is nothing to do.
    pub fn poll(&mut self) -> Option<Report> {
        if self.is_drained() {
            self.skip_ahead()?;
        }
        let (rules, horizon) = (&self.setup.rules, self.progress?.horizon);
        let (grid, floor) = (rules.chain.grid, self.floor()?);
        let keep_from = grid.time(floor - drain_time(rules, &self.span, &self.resolver));
        self.inputs
            .condition(horizon, grid.time(floor + longest_step(rules)), keep_from);
        let lanes = self.next_lanes()?;

        let Setup {
            rules,
            roster,
            network,
            lead_s,
            ..
        } = &*self.setup;
        let tile = (self.matchers.len() / (4 * rayon::current_num_threads())).clamp(1, TILE);
        let findings = (self.matchers.par_chunks_mut(tile))
            .fold(Findings::default, |mut findings, tile| {
                Matcher::advance(tile, &lanes, rules, lead_s.is_some(), &mut findings);
                findings
            })
            .reduce(Findings::default, Findings::join);
        let frontier = self.matchers.iter().map(Matcher::frontier).min()?;
        let context = Context {
            data: &self.inputs,
            rules,
            roster,
            model: &network.model,
        };
        let memory = self.span.end - self.span.start;
        let finals = self.resolver.advance(findings, frontier, memory, &context);
        Some(Report {
            preview: lead_s.is_some().then(|| self.resolver.preview(&context)),
            finals: finals
                .into_par_iter()
                .map(|event| self.detection(event))
                .collect(),
            settled: grid.time(self.resolver.settled()),
            is_forced: false,
        })
    }

    /// Ends the data, and works through what is left.
    pub fn finish(&mut self) -> impl Iterator<Item = Report> {
        self.handle_progress(Progress::sorted(Time::MAX));
        std::iter::from_fn(move || self.poll())
    }

    /// What would be reported if the data ended here, for a stream that has stalled. The engine
    /// itself goes on as if nothing had happened, should the data come after all.
    pub fn force(&self) -> Report {
        let finals = self
            .clone()
            .finish()
            .flat_map(|report| report.finals)
            .collect();
        let settled = self.progress.map_or(Time::MIN, |progress| progress.network);
        Report {
            finals,
            preview: None,
            settled,
            is_forced: true,
        }
    }

    pub fn health(&self) -> Vec<ChannelHealth> {
        self.inputs.health(
            &self.setup,
            self.progress.map_or(Time::MIN, |progress| progress.horizon),
        )
    }

    /// How much data it has worked through, without the gaps.
    pub fn data_s(&self) -> f64 {
        self.inputs.seconds()
    }

    /// The median `min_mad` and `min_cc` that would now give this false-alarm rate.
    pub fn typical_thresholds(
        &self,
        false_alarms_per_day: f64,
        tail_scale: f64,
    ) -> Option<(f64, f64)> {
        let mut rules = self.setup.rules.clone();
        rules.settings = DetectionSettings {
            false_alarms_per_day,
            tail_scale,
            ..rules.settings
        };
        let (mads, ccs) = self
            .matchers
            .iter()
            .filter_map(|matcher| matcher.thresholds(&rules))
            .unzip();
        Some((median(mads)?, median(ccs)?))
    }

    #[cfg(test)]
    pub fn resolver_load(&self) -> usize {
        self.resolver.load()
    }

    /// The end of the data that has been correlated at every station.
    fn floor(&self) -> Option<i64> {
        self.correlated.iter().copied().min()
    }

    /// Whether the last data has passed through every stage.
    fn is_drained(&self) -> bool {
        let rules = &self.setup.rules;
        let drain = drain_time(rules, &self.span, &self.resolver);
        self.inputs
            .latest()
            .is_none_or(|latest| Some(rules.chain.grid.index(latest) + drain) < self.floor())
    }

    /// Jumps over time without data, which between two files may be years. `None` if no data
    /// follows, or none that the network's time has reached.
    fn skip_ahead(&mut self) -> Option<()> {
        let (grid, progress) = (self.setup.rules.chain.grid, self.progress.as_mut()?);
        let next = self
            .inputs
            .next_start()
            .filter(|&next| next <= progress.network)?;
        let resume = next.plus_seconds(-RESUME_MARGIN_S);
        let start = grid.index(resume);
        if self
            .correlated
            .iter()
            .all(|&end| end + longest_step(&self.setup.rules) / 2 < start)
        {
            progress.horizon = progress.horizon.max(resume);
            self.inputs.condition(resume, resume, resume);
            self.correlated.fill(start);
            self.matchers
                .iter_mut()
                .for_each(|matcher| matcher.restart(start));
        }
        Some(())
    }

    /// Prepares each station's data that all its channels have; `None` if no station has any.
    fn next_lanes(&mut self) -> Option<Lanes> {
        let Setup {
            rules,
            roster,
            phases,
            lead_s,
            ..
        } = &*self.setup;
        // A station far ahead of the slowest would only lengthen every template's traces.
        let lead = lead_s.map_or(0, |lead_s| rules.chain.grid.samples(lead_s));
        let mut ends = vec![self.inputs.ends().min()? + lead; roster.stations.len()];
        for (end, &(_, station)) in self.inputs.ends().zip(&roster.channels) {
            ends[station] = ends[station].min(end).max(self.correlated[station]);
        }
        if ends == self.correlated {
            return None;
        }
        let starts = std::mem::replace(&mut self.correlated, ends);
        Some(Lanes::new(
            roster.channels.len(),
            rules.chain.bands_hz.len(),
            |channel, phase, band| {
                let (station, len) = (
                    roster.channels[channel].1,
                    rules.shape.lengths[phase as usize],
                );
                let first = starts[station] + 1 - len as i64 - Lanes::overlap(rules);
                (phases.contains(&phase) && starts[station] < self.correlated[station]).then(|| {
                    let data = self
                        .inputs
                        .read(channel, band, first..self.correlated[station]);
                    Lane {
                        first,
                        spectra: Spectra::new(&data, len),
                    }
                })
            },
        ))
    }

    /// Makes an event final, with the raw samples of the stations that picked it.
    fn detection(&self, event: Event) -> Detection {
        let Setup {
            roster,
            network,
            margins,
            ..
        } = &*self.setup;
        let mut waveforms = Vec::new();
        for (number, (station, sensor)) in roster.stations.iter().enumerate() {
            let picks = || event.picks.iter().filter(|pick| pick.station == *station);
            let onset_s = |phase: Phase| match picks().find(|pick| pick.phase == phase) {
                Some(pick) => pick.time.seconds_since(event.time),
                None => network.model.ray(phase, &event.position(), sensor).time_s,
            };
            if picks().next().is_some() {
                let span = margins.around(event.time, [Phase::P, Phase::S].map(onset_s));
                let channels =
                    (0..roster.channels.len()).filter(|&i| roster.channels[i].1 == number);
                waveforms.extend(channels.flat_map(|channel| self.inputs.raw(channel, &span)));
            }
        }
        Segment::sort(&mut waveforms);
        Detection {
            event: Event {
                status: Status::Final,
                ..event
            },
            waveforms,
        }
    }
}

fn longest_step(rules: &Rules) -> i64 {
    efficient_lags(rules.shape.longest, STEP) as i64 - Lanes::overlap(rules)
}

/// Samples from the newest data back to the oldest that any stage may still read.
fn drain_time(rules: &Rules, span: &Range<i64>, resolver: &Resolver) -> i64 {
    let warm_up = (WARM_UP + 2) * BLOCK as i64;
    2 * (span.end - span.start) + warm_up + resolver.look_back() + 3 * rules.shape.longest as i64
}
