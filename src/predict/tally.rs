//! The check that each row met each of its experts exactly once, whatever an engine did on the way.
//!
//! Every expert has a mark. Routing starts a row's tally at 1 less the marks of the experts that it is sent to,
//! each meeting adds the mark of the expert that was read, and the tally is summed along with the row's terms.
//! So it ends at 1, unless something was dropped, repeated or sent astray.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{Int64Type, SchemaRef};
use dgp_math::internal::mix;
use serde::{Deserialize, Serialize};

use crate::dataflow::{Port, Step};
use crate::{Error, Result};

/// At least 2, so that no single fault can cancel out, and small enough for any sum to be exact as a float.
pub(super) fn mark(expert: usize) -> i64 {
    2 + (mix(expert as i64, 0) & 0xff_ffff)
}

/// The tally of a row that is about to meet `experts`.
pub(super) fn opening(experts: impl Iterator<Item = usize>) -> i64 {
    1 - experts.map(mark).sum::<i64>()
}

/// The error for predictions that are not one for each row, from all its experts.
pub(crate) fn miscounted() -> Error {
    Error::failed(
        "a row did not meet each of its experts exactly once, so scoring stopped; run it again, and report this if \
         it happens twice",
    )
}

/// Passes on `(row_id, sums, tally)` as long as each tally is 1.
#[derive(Serialize, Deserialize)]
pub(crate) struct CheckTallies {}

impl Step for CheckTallies {
    const NAME: &str = "CheckTallies";
    const INPUT_ORDER: &[&str] = &["row_id"];

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        input.clone()
    }

    fn output_order(&self) -> Vec<String> {
        vec!["row_id".to_string()]
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(rows) = port.next().await? {
            if rows["tally"].as_primitive::<Int64Type>().iter().any(|tally| tally != Some(1)) {
                return Err(miscounted());
            }
            port.emit(rows.columns().to_vec()).await?;
        }
        Ok(())
    }
}
