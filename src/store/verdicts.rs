//! Operators' verdicts, which confirm or reject events.

use aftermatch_core::{Action, Change, Event, Review};

use super::events::{apply, current_event};
use super::{Error, Store};

impl Store {
    /// Sets or withdraws the verdict on an event, and logs an update if the verdict has changed.
    /// Returns the resulting event, or `None` if no event has this id.
    pub fn set_verdict(
        &mut self,
        id: &str,
        verdict: Option<Review>,
    ) -> Result<Option<Event>, Error> {
        self.write(|db| {
            let event = match current_event(db, id)? {
                Some(event) if event.verdict != verdict => event,
                unchanged => return Ok(unchanged),
            };
            match verdict {
                Some(verdict) => db.execute(
                    "REPLACE INTO verdicts VALUES (?, ?)",
                    (id, verdict.to_string()),
                ),
                None => db.execute("DELETE FROM verdicts WHERE id = ?", [id]),
            }?;
            let change = Change {
                action: Action::Update,
                event,
                waveforms: Vec::new(),
            };
            Ok(Some(apply(db, &change)?.event))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use aftermatch_core::{Status, Time};

    #[test]
    fn a_verdict_outlasts_writers_that_never_saw_it() {
        let folder = tempfile::tempdir().unwrap();
        let [mut operator, mut monitor] = [(); 2].map(|()| Store::open(&folder).unwrap());
        let mut commit = |action, revision, cc| {
            let event = Event {
                revision,
                cc,
                status: Status::Preliminary,
                ..Event::example("a", Time::from_nanos(0))
            };
            let waveforms = Vec::new();
            let committed = monitor.commit(
                &[Change {
                    action,
                    event,
                    waveforms,
                }],
                None,
            );
            let logged = committed.unwrap().remove(0);
            let Event {
                revision,
                verdict,
                status,
                cc,
                ..
            } = logged.event;
            (logged.action, revision, verdict, status, cc)
        };
        commit(Action::Create, 1, 0.5);
        let confirmed = Some(Review::Confirmed);
        for _ in 0..2 {
            let event = operator.set_verdict("a", confirmed).unwrap().unwrap();
            assert_eq!((event.revision, event.verdict), (2, confirmed));
        }
        let revised = (Action::Update, 3, confirmed, Status::Preliminary, 0.6);
        assert_eq!(commit(Action::Update, 2, 0.6), revised);
        let kept = (Action::Update, 4, confirmed, Status::Final, 0.6);
        assert_eq!(commit(Action::Delete, 2, 0.5), kept);

        assert_eq!(
            operator.set_verdict("a", None).unwrap().unwrap().verdict,
            None
        );
        let (action, revision, ..) = commit(Action::Delete, 2, 0.5);
        assert_eq!((action, revision), (Action::Delete, 6));
        assert_eq!(operator.set_verdict("a", confirmed).unwrap(), None);
    }
}
