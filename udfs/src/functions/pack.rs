//! `gp_pack`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::RowBag;

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "Packs a group's rows into one expert. The result does not depend on their order.",
    syntax_example = "gp_pack(point, y)",
    argument(name = "point", description = "From `gp_point`."),
    argument(name = "y", description = "The target, less the prior mean.")
)]
#[derive(Default)]
pub(super) struct Pack;

impl Aggregate for Pack {
    const NAME: &str = "gp_pack";
    const ARGUMENTS: &[Kind] = &[Kind::Packed, Kind::Number];
    type State = RowBag;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, rows: &mut RowBag, row: &Row) -> Outcome {
        rows.push(row.packed(0), row.number(1))
    }
}
