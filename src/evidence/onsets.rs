//! The waveforms and picks of an event that backprojection found.

use aftermatch_core::{Event, Network, Segment};
use aftermatch_engine::signal::BandPass;

use super::three_decimals;
use crate::api::views::evidence::{Channel, Evidence, Match, Trace};

/// The band's top is kept below this share of a channel's rate.
const HIGHEST_SHARE: f64 = 0.4;

/// `None` if no channel can be shown.
pub fn evidence(event: &Event, samples: &[Segment], network: &Network) -> Option<Evidence> {
    let origin = event.first_origin();
    let rate_hz = samples.iter().map(|it| it.rate_hz).reduce(f64::max)?;
    let channel = |pieces: &[Segment]| {
        let segment = pieces.iter().max_by_key(|it| it.samples.len())?;
        let station = &segment.channel.station;
        let sensor = network.inventory.position(station, origin.time)?;
        let picks = event.picks.iter().filter(|pick| pick.station == *station);
        let windows = picks.map(|pick| {
            let pick_s = pick.time.seconds_since(origin.time);
            Match {
                phase: pick.phase,
                pick_s,
                cc: 0.0,
                template: Trace {
                    start_s: pick_s,
                    samples: Vec::new(),
                },
            }
        });
        Some(Channel {
            id: segment.channel.to_string(),
            distance_km: origin.position.epicentral_km(&sensor),
            data: Trace {
                start_s: segment.start.seconds_since(origin.time),
                samples: filtered(segment, event.band_hz, rate_hz)?,
            },
            windows: windows.collect(),
        })
    };
    let by_channel = samples.chunk_by(|a, b| a.channel == b.channel);
    let mut channels: Vec<_> = by_channel.filter_map(channel).collect();
    channels.sort_by(|a, b| a.distance_km.total_cmp(&b.distance_km));
    (!channels.is_empty()).then_some(Evidence {
        rate_hz,
        channels,
        stack: None,
        surface: None,
    })
}

/// The samples in the band, with a peak of 1. A slower channel's are repeated to give `rate_hz`.
fn filtered(segment: &Segment, [low_hz, high_hz]: [f64; 2], rate_hz: f64) -> Option<Vec<f32>> {
    let high_hz = Some(high_hz.min(HIGHEST_SHARE * segment.rate_hz)).filter(|&it| it > low_hz)?;
    let mut wave = Vec::new();
    BandPass::new([low_hz, high_hz], segment.rate_hz).apply(&segment.samples, &mut wave);
    let peak = wave
        .iter()
        .fold(f32::MIN_POSITIVE, |peak, it| it.abs().max(peak));
    let shown = (0..).map_while(|i| wave.get((f64::from(i) * segment.rate_hz / rate_hz) as usize));
    Some(shown.map(|it| three_decimals(it / peak)).collect())
}
