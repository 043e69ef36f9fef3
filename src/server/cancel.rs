//! Cancellation: a request arrives on a new socket, and names a connection by its id and secret.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use subtle::ConstantTimeEq;
use tokio_util::sync::CancellationToken;

/// Each connection's secret and the token of its present work, by id.
#[derive(Default)]
pub(super) struct Tickets(Mutex<HashMap<i32, (i32, CancellationToken)>>);

/// One connection's entry, which is removed when this is dropped.
pub(super) struct Ticket<'a> {
    tickets: &'a Tickets,
    pub(super) id: i32,
    pub(super) secret: i32,
}

impl Tickets {
    fn entries(&self) -> MutexGuard<'_, HashMap<i32, (i32, CancellationToken)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn issue(&self) -> Ticket<'_> {
        let (mut entries, secret) = (self.entries(), rand::random());
        loop {
            let id = rand::random_range(1..i32::MAX);
            if let std::collections::hash_map::Entry::Vacant(entry) = entries.entry(id) {
                entry.insert((secret, CancellationToken::new()));
                return Ticket { tickets: self, id, secret };
            }
        }
    }

    pub(super) fn cancel(&self, id: i32, secret: i32) {
        if let Some((expected, work)) = self.entries().get(&id)
            && expected.ct_eq(&secret).into()
        {
            work.cancel();
        }
    }
}

impl Ticket<'_> {
    /// A token for new work, which a request that came too late for the last does not touch.
    pub(super) fn renew(&self) -> CancellationToken {
        let work = CancellationToken::new();
        self.tickets.entries().insert(self.id, (self.secret, work.clone()));
        work
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.tickets.entries().remove(&self.id);
    }
}
