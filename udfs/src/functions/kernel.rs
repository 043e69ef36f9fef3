//! `gp_kernel`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BinaryArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::Hyperparameters;

use crate::arguments::{Kind, Outcome, Row};
use crate::scalar::Scalar;

#[user_doc(
    doc_section(label = "Scalar functions"),
    description = "Packs a kernel and its hyperparameters, in the units of the points and targets.",
    syntax_example = "gp_kernel(name, length_scales, signal_std, noise_std)",
    argument(name = "name", description = "`se`, `matern12`, `matern32` or `matern52`."),
    argument(name = "length_scales", description = "A list with one length scale an input."),
    argument(name = "signal_std", description = "The prior standard deviation of the latent function."),
    argument(name = "noise_std", description = "The standard deviation of the noise.")
)]
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Kernel;

impl Scalar for Kernel {
    const NAME: &str = "gp_kernel";

    fn arguments(_: usize) -> Vec<Kind> {
        vec![Kind::Text, Kind::Numbers, Kind::Number, Kind::Number]
    }

    fn result_type() -> DataType {
        DataType::Binary
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn evaluate<'a>(rows: impl Iterator<Item = Outcome<Row<'a>>>) -> Outcome<ArrayRef> {
        let pack = |row: Row| {
            Hyperparameters::new(row.text(0).parse()?, row.numbers(1), row.number(2), row.number(3))
        };
        Ok(Arc::new(rows.map(|row| Ok(Some(pack(row?)?.to_bytes()))).collect::<Outcome<BinaryArray>>()?))
    }
}
