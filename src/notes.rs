//! The notes and warnings of one client's statements or one executor's task, kept so that they can be passed on.
//!
//! They are logged as usual. The logger also adds each to the [`Notes`] of the task that logged it.

use std::any::Any;
use std::cell::OnceCell;
use std::sync::{Arc, Mutex, PoisonError};

use datafusion::common::runtime::{JoinSetTracer, set_join_set_tracer};
use futures::FutureExt;
use futures::future::BoxFuture;
use log::Level;

/// More than this between two requests are in the log only. There is room for one about each feature.
const MOST_NOTES: usize = 1200;

tokio::task_local! {
    static LISTENER: Notes;
}

thread_local! {
    static THREAD_LISTENER: OnceCell<Notes> = const { OnceCell::new() };
}

#[derive(Clone, Default)]
pub(crate) struct Notes {
    logged: Arc<Mutex<Vec<(Level, String)>>>,
    /// Roughly what percentage of a long job is done, and its present phase.
    phase: Arc<Mutex<Option<(u64, String)>>>,
    /// Whether they are kept out of the log, for their owner to pass on some.
    pub(crate) is_hushed: bool,
}

impl Notes {
    /// The running task's or thread's, or else new ones that nobody reads.
    pub(crate) fn current() -> Self {
        let of_thread = || THREAD_LISTENER.try_with(|notes| notes.get().cloned()).ok().flatten();
        LISTENER.try_with(Self::clone).ok().or_else(of_thread).unwrap_or_default()
    }

    /// New ones for a part of the running task's work.
    pub(crate) fn hushed() -> Self {
        Self { logged: Arc::default(), is_hushed: true, ..Self::current() }
    }

    /// Gathers all that this thread logs from now on.
    pub(crate) fn gather_thread(self) {
        THREAD_LISTENER.with(|notes| notes.set(self).ok());
    }

    /// Makes the tasks that DataFusion's operators spawn share the notes of their plan.
    pub(crate) fn follow_operators() {
        set_join_set_tracer(&Inherit).ok();
    }

    pub(crate) fn gather<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        LISTENER.scope(self, work)
    }

    pub(crate) fn gather_blocking<T>(self, work: impl FnOnce() -> T) -> T {
        LISTENER.sync_scope(self, work)
    }

    pub(crate) fn add(&self, level: Level, message: &str) {
        let mut notes = self.logged.lock().unwrap_or_else(PoisonError::into_inner);
        if notes.len() < MOST_NOTES {
            notes.push((level, message.to_owned()));
        }
    }

    pub(crate) fn begin_phase(&self, percent: u64, name: &str) {
        *self.phase.lock().unwrap_or_else(PoisonError::into_inner) = Some((percent, name.to_owned()));
    }

    pub(crate) fn phase(&self) -> Option<(u64, String)> {
        self.phase.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) fn first_at(&self, level: Level) -> Option<String> {
        let notes = self.logged.lock().unwrap_or_else(PoisonError::into_inner);
        notes.iter().find(|note| note.0 == level).map(|(_, message)| message.clone())
    }

    pub(crate) fn take(&self) -> Vec<(Level, String)> {
        std::mem::take(&mut self.logged.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

struct Inherit;

type Output = Box<dyn Any + Send>;

impl JoinSetTracer for Inherit {
    fn trace_future(&self, work: BoxFuture<'static, Output>) -> BoxFuture<'static, Output> {
        Notes::current().gather(work).boxed()
    }

    fn trace_block(&self, work: Box<dyn FnOnce() -> Output + Send>) -> Box<dyn FnOnce() -> Output + Send> {
        let notes = Notes::current();
        Box::new(move || notes.gather_blocking(work))
    }
}
