//! `gp_information`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::Sums;

use super::likelihood::add_likelihoods;
use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "The sums of `gp_likelihood`, followed by the lower triangle, row by row, of the average information matrix. That is the curvature which a Newton step needs.",
    syntax_example = "gp_information(expert, kernel)",
    argument(name = "expert", description = "From `gp_pack` or `gp_pack_nearest`."),
    argument(name = "kernel", description = "From `gp_kernel`.")
)]
#[derive(Default)]
pub(super) struct Information;

impl Aggregate for Information {
    const NAME: &str = "gp_information";
    const ARGUMENTS: &[Kind] = &[Kind::Packed, Kind::Packed];
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        add_likelihoods(sums, row, true)
    }
}
