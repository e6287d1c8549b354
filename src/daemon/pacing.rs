//! How much data an engine takes in one turn, and how long it rests afterwards.

use std::time::Duration;

use tokio::sync::mpsc::Receiver;

use crate::cluster::Batch;

/// Passes `first` and then the batches waiting in `queue` to `handle`, without blocking. Returns
/// whether it stopped because it had taken `step_s` seconds of data, so that more may be waiting.
pub fn take_batches(
    first: Option<Batch>,
    queue: &mut Receiver<Batch>,
    step_s: f64,
    mut handle: impl FnMut(Batch),
) -> bool {
    let waiting = std::iter::from_fn(|| queue.try_recv().ok());
    let mut start = None;
    for batch in first.into_iter().chain(waiting) {
        let time = batch.tick.progress().map(|progress| progress.network);
        handle(batch);
        if let Some(time) = time
            && time.seconds_since(*start.get_or_insert(time)) >= step_s
        {
            return true;
        }
    }
    false
}

/// Sleeps for half the time that the engine `worked`, unless more data is waiting.
///
/// A step costs about the same for little data as for much. The engine steps as soon as it has any
/// data, which keeps latency low, and this rest keeps a third of the machine free. Under load more
/// data arrives during each turn, so the steps grow by themselves.
pub fn rest(worked: Duration, is_behind: bool) {
    if !is_behind {
        std::thread::sleep(worked / 2);
    }
}
