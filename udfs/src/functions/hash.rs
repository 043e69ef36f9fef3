//! `gp_hash`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array};
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::{floats, hash_row};

use crate::arguments::{Kind, Outcome, Row};
use crate::scalar::Scalar;

#[user_doc(
    doc_section(label = "Scalar functions"),
    description = "A seeded hash of a standardised row, never negative, and the same in every release. `gp_hash(...) % M` assigns rows to M experts. Values are first cut to multiples of 2^-20, so rounding errors do not move a row.",
    syntax_example = "gp_hash(point, y, seed)",
    argument(name = "point", description = "From `gp_point`."),
    argument(name = "y", description = "The target, less the prior mean."),
    argument(name = "seed", description = "Any integer.")
)]
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct RowHash;

impl Scalar for RowHash {
    const NAME: &str = "gp_hash";

    fn arguments(_: usize) -> Vec<Kind> {
        vec![Kind::Packed, Kind::Number, Kind::Integer]
    }

    fn result_type() -> DataType {
        DataType::Int64
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn evaluate<'a>(rows: impl Iterator<Item = Outcome<Row<'a>>>) -> Outcome<ArrayRef> {
        let hash = |row: Row| hash_row(row.integer(2), floats(row.packed(0)).chain([row.number(1)]));
        Ok(Arc::new(rows.map(|row| row.map(hash)).collect::<Outcome<Int64Array>>()?))
    }
}
