//! `gp_weigh`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, LargeBinaryBuilder};
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;

use crate::arguments::{Kind, Outcome, Row};
use crate::scalar::Scalar;

#[user_doc(
    doc_section(label = "Scalar functions"),
    description = "Gives each of an expert's rows its own noise variance: the kernel's over a weight, plus a known variance. The likelihood, `gp_solve` and `gp_predict` take the result.",
    syntax_example = "gp_weigh(expert)",
    argument(
        name = "expert",
        description = "From `gp_pack` or `gp_pack_nearest`. Each point has the inputs, then the weight, then the known variance."
    )
)]
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Weigh;

impl Scalar for Weigh {
    const NAME: &str = "gp_weigh";

    fn arguments(_: usize) -> Vec<Kind> {
        vec![Kind::Packed]
    }

    fn result_type() -> DataType {
        DataType::LargeBinary
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn evaluate<'a>(rows: impl Iterator<Item = Outcome<Row<'a>>>) -> Outcome<ArrayRef> {
        let mut weighed = LargeBinaryBuilder::new();
        for row in rows {
            let mut packed = Vec::new();
            for part in row?.parts(0)? {
                part.weighed()?.write(&mut packed);
            }
            weighed.append_value(packed);
        }
        Ok(Arc::new(weighed.finish()))
    }
}
