//! `gp_pack_series`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_series::Bundle;

use crate::aggregate::{Aggregate, State};
use crate::arguments::{Kind, Outcome, Row};

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "Packs a group's rows into whole series, each in the order of its times, as a model of series stores them. The result does not depend on the rows' order.",
    syntax_example = "gp_pack_series(key, time, y, point)",
    argument(name = "key", description = "Text that names the row's series."),
    argument(name = "time", description = "A number, such as seconds since 1970."),
    argument(name = "y", description = "The target."),
    argument(name = "point", description = "The row's other values, from `gp_point`.")
)]
#[derive(Default)]
pub(super) struct PackSeries;

impl Aggregate for PackSeries {
    const NAME: &str = "gp_pack_series";
    const ARGUMENTS: &[Kind] = &[Kind::Text, Kind::Number, Kind::Number, Kind::Packed];
    type State = Bundle;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, series: &mut Bundle, row: &Row) -> Outcome {
        series.push(row.text(0), row.number(1), row.number(2), row.packed(3))
    }
}

impl State for Bundle {
    fn absorb(&mut self, packed: &[u8]) -> Outcome {
        self.merge(packed)
    }

    fn partial(&mut self) -> Outcome<Vec<u8>> {
        Ok(self.to_bytes())
    }

    fn heap_bytes(&self) -> usize {
        self.bytes()
    }
}
