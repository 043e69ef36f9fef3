//! Sums that do not depend on the order of their terms.
//!
//! Each term is cut into two integers, its whole part and its fraction in units of 2⁻⁸⁰. Integer
//! addition is associative, so every tree of partial sums has the same root, to the last bit.

use crate::Error;
use crate::bytes::{Reader, extend_with_count, extend_with_integers, floats};

const TAG: &[u8; 4] = b"GPS1";
/// One row whose sums are each exactly a float.
const BRIEF_TAG: &[u8; 4] = b"GPS2";
const UNIT: f64 = (1u128 << 80) as f64;
pub(crate) const LARGEST_TERM: f64 = 1e30;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Fixed {
    whole: i128,
    fraction: i128,
}

impl Fixed {
    /// Stands for a term or a sum that is out of range or not a number, and absorbs all others.
    const BROKEN: Self = Self { whole: i128::MIN, fraction: 0 };

    fn new(value: f64) -> Self {
        if value.abs() < 1e18 {
            // The usual case avoids the slow conversions to and from 128 bits.
            const HALF_UNIT: f64 = (1u64 << 40) as f64;
            let whole = value as i64;
            let scaled = (value - whole as f64) * HALF_UNIT;
            let (high, low) = (scaled as i64, ((scaled - (scaled as i64) as f64) * HALF_UNIT) as i64);
            Self { whole: whole.into(), fraction: (i128::from(high) << 40) + i128::from(low) }
        } else if value.abs() < LARGEST_TERM {
            Self { whole: value as i128, fraction: 0 }
        } else {
            Self::BROKEN
        }
    }

    fn add(self, other: Self) -> Self {
        match (self.whole.checked_add(other.whole), self.fraction.checked_add(other.fraction)) {
            (Some(whole), Some(fraction)) if self != Self::BROKEN && other != Self::BROKEN => {
                Self { whole, fraction }
            }
            _ => Self::BROKEN,
        }
    }

    fn value(self) -> f64 {
        if self == Self::BROKEN {
            return f64::NAN;
        }
        // Carrying first keeps the parts from cancelling after they are rounded.
        let carry = self.fraction / (1 << 80);
        self.whole.saturating_add(carry) as f64 + (self.fraction - (carry << 80)) as f64 / UNIT
    }
}

/// A few running sums for each of some rows, in the order of their ids.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sums {
    ids: Vec<i64>,
    values: Vec<Fixed>,
}

impl Sums {
    /// One row of `width` sums.
    pub fn zeros(width: usize) -> Self {
        Self { ids: vec![0], values: vec![Fixed::default(); width] }
    }

    /// Adds a value to the sum at `index`.
    pub fn add_at(&mut self, index: usize, value: f64) {
        self.values[index] = self.values[index].add(Fixed::new(value));
    }

    /// Adds values to the sum at `index`, and their squares to the next.
    pub fn add_moments(&mut self, index: usize, values: &[f64]) {
        for &value in values {
            self.add_at(index, value);
            self.add_at(index + 1, value * value);
        }
    }

    /// Adds the same number of terms for each id.
    pub fn add(&mut self, ids: &[i64], terms: &[f64]) -> Result<(), Error> {
        self.absorb(ids, terms.iter().map(|&term| Fixed::new(term)))
    }

    /// Adds packed sums.
    pub fn merge(&mut self, bytes: &[u8]) -> Result<(), Error> {
        if let Some((id, terms)) = bytes.strip_prefix(BRIEF_TAG).and_then(<[u8]>::split_first_chunk)
            && terms.len().is_multiple_of(8)
        {
            return self.absorb(&[i64::from_le_bytes(*id)], floats(terms).map(Fixed::new));
        }
        let mut reader = Reader::new(bytes, TAG, "sums made by gp_likelihood, gp_predict or gp_sum")?;
        let (rows, width) = (reader.count()?, reader.count()?);
        let ids = reader.integers(rows)?;
        let limbs = reader.take(rows * width, 32)?.as_chunks::<16>().0.as_chunks::<2>().0;
        let values = limbs.iter().map(|[whole, fraction]| Fixed {
            whole: i128::from_le_bytes(*whole),
            fraction: i128::from_le_bytes(*fraction),
        });
        self.absorb(&ids, values)
    }

    fn absorb(&mut self, ids: &[i64], values: impl ExactSizeIterator<Item = Fixed>) -> Result<(), Error> {
        if ids.is_empty() {
            return Ok(());
        }
        if self.ids.is_empty() {
            (self.ids, self.values) = (ids.to_vec(), values.collect());
        } else if self.ids == ids && self.values.len() == values.len() {
            self.values.iter_mut().zip(values).for_each(|(sum, value)| *sum = sum.add(value));
        } else {
            return Err(Error::invalid(
                "only sums of one kind, for the same rows, can be added; group by the block",
            ));
        }
        Ok(())
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut sums = Self::default();
        sums.merge(bytes)?;
        Ok(sums)
    }

    pub fn ids(&self) -> &[i64] {
        &self.ids
    }

    /// The sums of a single row. One that overflowed is NaN.
    pub fn totals(&self) -> Result<Vec<f64>, Error> {
        if self.ids.len() != 1 {
            return Err(Error::invalid("expected the sums of one row; unnest a block's with gp_rows"));
        }
        Ok(self.values().collect())
    }

    /// Every sum, row by row.
    pub fn values(&self) -> impl Iterator<Item = f64> {
        self.values.iter().map(|sum| sum.value())
    }

    pub fn bytes(&self) -> usize {
        8 * self.ids.capacity() + 32 * self.values.capacity()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write_rows(0..self.ids.len(), &mut out);
        out
    }

    /// Appends the packed sums of one row, in under a third of the space if each has had a single term.
    pub fn write_row_briefly(&self, row: usize, out: &mut Vec<u8>) {
        let (start, width) = (out.len(), self.values.len() / self.ids.len());
        out.extend(BRIEF_TAG);
        out.extend(self.ids[row].to_le_bytes());
        for &sum in &self.values[row * width..][..width] {
            let value = sum.value();
            if Fixed::new(value) != sum {
                out.truncate(start);
                return self.write_rows(row..row + 1, out);
            }
            out.extend(value.to_le_bytes());
        }
    }

    /// Appends the packed sums of some of the rows.
    pub fn write_rows(&self, rows: std::ops::Range<usize>, out: &mut Vec<u8>) {
        let width = self.values.len() / self.ids.len().max(1);
        out.reserve(20 + rows.len() * (8 + 32 * width));
        out.extend(TAG);
        extend_with_count(out, rows.len());
        extend_with_count(out, width);
        extend_with_integers(out, &self.ids[rows.clone()]);
        for sum in &self.values[rows.start * width..rows.end * width] {
            out.extend(sum.whole.to_le_bytes());
            out.extend(sum.fraction.to_le_bytes());
        }
    }
}
