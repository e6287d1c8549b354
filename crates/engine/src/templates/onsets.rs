//! When P and S reach a station: from the picks where there are any, else from the model.

use aftermatch_core::{KnownEvent, Phase, Position, Ray, StationId, VelocityModel};

/// Both arrays hold P, then S.
pub struct Onsets {
    /// Seconds after the origin.
    pub times_s: [f64; 2],
    pub rays: [Ray; 2],
}

impl Onsets {
    pub fn new(
        event: &KnownEvent,
        station: &StationId,
        sensor: &Position,
        model: &VelocityModel,
    ) -> Self {
        let offset = event.position.offset_to(sensor);
        let phases = [Phase::P, Phase::S];
        let rays = phases.map(|phase| model.ray_to(phase, event.position.depth_km, offset));
        let picked = [0, 1].map(|i| {
            let time_s = event.pick(station, phases[i])?.seconds_since(event.time);
            // A pick on the wrong day or of another earthquake would stretch the whole monitor's
            // wait, so one that no model error can explain is not used.
            ((time_s - rays[i].time_s).abs() < 10.0 + rays[i].time_s).then_some(time_s)
        });
        // One pick gives the ratio of true to predicted travel time, which is applied to both
        // phases.
        let stretch = (0..2).find_map(|i| Some(picked[i]? / rays[i].time_s.max(1e-3)));
        let stretch = stretch.unwrap_or(1.0).clamp(0.5, 2.0);
        Self {
            times_s: [0, 1].map(|i| picked[i].unwrap_or(rays[i].time_s * stretch)),
            rays,
        }
    }
}
