//! Rows to score, packed so that an expert is factorised once for all of them.

use crate::Error;
use crate::bytes::{
    Reader, agree_on_dims, extend_with_count, extend_with_floats, extend_with_integers, push_point,
};

const TAG: &[u8; 4] = b"GPB1";

/// Points, each with an id and the weight that routing gave it.
#[derive(Debug, Default)]
pub struct Block {
    pub dims: usize,
    pub ids: Vec<i64>,
    pub weights: Vec<f64>,
    pub x: Vec<f64>,
}

impl Block {
    pub fn push(&mut self, id: i64, point: &[u8], weight: f64) -> Result<(), Error> {
        push_point(&mut self.x, &mut self.dims, self.ids.is_empty(), point)?;
        self.ids.push(id);
        self.weights.push(weight);
        Ok(())
    }

    pub fn extend(&mut self, other: Self) -> Result<(), Error> {
        if !other.ids.is_empty() {
            agree_on_dims(&mut self.dims, self.ids.is_empty(), other.dims)?;
            self.ids.extend(other.ids);
            self.weights.extend(other.weights);
            self.x.extend(other.x);
        }
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        8 * (self.ids.capacity() + self.weights.capacity() + self.x.capacity())
    }

    /// The packed form, in the order of the ids.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        let mut order: Vec<usize> = (0..self.ids.len()).collect();
        order.sort_unstable_by_key(|&row| self.ids[row]);
        if let Some(pair) = order.windows(2).find(|pair| self.ids[pair[0]] == self.ids[pair[1]]) {
            return Err(Error::invalid(format!(
                "row id {} occurs twice; ids must be unique",
                self.ids[pair[0]]
            )));
        }
        let mut out = TAG.to_vec();
        extend_with_count(&mut out, self.dims);
        extend_with_count(&mut out, order.len());
        order.iter().for_each(|&row| extend_with_integers(&mut out, &self.ids[row..=row]));
        order.iter().for_each(|&row| extend_with_floats(&mut out, &self.weights[row..=row]));
        order.iter().for_each(|&row| extend_with_floats(&mut out, &self.x[row * self.dims..][..self.dims]));
        Ok(out)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, TAG, "a block made by gp_block")?;
        let (dims, rows) = (reader.count()?, reader.count()?);
        Ok(Self {
            dims,
            ids: reader.integers(rows)?,
            weights: reader.floats(rows)?,
            x: reader.floats(rows * dims)?,
        })
    }
}
