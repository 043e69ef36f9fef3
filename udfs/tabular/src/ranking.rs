//! How well probabilities rank the rows of each class above the others, in bounded memory and in any order.
//!
//! Rows are counted by their log odds. While those have few values that is exact, and otherwise the last bits of each
//! are dropped until they have.

use std::collections::BTreeMap;

use dgp_math::Error;
use dgp_math::internal::{Reader, extend_with_count};

const TAG: &[u8; 4] = b"GPR1";
const MOST_BINS: usize = 1 << 17;

#[derive(Clone, Debug, Default)]
pub struct Ranking {
    /// By class and rising score, the rows of other classes and its own.
    bins: BTreeMap<(u64, u64), [u64; 2]>,
    dropped_bits: u64,
}

impl Ranking {
    /// Of two classes, only the second is ranked, since the first would say the same.
    pub fn add(&mut self, probabilities: &[f64], actual: Option<usize>) {
        for (class, probability) in
            probabilities.iter().enumerate().skip(usize::from(probabilities.len() == 2))
        {
            let bits = libm::log(probability / (1.0 - probability)).to_bits();
            let score = if bits >> 63 == 1 { !bits } else { bits | 1 << 63 };
            self.bins.entry((class as u64, score >> self.dropped_bits)).or_default()
                [usize::from(actual == Some(class))] += 1;
        }
        self.trim();
    }

    fn trim(&mut self) {
        while self.bins.len() > MOST_BINS && self.dropped_bits < 63 {
            self.drop_bits(self.dropped_bits + 1);
        }
    }

    fn drop_bits(&mut self, bits: u64) {
        let more = bits - std::mem::replace(&mut self.dropped_bits, bits);
        if more > 0 {
            std::mem::take(&mut self.bins)
                .into_iter()
                .for_each(|((class, score), rows)| self.count((class, score >> more), rows));
        }
    }

    fn count(&mut self, bin: (u64, u64), rows: [u64; 2]) {
        self.bins.entry(bin).or_default().iter_mut().zip(rows).for_each(|(sum, rows)| *sum += rows);
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = TAG.to_vec();
        [self.dropped_bits as usize, self.bins.len()]
            .into_iter()
            .for_each(|count| extend_with_count(&mut out, count));
        let numbers =
            self.bins.iter().flat_map(|(&(class, score), &[others, own])| [class, score, others, own]);
        out.extend(numbers.flat_map(u64::to_le_bytes));
        out
    }

    pub fn merge(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let mut reader = Reader::new(bytes, TAG, "the state of gp_auc")?;
        let (dropped, count) = (reader.count()?.min(63) as u64, reader.count()?);
        self.drop_bits(dropped.max(self.dropped_bits));
        for bin in reader.take(count, 32)?.as_chunks::<8>().0.as_chunks::<4>().0 {
            let [class, score, others, own] = bin.map(u64::from_le_bytes);
            self.count((class, score >> (self.dropped_bits - dropped)), [others, own]);
        }
        self.trim();
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        64 * self.bins.len()
    }

    /// For each class that some rows have and some lack, its false and true positive rates as the threshold falls.
    pub fn curves(&self) -> Vec<(usize, Vec<(f64, f64)>)> {
        let bins = Vec::from_iter(self.bins.iter().map(|((class, _), rows)| (*class as usize, *rows)));
        let curve = |bins: &[(usize, [u64; 2])]| {
            let [others, own] =
                [0, 1].map(|side| bins.iter().map(|(_, rows)| rows[side]).sum::<u64>() as f64);
            let points = bins.iter().rev().scan([0, 0], |seen, (_, rows)| {
                *seen = [seen[0] + rows[0], seen[1] + rows[1]];
                Some((seen[0] as f64 / others, seen[1] as f64 / own))
            });
            (others * own > 0.0).then(|| (bins[0].0, [(0.0, 0.0)].into_iter().chain(points).collect()))
        };
        bins.chunk_by(|a, b| a.0 == b.0).filter_map(curve).collect()
    }

    /// The mean area under those curves, if there are any.
    pub fn area(&self) -> Option<f64> {
        let curves = self.curves();
        let pieces = curves.iter().flat_map(|(_, points)| points.windows(2));
        let total: f64 = pieces.map(|ends| 0.5 * (ends[1].0 - ends[0].0) * (ends[0].1 + ends[1].1)).sum();
        (!curves.is_empty()).then(|| total / curves.len() as f64)
    }
}
