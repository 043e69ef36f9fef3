//! `gp_additive`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::Error;
use dgp_math::internal::Sums;
use dgp_tabular::{Additive, Table};

use crate::aggregate::Aggregate;
use crate::arguments::{Kind, Outcome, Row};

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "Sums what a step in the fit of a global part needs. With r a row's target less the part, `gp_totals` gives the rows, sum(r) and sum(r^2), and then three sums for each weight, whose basis function is b: sum(b r), sum(b^2), and the sum of b times the next weight's. Curves are flat past their knots.",
    syntax_example = "gp_additive(rows, part)",
    argument(
        name = "rows",
        description = "Some of the rows, from `gp_pack`, or from `gp_weigh`, whose weights multiply each row's terms. An input of 1e300 or more is missing."
    ),
    argument(
        name = "part",
        description = "JSON with an `intercept` and `effects`. An effect has a `term`, which is a `column` from 0, a `shape` of `curve` or `levels` and rising `points`; and `weights`, one for each point, one for a missing value and one for any other level."
    )
)]
#[derive(Default)]
pub(super) struct AdditiveSums {
    /// The last row's part, with its text.
    part: Option<(String, Additive)>,
}

impl Aggregate for AdditiveSums {
    const NAME: &str = "gp_additive";
    const ARGUMENTS: &[Kind] = &[Kind::Packed, Kind::Text];
    type State = Sums;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, sums: &mut Sums, row: &Row) -> Outcome {
        let (rows, json) = (row.weighed_expert(0)?, row.text(1));
        let parse = || {
            serde_json::from_str(json)
                .map_err(|error| Error::Invalid(format!("the part is not usable: {error}")))
        };
        let known = match self.part.take().filter(|(text, _)| text == json) {
            Some(known) => known,
            None => (json.to_string(), parse()?),
        };
        let part = &self.part.insert(known).1;
        if !part.suits(rows.dims()) {
            return Err(Error::Invalid(format!(
                "each effect needs a column below {}, rising points, and two more weights than points",
                rows.dims()
            )));
        }
        let table = Table::unpack(rows.rows(), rows.dims(), rows.x().iter().copied());
        let mut own = Sums::zeros(part.statistics_count());
        for (number, (values, &y)) in table.each_row().zip(rows.y()).enumerate() {
            let weight = rows.noise().get(number).map_or(1.0, |noise| noise.weight);
            part.statistics(values, y, |at, term| own.add_at(at, weight * term));
        }
        sums.merge(&own.to_bytes())
    }
}
