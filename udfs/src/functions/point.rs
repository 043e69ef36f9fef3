//! `gp_point`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BinaryBuilder};
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::extend_with_floats;

use crate::arguments::{Kind, Outcome, Row};
use crate::scalar::Scalar;

#[user_doc(
    doc_section(label = "Scalar functions"),
    description = "Packs a row's inputs into one value. They must be finite.",
    syntax_example = "gp_point(x, ...)",
    argument(name = "x", description = "One number an input.")
)]
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Point;

impl Scalar for Point {
    const NAME: &str = "gp_point";

    fn arguments(count: usize) -> Vec<Kind> {
        vec![Kind::Number; count.max(1)]
    }

    fn result_type() -> DataType {
        DataType::Binary
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn evaluate<'a>(rows: impl Iterator<Item = Outcome<Row<'a>>>) -> Outcome<ArrayRef> {
        let (mut points, mut packed) = (BinaryBuilder::new(), Vec::new());
        for row in rows {
            let row = row?;
            packed.clear();
            for input in 0..row.count() {
                let x = row.number(input);
                if !x.is_finite() {
                    return Err(dgp_math::Error::Invalid(format!(
                        "argument {} is {x}; fill or filter it",
                        input + 1
                    )));
                }
                extend_with_floats(&mut packed, &[x]);
            }
            points.append_value(&packed);
        }
        Ok(Arc::new(points.finish()))
    }
}
