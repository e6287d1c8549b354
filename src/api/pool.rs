//! A pool of connections to the store, whose jobs run on Tokio's blocking threads.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use deadpool::unmanaged::Pool;

use crate::store::{Error, Store};

/// Further jobs wait for a free connection, so many clients take no more threads, files or memory.
const CONNECTIONS: usize = 4;

pub struct StorePool {
    data_dir: Arc<Path>,
    /// A slot is `None` until a job needs it. A job that fails leaves it `None` again, so that the
    /// next one opens a new connection.
    slots: Pool<Option<Store>>,
}

impl StorePool {
    pub fn new(data_dir: PathBuf) -> Self {
        let slots: [Option<Store>; CONNECTIONS] = Default::default();
        Self {
            data_dir: data_dir.into(),
            slots: Pool::from(slots),
        }
    }

    pub async fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Store) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.write(|store| job(store)).await
    }

    /// Runs a job that may write, and so may wait for another connection's write. The stream's
    /// clients get its changes at the next poll of the store, as they do another process's.
    pub async fn write<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Store) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let slot = self.slots.get().await;
        let mut slot = slot.expect("the pool has no timeout and is never closed");
        let data_dir = Arc::clone(&self.data_dir);
        // The task owns the slot, because the job goes on even if its client disconnects.
        let task = tokio::task::spawn_blocking(move || -> Result<T, Error> {
            let mut store = Option::take(&mut *slot).map_or_else(|| Store::open(data_dir), Ok)?;
            let result = job(&mut store)?;
            *slot = Some(store);
            Ok(result)
        });
        match task.await.map_err(|error| error.try_into_panic()) {
            Ok(result) => result,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and is about to drop this task too.
            Err(Err(_)) => std::future::pending().await,
        }
    }
}
