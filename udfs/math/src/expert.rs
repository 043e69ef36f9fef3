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
    /// Of each row, or empty if all have the kernel's noise.
    pub(crate) noise: Vec<RowNoise>,
}

/// A row's noise variance is the kernel's over `weight`, plus `known`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RowNoise {
    pub weight: f64,
    pub known: f64,
}

impl RowNoise {
    pub const USUAL: Self = Self { weight: 1.0, known: 0.0 };

    /// The weight, and then the known variance, as they follow a point's inputs.
    pub const NUMBERS: usize = 2;

    pub fn variance(self, of_kernel: f64) -> f64 {
        of_kernel / self.weight + self.known
    }
}

const TAG: &[u8; 4] = b"GPE1";
/// With the rows' own noise.
const WEIGHED_TAG: &[u8; 4] = b"GPE2";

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
        Ok(Self { dims, x, y, held: 0, noise: Vec::new() })
    }

    /// The same rows with noise of their own, unless `noise` is empty.
    #[doc(hidden)]
    pub fn with_noise(self, noise: Vec<RowNoise>) -> Result<Self, Error> {
        let is_usable =
            |row: &RowNoise| (1e-100..=1e100).contains(&row.weight) && (0.0..=1e100).contains(&row.known);
        if ![0, self.rows()].contains(&noise.len()) || !noise.iter().all(is_usable) {
            return Err(Error::invalid("each row needs a positive weight, and a known variance from 0 up"));
        }
        Ok(Self { noise, ..self })
    }

    /// Takes the last two inputs of each point for the row's [`RowNoise`].
    #[doc(hidden)]
    pub fn weighed(&self) -> Result<Self, Error> {
        let inputs = self.dims.checked_sub(RowNoise::NUMBERS).filter(|_| self.noise.is_empty());
        let inputs =
            inputs.ok_or_else(|| Error::invalid("a point must end in a weight and a known variance"))?;
        let noise = self
            .x
            .chunks_exact(self.dims)
            .map(|point| RowNoise { weight: point[inputs], known: point[inputs + 1] });
        self.with_inputs(inputs).with_noise(noise.collect())
    }

    /// With only the first `dims` inputs of each point.
    #[doc(hidden)]
    pub fn with_inputs(&self, dims: usize) -> Self {
        let x = (0..self.rows()).flat_map(|row| &self.point(row)[..dims]).copied().collect();
        Self { dims, x, y: self.y.clone(), held: self.held, noise: self.noise.clone() }
    }

    /// The same points, and any noise, with other targets.
    #[doc(hidden)]
    pub fn with_targets(&self, y: Vec<f64>) -> Result<Self, Error> {
        Self::new(self.dims, self.x.clone(), y)?.with_noise(self.noise.clone())
    }

    /// Of each row, or none.
    #[doc(hidden)]
    pub fn noise(&self) -> &[RowNoise] {
        &self.noise
    }

    /// Appends a row's packed point, ending in any noise, as [`Self::weighed`] reads it.
    #[doc(hidden)]
    pub fn write_point(&self, row: usize, out: &mut Vec<u8>) {
        extend_with_floats(out, self.point(row));
        self.noise
            .get(row)
            .into_iter()
            .for_each(|noise| extend_with_floats(out, &[noise.weight, noise.known]));
    }

    /// The rows that have these numbers.
    #[doc(hidden)]
    pub fn subset(&self, rows: &[usize]) -> Self {
        self.select(rows, 0)
    }

    /// Without the rows that are held out.
    #[doc(hidden)]
    pub fn without_held(&self) -> Self {
        self.select(&Vec::from_iter(0..self.rows() - self.held), 0)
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
        let noise = rows.iter().filter_map(|&row| self.noise.get(row).copied()).collect();
        Self { dims: self.dims, x, y: rows.iter().map(|&row| self.y[row]).collect(), held, noise }
    }

    /// Appends the packed form. A packed value holds one expert, or the parts of a split one.
    #[doc(hidden)]
    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend(if self.noise.is_empty() { TAG } else { WEIGHED_TAG });
        [self.dims, self.rows(), self.held].into_iter().for_each(|count| extend_with_count(out, count));
        extend_with_floats(out, &self.x);
        extend_with_floats(out, &self.y);
        self.noise.iter().for_each(|noise| extend_with_floats(out, &[noise.weight, noise.known]));
    }

    #[doc(hidden)]
    pub fn read_all(mut bytes: &[u8]) -> Result<Vec<Self>, Error> {
        let mut parts = Vec::new();
        while parts.is_empty() || !bytes.is_empty() {
            let is_weighed = bytes.starts_with(WEIGHED_TAG);
            let mut reader =
                Reader::new(bytes, if is_weighed { WEIGHED_TAG } else { TAG }, "an expert made by gp_pack")?;
            let (dims, rows, held) = (reader.count()?, reader.count()?, reader.count()?);
            let expert = Self::new(dims, reader.floats(rows * dims)?, reader.floats(rows)?)?;
            let noise = reader.floats(if is_weighed { RowNoise::NUMBERS * rows } else { 0 })?;
            let noise = noise.as_chunks().0.iter().map(|&[weight, known]| RowNoise { weight, known });
            parts.push(Self { held: held.min(rows), ..expert }.with_noise(noise.collect())?);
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
