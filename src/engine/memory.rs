//! The memory of the operators that can spill.
//!
//! A sort that merges its spill files takes all that is free, and DataFusion's fair pool then refuses its
//! neighbours the little that they need to go on, which fails the query. So small reservations may overdraw.

use std::fmt;

use datafusion::error::Result;
use datafusion::execution::memory_pool::{
    FairSpillPool, MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};

/// What a sort sets aside before it takes any rows, and a few batches.
const LEAST_SMALL: usize = 16 << 20;

#[derive(Debug)]
pub(super) struct Pool {
    fair: FairSpillPool,
    /// A reservation up to this size may overdraw.
    small: usize,
    /// The size with the overdraft.
    ceiling: usize,
}

impl Pool {
    pub(super) fn new(bytes: usize, tasks: usize) -> Self {
        let small = (bytes / 8 / tasks).max(LEAST_SMALL);
        Self { fair: FairSpillPool::new(bytes), small, ceiling: bytes + bytes / 2 }
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fair.fmt(f)
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        self.fair.name()
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.fair.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.fair.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.fair.grow(reservation, additional);
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.fair.shrink(reservation, shrink);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        if reservation.size() + additional <= self.small && self.reserved() + additional <= self.ceiling {
            self.fair.grow(reservation, additional);
            return Ok(());
        }
        self.fair.try_grow(reservation, additional)
    }

    fn reserved(&self) -> usize {
        self.fair.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.fair.memory_limit()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn a_merge_that_takes_everything_leaves_its_neighbours_a_little() {
        const MIB: usize = 1 << 20;
        let pool: Arc<dyn MemoryPool> = Arc::new(Pool::new(128 * MIB, 2));
        let reserve = |can_spill| MemoryConsumer::new("test").with_can_spill(can_spill).register(&pool);
        let merge = reserve(false);
        while merge.try_grow(4 * MIB).is_ok() {}
        assert_eq!(merge.size(), 128 * MIB);

        let neighbours = [true, false, true, false, true].map(reserve);
        let granted = neighbours.each_ref().map(|neighbour| neighbour.try_grow(14 * MIB).is_ok());
        assert_eq!(granted, [true, true, true, true, false]);
        assert!(neighbours[0].try_grow(4 * MIB).is_err(), "it is no longer small, and must spill");
    }
}
