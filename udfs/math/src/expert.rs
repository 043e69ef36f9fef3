//! An expert's training rows, and their packed form.

use crate::Error;
use crate::bytes::{Reader, agree_on_dims, extend_with_count, extend_with_floats, push_point};

/// The rows of one exact GP.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Expert {
    dims: usize,
    x: Vec<f64>,
    y: Vec<f64>,
    /// How many of the last rows are held out while the error bars are calibrated.
    pub(crate) held: usize,
}

const TAG: &[u8; 4] = b"GPE1";

impl Expert {
    /// `x` holds one point of `dims` inputs after another, one for each target in `y`.
    pub fn new(dims: usize, x: Vec<f64>, y: Vec<f64>) -> Result<Self, Error> {
        if x.len() != dims * y.len() {
            return Err(Error::invalid(format!(
                "{} numbers do not make {} points of {dims} inputs",
                x.len(),
                y.len()
            )));
        }
        if !x.iter().chain(&y).fold(true, |finite, value| finite & value.is_finite()) {
            return Err(Error::invalid("an expert's inputs and targets must be finite"));
        }
        Ok(Self { dims, x, y, held: 0 })
    }

    /// The number of inputs.
    pub fn dims(&self) -> usize {
        self.dims
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.y.len()
    }

    /// The points, one after another.
    pub fn x(&self) -> &[f64] {
        &self.x
    }

    /// The targets.
    pub fn y(&self) -> &[f64] {
        &self.y
    }

    pub(crate) fn point(&self, row: usize) -> &[f64] {
        &self.x[row * self.dims..][..self.dims]
    }

    /// The given rows, of which the last `held` are held out.
    pub(crate) fn select(&self, rows: &[usize], held: usize) -> Self {
        let mut x = Vec::with_capacity(rows.len() * self.dims);
        rows.iter().for_each(|&row| x.extend_from_slice(self.point(row)));
        Self { dims: self.dims, x, y: rows.iter().map(|&row| self.y[row]).collect(), held }
    }

    /// Appends the packed form. A packed value holds one expert, or the parts of a split one.
    #[doc(hidden)]
    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend(TAG);
        [self.dims, self.rows(), self.held].into_iter().for_each(|count| extend_with_count(out, count));
        extend_with_floats(out, &self.x);
        extend_with_floats(out, &self.y);
    }

    #[doc(hidden)]
    pub fn read_all(mut bytes: &[u8]) -> Result<Vec<Self>, Error> {
        let mut parts = Vec::new();
        while parts.is_empty() || !bytes.is_empty() {
            let mut reader = Reader::new(bytes, TAG, "an expert made by gp_pack")?;
            let (dims, rows, held) = (reader.count()?, reader.count()?, reader.count()?);
            let expert = Self::new(dims, reader.floats(rows * dims)?, reader.floats(rows)?)?;
            parts.push(Self { held: held.min(rows), ..expert });
            bytes = reader.rest();
        }
        Ok(parts)
    }
}

/// Rows gathered in any order, which pack to the same bytes whatever that order was.
#[derive(Default)]
pub struct RowBag(pub(crate) Expert);

impl RowBag {
    pub fn rows(&self) -> &Expert {
        &self.0
    }

    pub fn push(&mut self, point: &[u8], y: f64) -> Result<(), Error> {
        if !y.is_finite() {
            return Err(Error::invalid(format!("a target is {y}; filter such rows out")));
        }
        let first = self.0.y.is_empty();
        push_point(&mut self.0.x, &mut self.0.dims, first, point)?;
        self.0.y.push(y);
        Ok(())
    }

    pub fn extend(&mut self, other: &Expert) -> Result<(), Error> {
        if other.rows() > 0 {
            let first = self.0.y.is_empty();
            agree_on_dims(&mut self.0.dims, first, other.dims)?;
            self.0.x.extend(&other.x);
            self.0.y.extend(&other.y);
        }
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        8 * (self.0.x.capacity() + self.0.y.capacity())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let rows = &self.0;
        let mut order: Vec<usize> = (0..rows.rows()).collect();
        order.sort_unstable_by(|&a, &b| {
            let inputs = rows
                .point(a)
                .iter()
                .zip(rows.point(b))
                .map(|(a, b)| a.total_cmp(b))
                .find(|order| order.is_ne());
            inputs.unwrap_or_else(|| rows.y[a].total_cmp(&rows.y[b]))
        });
        let mut out = Vec::new();
        rows.select(&order, 0).write(&mut out);
        out
    }
}
