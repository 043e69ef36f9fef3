//! The little-endian encoding of packed values: a four-byte tag, then counts and numbers.

use crate::Error;

/// The numbers in a packed point.
pub fn floats(bytes: &[u8]) -> impl ExactSizeIterator<Item = f64> + '_ {
    bytes.as_chunks::<8>().0.iter().map(|chunk| f64::from_le_bytes(*chunk))
}

/// Appends numbers in their packed form.
pub fn extend_with_floats(out: &mut Vec<u8>, values: &[f64]) {
    out.extend(values.iter().flat_map(|value| value.to_le_bytes()));
}

pub(crate) fn extend_with_singles(out: &mut Vec<u8>, values: impl Iterator<Item = f64>) {
    out.extend(values.flat_map(|value| (value as f32).to_le_bytes()));
}

pub fn extend_with_count(out: &mut Vec<u8>, count: usize) {
    out.extend((count as u64).to_le_bytes());
}

pub(crate) fn extend_with_integers(out: &mut Vec<u8>, values: &[i64]) {
    out.extend(values.iter().flat_map(|value| value.to_le_bytes()));
}

/// Reads a value that may come from a user, so every length is checked before it is trusted.
pub struct Reader<'a> {
    rest: &'a [u8],
    expected: &'static str,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8], tag: &[u8; 4], expected: &'static str) -> Result<Self, Error> {
        let mut reader = Self { rest: bytes, expected };
        if reader.take(4, 1)? == tag { Ok(reader) } else { Err(reader.malformed()) }
    }

    pub fn malformed(&self) -> Error {
        Error::invalid(format!("expected {}", self.expected))
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub fn take(&mut self, count: usize, width: usize) -> Result<&'a [u8], Error> {
        let (head, rest) = count
            .checked_mul(width)
            .and_then(|length| self.rest.split_at_checked(length))
            .ok_or_else(|| self.malformed())?;
        self.rest = rest;
        Ok(head)
    }

    /// Counts fit 32 bits, so that the product of two cannot overflow.
    pub fn count(&mut self) -> Result<usize, Error> {
        let count = u64::from_le_bytes(self.take(1, 8)?.as_chunks::<8>().0[0]);
        u32::try_from(count).map(|count| count as usize).map_err(|_| self.malformed())
    }

    pub fn floats(&mut self, count: usize) -> Result<Vec<f64>, Error> {
        Ok(floats(self.take(count, 8)?).collect())
    }

    /// Numbers of single precision.
    pub(crate) fn singles(&mut self, count: usize) -> Result<impl Iterator<Item = f64> + use<'a>, Error> {
        Ok(self.take(count, 4)?.as_chunks::<4>().0.iter().map(|chunk| f32::from_le_bytes(*chunk).into()))
    }

    pub(crate) fn integers(&mut self, count: usize) -> Result<Vec<i64>, Error> {
        Ok(self.take(count, 8)?.as_chunks::<8>().0.iter().map(|chunk| i64::from_le_bytes(*chunk)).collect())
    }
}

/// Appends a packed point to `x`. The first point of a collection sets its number of inputs.
pub(crate) fn push_point(x: &mut Vec<f64>, dims: &mut usize, first: bool, point: &[u8]) -> Result<(), Error> {
    if !point.len().is_multiple_of(8) {
        return Err(Error::invalid("expected a point made by gp_point"));
    }
    agree_on_dims(dims, first, point.len() / 8)?;
    x.extend(floats(point));
    Ok(())
}

pub(crate) fn agree_on_dims(dims: &mut usize, first: bool, found: usize) -> Result<(), Error> {
    if !first && *dims != found {
        return Err(Error::invalid(format!("points with {dims} and {found} inputs cannot be mixed")));
    }
    *dims = found;
    Ok(())
}
