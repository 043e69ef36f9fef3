//! `gp_auc`.

use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::Error;
use dgp_math::internal::{Sums, floats};
use dgp_tabular::Ranking;

use crate::aggregate::{Aggregate, State};
use crate::arguments::{Kind, Outcome, Row};

#[user_doc(
    doc_section(label = "Aggregate functions"),
    description = "The area under the ROC curve of each class against the rest, averaged over the classes that some rows have and some lack. `gp_totals` gives a list of that number, which is empty if there is no such class. It is exact up to 131,072 distinct probabilities, and rounds them to that many beyond.",
    syntax_example = "gp_auc(probabilities, class)",
    argument(name = "probabilities", description = "From `gp_point`, one for each class."),
    argument(
        name = "class",
        description = "The number of the row's class, from 0. Any other number is none of them."
    )
)]
#[derive(Default)]
pub(super) struct Auc;

impl State for Ranking {
    fn absorb(&mut self, packed: &[u8]) -> Outcome {
        self.merge(packed)
    }

    fn partial(&mut self) -> Outcome<Vec<u8>> {
        Ok(self.to_bytes())
    }

    fn result(&mut self) -> Outcome<Vec<u8>> {
        let mut sums = Sums::default();
        sums.add(&[0], self.area().as_slice())?;
        Ok(sums.to_bytes())
    }

    fn heap_bytes(&self) -> usize {
        self.bytes()
    }
}

impl Aggregate for Auc {
    const NAME: &str = "gp_auc";
    const ARGUMENTS: &[Kind] = &[Kind::Packed, Kind::Integer];
    type State = Ranking;

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn update(&mut self, ranking: &mut Ranking, row: &Row) -> Outcome {
        let probabilities = Vec::from_iter(floats(row.packed(0)));
        if let Some(bad) = probabilities.iter().find(|probability| !(0.0..=1.0).contains(*probability)) {
            return Err(Error::Invalid(format!("a probability is from 0 to 1, not {bad}")));
        }
        ranking.add(&probabilities, row.integer(1).try_into().ok());
        Ok(())
    }
}
