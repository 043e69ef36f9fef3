//! A cache that forgets what was used longest ago.

use std::hash::Hash;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use datafusion::execution::cache::lru_queue::LruQueue;

/// Each value has a weight, and together they stay within a limit.
pub struct Cache<K: Eq + Hash + Clone, V>(Mutex<Contents<K, V>>);

struct Contents<K: Eq + Hash + Clone, V> {
    entries: LruQueue<K, (Arc<V>, usize)>,
    weight: usize,
    limit: usize,
}

impl<K: Eq + Hash + Clone, V> Cache<K, V> {
    pub fn new(limit: usize) -> Self {
        Self(Mutex::new(Contents { entries: LruQueue::new(), weight: 0, limit }))
    }

    fn contents(&self) -> MutexGuard<'_, Contents<K, V>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn limit(&self) -> usize {
        self.contents().limit
    }

    /// It takes hold with the next value.
    pub fn set_limit(&self, limit: usize) {
        self.contents().limit = limit;
    }

    pub fn get(&self, key: &K) -> Option<Arc<V>> {
        self.contents().entries.get(key).map(|(value, _)| Arc::clone(value))
    }

    pub fn insert(&self, key: K, value: &Arc<V>, weight: usize) {
        let mut contents = self.contents();
        if weight <= contents.limit {
            let replaced = contents.entries.put(key, (Arc::clone(value), weight));
            contents.weight = contents.weight + weight - replaced.map_or(0, |(_, weight)| weight);
        }
        while contents.weight > contents.limit
            && let Some((_, (_, weight))) = contents.entries.pop()
        {
            contents.weight -= weight;
        }
    }
}
