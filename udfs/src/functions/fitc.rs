//! `gp_fitc`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::{Inducing, Sums};

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};
use crate::remembered::Remembered;

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "Sums the statistics of the sparse GP, FITC, over rows.",
    syntax_example = "gp_fitc(rows, inducing, kernel)",
    argument(name = "rows", description = "Some of the training rows, from `gp_pack`."),
    argument(
        name = "inducing",
        description = "The inducing inputs, from `gp_pack`; their targets are ignored."
    ),
    argument(name = "kernel", description = "From `gp_kernel`.")
)]
#[derive(Default)]
pub(super) struct Fitc {
    inducing: Remembered<Inducing>,
}

impl Aggregate for Fitc {
    const NAME: &str = "gp_fitc";
    const ARGUMENTS: &[Kind] = &[Kind::Packed, Kind::Packed, Kind::Packed];
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        let inducing =
            self.inducing.get(row, &[1, 2], || Inducing::new(&row.inducing(1)?, &row.kernel(2)?))?;
        inducing.add_statistics(sums, &row.expert(0)?)
    }
}
