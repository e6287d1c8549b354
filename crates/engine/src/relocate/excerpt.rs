//! The few filtered seconds of a recording that are compared with other events. They are kept in
//! 16 bits, so that a whole catalogue fits in memory.

use std::ops::Range;

use aftermatch_core::{ChannelId, Network, Phase, Position, Recording, Segment, StationId, Time};

use crate::motion::{self, Recorded};
use crate::signal::{Preprocessor, ProcessingSettings, SampleGrid};
use crate::templates::{Onsets, TemplateSettings};

/// Fewer samples than this correlate well with anything.
const MIN_SAMPLES: usize = 12;
/// Bounds the work and memory of one window, whatever the settings.
const MAX_SAMPLES: f64 = 20_000.0;
/// Lags on either side that leave room for a peak to be interpolated.
const MIN_SLACK: f64 = 8.0;

/// A phase at a station, which is numbered by its place in the inventory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Path {
    pub station: u32,
    pub phase: Phase,
}

pub struct Excerpt {
    /// Origin time.
    pub time: Time,
    pub position: Position,
    pub magnitude: Option<f64>,
    /// In the order of their paths.
    pub windows: Vec<Window>,
}

pub struct Window {
    pub path: Path,
    pub sensor: Position,
    /// The S-P time, from the picks where there are any, and otherwise from the model.
    pub s_minus_p_s: f64,
    /// The time of the first sample, in seconds after the origin.
    pub start_s: f64,
    /// The samples that are matched. At least `slack` more lie on either side.
    pub core: Range<usize>,
    pub slack: usize,
    /// Never empty, and all of one length.
    components: Vec<Component>,
}

struct Component {
    /// Location and channel code.
    name: Box<str>,
    /// A masked sample is 0, and so adds nothing to a product or an energy.
    samples: Box<[i16]>,
}

/// Where to cut a window at one station. Times are seconds after the origin.
pub struct Plan {
    pub phase: Phase,
    pub span_s: [f64; 2],
    /// The part of the span that is matched.
    pub core_s: [f64; 2],
    pub slack_s: f64,
    /// Leaves out the horizontals of a station that has a vertical.
    pub prefer_vertical: bool,
}

pub struct Excerpter<'a> {
    templates: &'a TemplateSettings,
    network: &'a Network,
    /// Has one band, which spans all the monitor's.
    preprocessor: Preprocessor,
    stations: Vec<&'a StationId>,
}

impl<'a> Excerpter<'a> {
    pub fn new(
        templates: &'a TemplateSettings,
        processing: &ProcessingSettings,
        network: &'a Network,
    ) -> Self {
        let bands = processing.bands_hz.iter().copied();
        let widest = bands.reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]);
        Self {
            templates,
            network,
            preprocessor: Preprocessor::new(&ProcessingSettings {
                bands_hz: Vec::from_iter(widest),
                ..processing.clone()
            }),
            stations: network.inventory.stations().collect(),
        }
    }

    pub fn grid(&self) -> SampleGrid {
        self.preprocessor.grid
    }

    pub fn band_hz(&self) -> [f64; 2] {
        self.preprocessor.bands_hz[0]
    }

    pub fn station(&self, path: Path) -> &'a StationId {
        self.stations[path.station as usize]
    }

    /// The templates' P and S windows. Near a source they are shortened, since a window that held
    /// both phases would time neither.
    pub fn phases(&self, recording: &Recording, slack_s: f64) -> Excerpt {
        self.cut(recording, |[p, s]| {
            let [p_span, s_span] = [(Phase::P, p), (Phase::S, s)]
                .map(|(phase, onset)| self.templates.window_s(phase).map(|end| onset + end));
            let plan = |phase, span_s, core_s| Plan {
                phase,
                span_s,
                core_s,
                slack_s,
                prefer_vertical: phase == Phase::P,
            };
            let before_s = |share: f64| s - share * (s - p);
            vec![
                plan(Phase::P, p_span, [p_span[0], before_s(0.1)]),
                plan(Phase::S, s_span, [before_s(0.25), s_span[1]]),
            ]
        })
    }

    /// `plans` takes a station's P and S onsets, and gives its windows, P first.
    pub fn cut(&self, recording: &Recording, plans: impl Fn([f64; 2]) -> Vec<Plan>) -> Excerpt {
        let Recording { event, segments } = recording;
        let mut windows = Vec::new();
        for segments in segments.chunk_by(|a, b| a.channel.station == b.channel.station) {
            let station = &segments[0].channel.station;
            let sensor = self.network.inventory.position(station, event.time);
            let (Ok(number), Some(sensor)) = (self.stations.binary_search(&station), sensor) else {
                continue;
            };
            let [p, s] = Onsets::new(event, station, &sensor, &self.network.model).times_s;
            let frames = plans([p, s]).into_iter();
            let frames: Vec<_> = frames
                .filter_map(|plan| Frame::new(plan, event.time, self.grid()))
                .collect();
            let spans = frames.iter().map(|frame| frame.span.clone());
            let Some(whole) = spans.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)) else {
                continue;
            };
            let channels = self.filtered(segments, event.time, &whole);
            for frame in frames {
                let components = frame.components(&channels, whole.start);
                if !components.is_empty() {
                    windows.push(Window {
                        path: Path {
                            station: number as u32,
                            phase: frame.plan.phase,
                        },
                        sensor,
                        s_minus_p_s: s - p,
                        start_s: self.grid().time(frame.span.start).seconds_since(event.time),
                        core: frame.core,
                        slack: frame.slack,
                        components,
                    });
                }
            }
        }
        Excerpt {
            time: event.time,
            position: event.position,
            magnitude: event.magnitude,
            windows,
        }
    }

    /// A station's motion in `range`, in directions that are the same for every event.
    fn filtered(&self, segments: &[Segment], time: Time, range: &Range<i64>) -> Vec<Filtered> {
        let recorded = Recorded::new(&self.preprocessor, self.network, segments, time);
        let channels: Vec<_> = recorded.channels().collect();
        motion::Component::shared(self.network, &channels[0].station, &channels, time)
            .into_iter()
            .map(|component| (component.is_vertical(self.network), component))
            .filter(|(is_vertical, _)| *is_vertical || !self.templates.vertical_only)
            .map(|(is_vertical, component)| Filtered {
                samples: recorded.read(&component, 0, range.clone()),
                channel: component.channel,
                is_vertical,
            })
            .collect()
    }
}

struct Filtered {
    channel: ChannelId,
    is_vertical: bool,
    samples: Vec<f32>,
}

/// A plan in samples.
struct Frame {
    plan: Plan,
    /// Grid indices, the slack included.
    span: Range<i64>,
    core: Range<usize>,
    slack: usize,
}

impl Frame {
    fn new(plan: Plan, origin: Time, grid: SampleGrid) -> Option<Self> {
        let [from_s, to_s] = plan.span_s;
        let samples = |seconds: f64| (seconds * grid.rate_hz()).round().clamp(0.0, MAX_SAMPLES);
        let slack = samples(plan.slack_s).max(MIN_SLACK) as usize;
        let len = samples(to_s - from_s) as usize;
        let [first, last] = plan.core_s.map(|s| (samples(s - from_s) as usize).min(len));
        let start = grid.index(origin.plus_seconds(from_s)) - slack as i64;
        (first + MIN_SAMPLES <= last).then_some(Self {
            plan,
            span: start..start + (len + 2 * slack) as i64,
            core: slack + first..slack + last,
            slack,
        })
    }

    /// The components for those `channels` whose core is mostly unmasked. Their samples start at
    /// grid index `first`.
    fn components(&self, channels: &[Filtered], first: i64) -> Vec<Component> {
        let span = (self.span.start - first) as usize..(self.span.end - first) as usize;
        let mut live: Vec<_> = channels
            .iter()
            .map(|filtered| (filtered, &filtered.samples[span.clone()]))
            .filter(|(_, samples)| {
                let live = samples[self.core.clone()].iter().filter(|x| x.abs() > 0.0);
                2 * live.count() >= self.core.len()
            })
            .collect();
        if self.plan.prefer_vertical && live.iter().any(|(filtered, _)| filtered.is_vertical) {
            live.retain(|(filtered, _)| filtered.is_vertical);
        }
        live.into_iter()
            .map(|(Filtered { channel: id, .. }, samples)| {
                let peak = samples.iter().fold(0.0_f32, |peak, x| peak.max(x.abs()));
                let scale = f32::from(i16::MAX) / peak;
                Component {
                    name: format!("{}.{}", id.location, id.code).into(),
                    samples: samples.iter().map(|x| (x * scale) as i16).collect(),
                }
            })
            .collect()
    }
}

impl Excerpt {
    pub fn window(&self, path: Path) -> Option<&Window> {
        let found = self.windows.binary_search_by_key(&path, |w| w.path);
        found.ok().map(|index| &self.windows[index])
    }

    /// The windows of the paths that both events have.
    pub fn common<'e>(&'e self, other: &'e Self) -> impl Iterator<Item = [&'e Window; 2]> {
        (self.windows.iter()).filter_map(|window| Some([window, other.window(window.path)?]))
    }
}

impl Window {
    /// The samples of each channel that both windows have.
    pub fn common(&self, other: &Self) -> impl Iterator<Item = [Vec<f32>; 2]> {
        self.components.iter().filter_map(|ours| {
            let theirs = other.components.iter().find(|c| c.name == ours.name)?;
            Some([ours, theirs].map(|c| c.samples.iter().map(|&x| f32::from(x)).collect()))
        })
    }
}
