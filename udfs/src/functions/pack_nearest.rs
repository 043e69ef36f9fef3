//! `gp_pack_nearest`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::Neighbourhood;

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "Packs a local expert: all of its own cell's rows, then the nearest others up to the capacity. A cell that alone overflows is dealt into parts.",
    syntax_example = "gp_pack_nearest(point, y, distance, key, capacity, held_below)",
    argument(name = "point", description = "From `gp_point`."),
    argument(name = "y", description = "The target, less the prior mean."),
    argument(
        name = "distance",
        description = "The row's distance from the centre, or a negative number for the cell's own rows."
    ),
    argument(name = "key", description = "From `gp_hash`; it breaks ties."),
    argument(name = "capacity", description = "The most rows in one part."),
    argument(
        name = "held_below",
        description = "Rows with a key under this are marked as held out; 0 marks none."
    )
)]
#[derive(Default)]
pub(super) struct PackNearest;

impl Aggregate for PackNearest {
    const NAME: &str = "gp_pack_nearest";
    const ARGUMENTS: &[Kind] =
        &[Kind::Packed, Kind::Number, Kind::Number, Kind::Integer, Kind::Integer, Kind::Integer];
    type State = Neighbourhood;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, rows: &mut Neighbourhood, row: &Row) -> Outcome {
        rows.configure(row.integer(4).clamp(1, u32::MAX.into()) as usize, row.integer(5));
        rows.consider(row.packed(0), row.number(1), row.number(2), row.integer(3))
    }
}
