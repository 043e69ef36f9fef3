//! Factorised experts, kept between queries by a process that asks for it.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, Once, PoisonError};

use dgp_math::internal::{InstructionSet, extend_with_floats, tiled_bytes, working_bytes};
use dgp_math::{Expert, Hyperparameters, Posterior};
use twox_hash::XxHash3_64;

use crate::arguments::{Outcome, Row};

/// Two hashes of the rows and the kernel, and whether local scales are measured.
type Key = (u64, u64, bool);

#[derive(Default)]
struct Cache {
    limit: usize,
    bytes: usize,
    clock: u64,
    entries: HashMap<Key, (u64, Arc<Posterior>)>,
    by_last_use: BTreeMap<u64, Key>,
}

fn cache() -> MutexGuard<'static, Cache> {
    static CACHE: LazyLock<Mutex<Cache>> = LazyLock::new(Mutex::default);
    CACHE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Lets the process keep this many bytes of factorised experts. The default is none, because a batch
/// job meets each expert once.
pub fn set_cache_bytes(limit: usize) {
    let mut cache = cache();
    cache.limit = limit;
    cache.evict();
}

impl Cache {
    fn get(&mut self, key: Key) -> Option<Arc<Posterior>> {
        let (last_use, posterior) = self.entries.get_mut(&key)?;
        self.clock += 1;
        self.by_last_use.remove(&std::mem::replace(last_use, self.clock));
        self.by_last_use.insert(self.clock, key);
        Some(Arc::clone(posterior))
    }

    fn insert(&mut self, key: Key, posterior: &Arc<Posterior>) {
        if posterior.bytes() <= self.limit && self.get(key).is_none() {
            self.clock += 1;
            self.bytes += posterior.bytes();
            self.entries.insert(key, (self.clock, Arc::clone(posterior)));
            self.by_last_use.insert(self.clock, key);
            self.evict();
        }
    }

    fn evict(&mut self) {
        while self.bytes > self.limit
            && let Some((_, key)) = self.by_last_use.pop_first()
        {
            self.bytes -= self.entries.remove(&key).map_or(0, |(_, posterior)| posterior.bytes());
        }
    }
}

/// The expert's posterior, from the cache if it is there.
pub(crate) fn posterior(
    row: &Row,
    expert: &Expert,
    theta: &Hyperparameters,
    local: bool,
) -> Outcome<Arc<Posterior>> {
    row.require_room(expert.rows(), |rows| {
        if local { tiled_bytes(rows, false) } else { working_bytes(rows, 1, false) }
    })?;
    let caching = cache().limit > 0;
    let key = caching.then(|| {
        let mut bytes = theta.to_bytes();
        extend_with_floats(&mut bytes, expert.x());
        extend_with_floats(&mut bytes, expert.y());
        (XxHash3_64::oneshot_with_seed(1, &bytes), XxHash3_64::oneshot_with_seed(2, &bytes), local)
    });
    if let Some(found) = key.and_then(|key| cache().get(key)) {
        return Ok(found);
    }
    let posterior = Arc::new(Posterior::on(InstructionSet::best(), expert, theta, local)?);
    if posterior.jittered() {
        static WARNED: Once = Once::new();
        WARNED.call_once(|| {
            log::warn!("an expert's matrix needed jitter to factorise; the noise is very small")
        });
    }
    if let Some(key) = key {
        cache().insert(key, &posterior);
    }
    Ok(posterior)
}
