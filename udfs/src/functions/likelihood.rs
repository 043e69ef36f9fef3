//! `gp_likelihood`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::{LikelihoodTotals, Sums, working_bytes};

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "Sums the experts' log marginal likelihoods and gradients. Read the result with `gp_totals`. An expert that does not factorise is counted, not raised, so that a line search can back off.",
    syntax_example = "gp_likelihood(expert, kernel)",
    argument(name = "expert", description = "From `gp_pack` or `gp_pack_nearest`."),
    argument(name = "kernel", description = "From `gp_kernel`.")
)]
#[derive(Default)]
pub(super) struct Likelihood;

impl Aggregate for Likelihood {
    const NAME: &str = "gp_likelihood";
    const ARGUMENTS: &[Kind] = &[Kind::Packed, Kind::Packed];
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        add_likelihoods(sums, row, false)
    }
}

pub(super) fn add_likelihoods(sums: &mut Sums, row: &Row, with_information: bool) -> Outcome {
    let theta = row.kernel(1)?;
    row.parts(0)?.iter().try_for_each(|part| {
        row.require_room(part.rows(), |rows| working_bytes(rows, 1, true))?;
        LikelihoodTotals::add_expert(sums, part, &theta, with_information)
    })
}
