//! `gp_fitc_predict`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::Rule;
use dgp_math::internal::{Block, Sparse, Sums};

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};
use crate::remembered::Remembered;

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "As `gp_predict`, with FITC as the only expert. Combine the result with the rule `poe`.",
    syntax_example = "gp_fitc_predict(block, statistics, inducing, kernel)",
    argument(name = "block", description = "From `gp_block`."),
    argument(name = "statistics", description = "From `gp_fitc`, over all rows."),
    argument(
        name = "inducing",
        description = "The inducing inputs, from `gp_pack`; their targets are ignored."
    ),
    argument(name = "kernel", description = "From `gp_kernel`.")
)]
#[derive(Default)]
pub(super) struct FitcPredict {
    model: Remembered<Sparse>,
}

impl Aggregate for FitcPredict {
    const NAME: &str = "gp_fitc_predict";
    const ARGUMENTS: &[Kind] = &[Kind::Packed, Kind::Packed, Kind::Packed, Kind::Packed];
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        let block = Block::from_bytes(row.packed(0))?;
        let predictions = self.model.sparse(row)?.predict(&block.x, block.ids.len())?;
        sums.add(&block.ids, &Rule::Poe.terms(&row.kernel(3)?, &predictions, &block.weights, 1))
    }
}
