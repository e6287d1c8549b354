//! Making changes to events.

use super::{Action, Change, Event, KnownEvent, Pick, Position, Segment, rounded};

impl Change {
    /// Gives the event its next revision.
    pub fn next(action: Action, mut event: Event, waveforms: Vec<Segment>) -> Self {
        event.revision += 1;
        Self {
            action,
            event,
            waveforms,
        }
    }
}

impl KnownEvent {
    /// Whether the two are equal to the microsecond, which is all that the store keeps of a time.
    pub fn is_stored_as(&self, other: &Self) -> bool {
        serde_json::to_string(self).ok() == serde_json::to_string(other).ok()
    }
}

impl Event {
    /// Whether an operator has reviewed it or a catalogue lists it. No search may delete such an
    /// event.
    pub fn is_vouched_for(&self) -> bool {
        self.verdict.is_some() || self.catalog_id.is_some()
    }

    /// Updates the event after its template was revised from `old` to `new`, so that its position,
    /// time and magnitude relative to the template stay the same.
    pub fn follow(&mut self, old: &KnownEvent, new: &KnownEvent) {
        let later_s = new.time.seconds_since(old.time);
        let moved = |at: Position| new.position.moved(old.position.offset_to(&at)).rounded();
        let at = moved(self.position());
        (self.latitude, self.longitude, self.depth_km) = (at.latitude, at.longitude, at.depth_km);
        self.time = self.time.plus_seconds(later_s).round_to_micros();
        for origin in &mut self.origins {
            origin.position = moved(origin.position);
            origin.time = origin.time.plus_seconds(later_s).round_to_micros();
        }
        for magnitude in [&mut self.magnitude, &mut self.magnitude_rms] {
            let sizes = magnitude.zip(new.magnitude.zip(old.magnitude));
            *magnitude = sizes.map(|(own, (new, old))| rounded(own + new - old, 2));
        }
        self.event_type.clone_from(&new.event_type);
    }

    /// Converts the event to a catalogue entry with the same id.
    pub fn known(&self) -> KnownEvent {
        let picks = self.picks.iter().map(|arrival| Pick {
            station: arrival.station.clone(),
            phase: arrival.phase,
            time: arrival.time,
        });
        KnownEvent {
            id: self.id.clone(),
            time: self.time,
            position: self.position(),
            magnitude: self.magnitude,
            event_type: self.event_type.clone(),
            picks: picks.collect(),
        }
    }
}
