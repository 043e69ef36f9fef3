//! Chooses a local expert's rows from its candidates, in bounded memory and in any order.
//!
//! The expert keeps its own cell's rows, then the nearest candidates up to its capacity. A cell that
//! alone overflows is dealt into parts.

use crate::bytes::{Reader, extend_with_count, extend_with_floats, extend_with_integers};
use crate::expert::RowBag;
use crate::{Error, Expert};

/// A cell is split into this many parts at most. Past that it keeps a random sample of its rows.
pub const MOST_PARTS: usize = 128;

const TAG: &[u8; 4] = b"GPN1";

/// The best candidates so far.
#[derive(Default)]
pub struct Neighbourhood {
    rows: RowBag,
    /// Each row's distance, negative for the cell's own rows, and its random key, which breaks ties.
    ranks: Vec<(f64, i64)>,
    capacity: usize,
    /// Rows whose key is under this are held out.
    held_below: i64,
    /// How many rows were left by the last trim.
    kept: usize,
    /// Candidates farther than this can no longer be chosen.
    reach: Option<f64>,
}

impl Neighbourhood {
    pub fn configure(&mut self, capacity: usize, held_below: i64) {
        (self.capacity, self.held_below) = (capacity.max(1), held_below);
    }

    pub fn consider(&mut self, point: &[u8], y: f64, distance: f64, key: i64) -> Result<(), Error> {
        if self.reach.is_none_or(|reach| distance <= reach) {
            self.rows.push(point, y)?;
            self.ranks.push((if distance < 0.0 { -1.0 } else { distance }, key));
            self.trim_if_full();
        }
        Ok(())
    }

    pub fn merge(&mut self, state: &[u8]) -> Result<(), Error> {
        let mut reader = Reader::new(state, TAG, "the state of gp_pack_nearest")?;
        let (capacity, count) = (reader.count()?, reader.count()?);
        let held_below = reader.integers(1)?[0];
        if count > 0 {
            self.configure(capacity, held_below);
            self.ranks.extend(reader.floats(count)?.into_iter().zip(reader.integers(count)?));
            self.rows.extend(&Expert::read_all(reader.rest())?[0])?;
            self.trim_if_full();
        }
        Ok(())
    }

    fn trim_if_full(&mut self) {
        if self.ranks.len() >= 2 * self.kept.max(self.capacity) {
            self.trim();
        }
    }

    /// Keeps what can still be chosen, best first, and returns how many are the cell's own.
    fn trim(&mut self) -> usize {
        let (ranks, y) = (&self.ranks, self.rows.0.y());
        let mut order: Vec<usize> = (0..ranks.len()).collect();
        order.sort_unstable_by(|&a, &b| {
            ranks[a]
                .0
                .total_cmp(&ranks[b].0)
                .then(ranks[a].1.cmp(&ranks[b].1))
                .then_with(|| y[a].total_cmp(&y[b]))
        });
        let own = order.partition_point(|&row| ranks[row].0 < 0.0).min(MOST_PARTS * self.capacity);
        order.truncate(own.max(self.capacity));
        self.rows.0 = self.rows.0.select(&order, 0);
        self.ranks = order.iter().map(|&row| ranks[row]).collect();
        self.kept = order.len();
        self.reach = self.ranks.last().filter(|_| self.kept >= self.capacity).map(|rank| rank.0.max(0.0));
        own
    }

    pub fn state(&mut self) -> Vec<u8> {
        self.trim();
        let mut out = TAG.to_vec();
        extend_with_count(&mut out, self.capacity);
        extend_with_count(&mut out, self.ranks.len());
        extend_with_integers(&mut out, &[self.held_below]);
        let (distances, keys): (Vec<f64>, Vec<i64>) = self.ranks.iter().copied().unzip();
        extend_with_floats(&mut out, &distances);
        extend_with_integers(&mut out, &keys);
        self.rows.0.write(&mut out);
        out
    }

    /// The packed expert, or its parts.
    pub fn pack(&mut self) -> Vec<u8> {
        let parts = self.trim().div_ceil(self.capacity.max(1)).max(1);
        let mut out = Vec::new();
        for part in 0..parts {
            let dealt = (part..self.ranks.len()).step_by(parts);
            let (held, mut rows): (Vec<usize>, Vec<usize>) =
                dealt.partition(|&row| self.ranks[row].1 < self.held_below);
            rows.extend(&held);
            self.rows.0.select(&rows, held.len()).write(&mut out);
        }
        out
    }

    pub fn bytes(&self) -> usize {
        self.rows.bytes() + 16 * self.ranks.capacity()
    }
}
