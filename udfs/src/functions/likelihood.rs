//! `gp_likelihood`, and `gp_information`, which is the same with the curvature added.

use std::sync::LazyLock;

use datafusion::logical_expr::{DocSection, Documentation};
use dgp_math::internal::{LikelihoodTotals, Sums, working_bytes};

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};

const OF_LIKELIHOOD: &str = "Sums the experts' log marginal likelihoods and gradients. Read the result with `gp_totals`. An expert that does not factorise is counted, not raised, so that a line search can back off.";
const OF_INFORMATION: &str = "The sums of `gp_likelihood`, followed by the lower triangle, row by row, of the average information matrix. That is the curvature which a Newton step needs.";

#[derive(Default)]
pub(super) struct Likelihood<const WITH_INFORMATION: bool>;

fn describe(name: &str, description: &str) -> Documentation {
    let section = DocSection { include: true, label: "Aggregate functions", description: None };
    Documentation::builder(section, description, format!("{name}(expert, kernel)"))
        .with_argument("expert", "From `gp_pack` or `gp_pack_nearest`.")
        .with_argument("kernel", "From `gp_kernel`.")
        .build()
}

impl<const WITH_INFORMATION: bool> Aggregate for Likelihood<WITH_INFORMATION> {
    const NAME: &str = if WITH_INFORMATION { "gp_information" } else { "gp_likelihood" };
    const ARGUMENTS: &[Kind] = &[Kind::Packed, Kind::Packed];
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        static PLAIN: LazyLock<Documentation> =
            LazyLock::new(|| describe(Likelihood::<false>::NAME, OF_LIKELIHOOD));
        static CURVED: LazyLock<Documentation> =
            LazyLock::new(|| describe(Likelihood::<true>::NAME, OF_INFORMATION));
        Some(if WITH_INFORMATION { &CURVED } else { &PLAIN })
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        let theta = row.kernel(1)?;
        row.parts(0)?.iter().try_for_each(|part| {
            row.require_room(part.rows(), |rows| working_bytes(rows, 1, true))?;
            LikelihoodTotals::add_expert(sums, part, &theta, WITH_INFORMATION)
        })
    }
}
