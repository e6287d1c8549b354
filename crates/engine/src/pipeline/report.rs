//! The output of an engine.

use aftermatch_core::{Event, Phase, Segment, Status, Time};

use super::Setup;
use super::inputs::Inputs;

/// A final event, before it has an id.
#[derive(Clone, Debug)]
pub struct Detection {
    pub event: Event,
    pub waveforms: Vec<Segment>,
}

/// What one step found. A [`crate::EventTracker`] turns it into changes.
#[derive(Clone, Debug)]
pub struct Report {
    pub finals: Vec<Detection>,
    /// Preliminary events for the time that is not settled yet. Only live data has them.
    pub preview: Option<Vec<Event>>,
    /// Every event with its origin before this time has been reported.
    pub settled: Time,
    /// The report comes from [`super::Engine::flush`]. If more data arrives, its events may be
    /// reported again.
    pub is_flushed: bool,
}

impl Detection {
    pub(crate) fn without_waveforms(event: Event) -> Self {
        Self {
            event,
            waveforms: Vec::new(),
        }
    }

    /// Makes an event final, with the raw samples of the stations that picked it.
    pub(super) fn new(mut event: Event, inputs: &Inputs, setup: &Setup) -> Self {
        let Setup {
            channel_index,
            network,
            margins,
            ..
        } = setup;
        let mut waveforms = Vec::new();
        for (number, (station, sensor)) in channel_index.stations.iter().enumerate() {
            let picks = || event.picks.iter().filter(|pick| pick.station == *station);
            let onset_s = |phase: Phase| match picks().find(|pick| pick.phase == phase) {
                Some(pick) => pick.time.seconds_since(event.time),
                None => network.model.ray(phase, &event.position(), sensor).time_s,
            };
            if picks().next().is_some() {
                let span = margins.around(event.time, [Phase::P, Phase::S].map(onset_s));
                let channels = (0..channel_index.channels.len())
                    .filter(|&i| channel_index.channels[i].1 == number);
                waveforms.extend(inputs.raw(channels, &span, setup.config.preprocessor.grid));
            }
        }
        Segment::sort(&mut waveforms);
        inputs.rename_channels(&mut event, setup);
        Self {
            event: Event {
                status: Status::Final,
                ..event
            },
            waveforms,
        }
    }
}
