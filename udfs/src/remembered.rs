//! Work that depends only on arguments which seldom change from row to row.

use dgp_math::internal::{Inducing, Sparse, Sums};

use crate::arguments::{Outcome, Row};

/// A value, with the packed arguments that it was made from.
pub(crate) struct Remembered<T>(Option<(Vec<Vec<u8>>, T)>);

impl<T> Default for Remembered<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Remembered<T> {
    /// The value for this row, made anew only if one of `arguments` differs from the last row's.
    pub(crate) fn get(
        &mut self,
        row: &Row,
        arguments: &[usize],
        make: impl FnOnce() -> Outcome<T>,
    ) -> Outcome<&T> {
        let given = arguments.iter().map(|&argument| row.packed(argument));
        let entry = match self.0.take().filter(|(known, _)| given.clone().eq(known.iter().map(Vec::as_slice)))
        {
            Some(entry) => entry,
            None => (given.map(<[u8]>::to_vec).collect(), make()?),
        };
        Ok(&self.0.insert(entry).1)
    }
}

impl Remembered<Sparse> {
    /// The FITC model whose statistics, inducing inputs and kernel follow the first argument.
    pub(crate) fn sparse(&mut self, row: &Row) -> Outcome<&Sparse> {
        self.get(row, &[1, 2, 3], || {
            Sparse::new(Inducing::new(&row.inducing(2)?, &row.kernel(3)?)?, &Sums::from_bytes(row.packed(1))?)
        })
    }
}
