//! The time ranges for which the archive has samples.

use std::ops::Range;

use aftermatch_core::Time;

#[derive(Default)]
pub struct Coverage {
    /// In order, with more than half a sample between them.
    runs: Vec<Range<Time>>,
    /// The sampling interval of what was added last.
    period_s: f64,
}

impl Coverage {
    pub fn add(&mut self, mut span: Range<Time>, period_s: f64) {
        self.period_s = period_s;
        let touched = self.touching(&span);
        for run in &self.runs[touched.clone()] {
            span = span.start.min(run.start)..span.end.max(run.end);
        }
        self.runs.splice(touched, [span]);
    }

    /// Adds the runs of `other` that overlap or adjoin `span`.
    pub fn add_from(&mut self, other: &Self, span: &Range<Time>) {
        for run in &other.runs[other.touching(span)] {
            self.add(run.clone(), other.period_s);
        }
    }

    pub fn start(&self) -> Option<Time> {
        Some(self.runs.first()?.start)
    }

    pub fn ends(&self) -> impl DoubleEndedIterator<Item = Time> {
        self.runs.iter().map(|run| run.end)
    }

    /// Whether every sample of a record that covers `span` is already archived.
    pub fn holds(&self, span: &Range<Time>) -> bool {
        let mut runs = self.runs[self.touching(span)].iter();
        runs.any(|run| !self.has_gap(span.start, run.start) && !self.has_gap(run.end, span.end))
    }

    pub fn missing(&self, span: &Range<Time>) -> Vec<Range<Time>> {
        let (mut holes, mut reached) = (Vec::new(), span.start);
        for run in &self.runs[self.touching(span)] {
            // The span may begin between samples, and then a missing sample may lie before it.
            let lacks_one = run.start.seconds_since(span.start) > 0.99 * self.period_s;
            let hole = reached..run.start.min(span.end);
            if lacks_one && self.has_gap(hole.start, hole.end) {
                holes.push(hole);
            }
            reached = reached.max(run.end);
        }
        holes.extend(self.has_gap(reached, span.end).then_some(reached..span.end));
        holes
    }

    fn has_gap(&self, earlier: Time, later: Time) -> bool {
        later.seconds_since(earlier) > 0.5 * self.period_s
    }

    fn touching(&self, span: &Range<Time>) -> Range<usize> {
        let first = (self.runs).partition_point(|run| self.has_gap(run.end, span.start));
        let last = (self.runs).partition_point(|run| !self.has_gap(span.end, run.start));
        first..last.max(first)
    }
}
