//! `gp_totals`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Builder, ListBuilder};
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::Sums;

use crate::arguments::{Kind, Outcome, Row};
use crate::scalar::Scalar;

#[user_doc(
    doc_section(label = "Scalar functions"),
    description = "One row's sums as a list of numbers. From `gp_likelihood`: rows, experts that did not factorise, experts that needed jitter, the log likelihood, then its derivatives by each log length scale, the log signal std and the log noise std. From `gp_predict` with a rule of the paper: B = sum(beta), P = sum(beta v0 / v) and Q = sum(beta m sqrt(v0) / v), where v0 is the prior variance.",
    syntax_example = "gp_totals(sums)",
    argument(name = "sums", description = "The sums of one row.")
)]
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Totals;

impl Scalar for Totals {
    const NAME: &str = "gp_totals";

    fn arguments(_: usize) -> Vec<Kind> {
        vec![Kind::Packed]
    }

    fn result_type() -> DataType {
        DataType::new_list(DataType::Float64, true)
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn evaluate<'a>(rows: impl Iterator<Item = Outcome<Row<'a>>>) -> Outcome<ArrayRef> {
        let mut lists = ListBuilder::new(Float64Builder::new());
        for row in rows {
            let totals = Sums::from_bytes(row?.packed(0))?.totals()?;
            if totals.iter().any(|total| total.is_nan()) {
                return Err(dgp_math::Error::Invalid(
                    "a sum overflowed; standardise the inputs and the target".into(),
                ));
            }
            lists.values().append_slice(&totals);
            lists.append(true);
        }
        Ok(Arc::new(lists.finish()))
    }
}
