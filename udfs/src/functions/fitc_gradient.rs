//! `gp_fitc_gradient`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::{Sparse, Sums};

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};
use crate::remembered::Remembered;

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "Sums the gradient of FITC's log marginal likelihood over rows, in the order of `gp_likelihood`'s derivatives.",
    syntax_example = "gp_fitc_gradient(rows, statistics, inducing, kernel)",
    argument(name = "rows", description = "Some of the training rows, from `gp_pack`."),
    argument(name = "statistics", description = "From `gp_fitc`, over all rows."),
    argument(
        name = "inducing",
        description = "The inducing inputs, from `gp_pack`; their targets are ignored."
    ),
    argument(name = "kernel", description = "From `gp_kernel`.")
)]
#[derive(Default)]
pub(super) struct FitcGradient {
    model: Remembered<Sparse>,
}

impl Aggregate for FitcGradient {
    const NAME: &str = "gp_fitc_gradient";
    const ARGUMENTS: &[Kind] = &[Kind::Packed, Kind::Packed, Kind::Packed, Kind::Packed];
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        sums.add(&[0], &self.model.sparse(row)?.gradient(&row.expert(0)?)?)
    }
}
