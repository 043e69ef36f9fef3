//! `gp_sum`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::Sums;

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "Adds sums: one level of the tree. The addition is exact, so the result does not depend on the tree or on the order.",
    syntax_example = "gp_sum(sums)",
    argument(name = "sums", description = "Sums of one kind, for the same rows.")
)]
#[derive(Default)]
pub(super) struct Sum;

impl Aggregate for Sum {
    const NAME: &str = "gp_sum";
    const ARGUMENTS: &[Kind] = &[Kind::Packed];
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        sums.merge(row.packed(0))
    }
}
