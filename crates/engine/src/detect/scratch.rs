//! Buffers that outlive a template's turn.

use std::cell::RefCell;

use super::search::Searcher;
use crate::correlate::Correlator;

/// Working memory, one for each thread.
#[derive(Default)]
pub struct Scratch {
    pub(super) correlator: Correlator,

    pub(super) searcher: Searcher,
}

impl Scratch {
    /// Lends this thread's own.
    pub(super) fn with<T>(work: impl FnOnce(&mut Self) -> T) -> T {
        thread_local!(static SCRATCH: RefCell<Scratch> = RefCell::default());
        SCRATCH.with_borrow_mut(work)
    }
}
