//! The notes and warnings of one client's statements, kept so that the server can pass them on.
//!
//! They are logged as usual. The logger also adds each to the [`Notes`] of the task that logged it.

use std::sync::{Arc, Mutex, PoisonError};

use log::Level;

/// More than this between two requests are in the log only.
const MOST_NOTES: usize = 100;

tokio::task_local! {
    static LISTENER: Notes;
}

#[derive(Clone, Default)]
pub(crate) struct Notes(Arc<Mutex<Vec<(Level, String)>>>);

impl Notes {
    /// The running task's, or else new ones that nobody reads.
    pub(crate) fn current() -> Self {
        LISTENER.try_with(Self::clone).unwrap_or_default()
    }

    pub(crate) fn gather<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        LISTENER.scope(self, work)
    }

    pub(crate) fn gather_blocking<T>(self, work: impl FnOnce() -> T) -> T {
        LISTENER.sync_scope(self, work)
    }

    pub(crate) fn add(&self, level: Level, message: &str) {
        let mut notes = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if notes.len() < MOST_NOTES {
            notes.push((level, message.to_owned()));
        }
    }

    pub(crate) fn take(&self) -> Vec<(Level, String)> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}
