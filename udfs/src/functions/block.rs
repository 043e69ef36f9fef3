//! `gp_block`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::Block;

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "Packs rows to score, so that each expert is factorised once for all of them. A few thousand rows make a good block.",
    syntax_example = "gp_block(row_id, point, weight)",
    argument(name = "row_id", description = "A unique id, which `gp_rows` gives back."),
    argument(name = "point", description = "From `gp_point`."),
    argument(
        name = "weight",
        description = "A factor on each expert's weight for this row; 1 for the paper's rules."
    )
)]
#[derive(Default)]
pub(super) struct PackBlock;

impl Aggregate for PackBlock {
    const NAME: &str = "gp_block";
    const ARGUMENTS: &[Kind] = &[Kind::Integer, Kind::Packed, Kind::Number];
    type State = Block;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, block: &mut Block, row: &Row) -> Outcome {
        block.push(row.integer(0), row.packed(1), row.number(2))
    }
}
