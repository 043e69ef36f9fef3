//! `gp_grbcm`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::{Block, RowBag, Sums, shared_terms};
use dgp_math::{Expert, Prediction};

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};
use crate::cache::posterior;
use crate::remembered::Remembered;

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "As `gp_predict`, for the generalised rBCM, in which expert 0 is shared by all the others. Combine the result with the rule `bcm`.",
    syntax_example = "gp_grbcm(expert_id, expert, shared, block, kernel)",
    argument(name = "expert_id", description = "0 for the shared expert itself. Expert 1 counts in full."),
    argument(name = "expert", description = "From `gp_pack`."),
    argument(name = "shared", description = "Expert 0."),
    argument(name = "block", description = "From `gp_block`."),
    argument(name = "kernel", description = "From `gp_kernel`.")
)]
#[derive(Default)]
pub(super) struct Grbcm {
    shared: Remembered<Vec<Prediction>>,
}

impl Aggregate for Grbcm {
    const NAME: &str = "gp_grbcm";
    const ARGUMENTS: &[Kind] = &[Kind::Integer, Kind::Packed, Kind::Packed, Kind::Packed, Kind::Packed];
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        let (block, theta) = (Block::from_bytes(row.packed(3))?, row.kernel(4)?);
        if block.ids.is_empty() {
            return Ok(());
        }
        let predict =
            |expert: &Expert| posterior(row, expert, &theta, false)?.predict(&block.x, block.ids.len());
        let shared = self.shared.get(row, &[2, 3, 4], || predict(&row.expert(2)?))?;
        let terms = if row.integer(0) == 0 {
            shared_terms(&theta, shared, &predict(&Expert::default())?, true)
        } else {
            let mut both = RowBag::default();
            both.extend(&row.expert(2)?)?;
            both.extend(&row.expert(1)?)?;
            shared_terms(&theta, &predict(both.rows())?, shared, row.integer(0) == 1)
        };
        sums.add(&block.ids, &terms)
    }
}
