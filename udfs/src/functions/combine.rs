//! `gp_combine`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, StructArray};
use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::Sums;

use crate::arguments::{Kind, Outcome, Row};
use crate::scalar::Scalar;

#[user_doc(
    doc_section(label = "Scalar functions"),
    description = "The root of the tree: one row's `{mean, variance, noise_variance, unexplained}`. `variance` is the latent function's, and `unexplained` is the fraction of the prior variance that the data leave.",
    syntax_example = "gp_combine(sums, kernel, rule)",
    argument(name = "sums", description = "One row's sums over all its experts."),
    argument(name = "kernel", description = "From `gp_kernel`."),
    argument(name = "rule", description = "`poe`, `gpoe`, `bcm`, `rbcm` or `local`.")
)]
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Combine;

fn fields() -> Fields {
    ["mean", "variance", "noise_variance", "unexplained"]
        .map(|name| Field::new(name, DataType::Float64, true))
        .into_iter()
        .collect()
}

impl Scalar for Combine {
    const NAME: &str = "gp_combine";

    fn arguments(_: usize) -> Vec<Kind> {
        vec![Kind::Packed, Kind::Packed, Kind::Text]
    }

    fn result_type() -> DataType {
        DataType::Struct(fields())
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn evaluate<'a>(rows: impl Iterator<Item = Outcome<Row<'a>>>) -> Outcome<ArrayRef> {
        let mut columns = [const { Vec::new() }; 4];
        for row in rows {
            let row = row?;
            let root = row.rule(2)?.root(&row.kernel(1)?, &Sums::from_bytes(row.packed(0))?.totals()?)?;
            let values = [root.mean, root.latent_variance, root.noise_variance, root.unexplained];
            columns.iter_mut().zip(values).for_each(|(column, value)| column.push(value));
        }
        let columns = columns.map(|column| Arc::new(Float64Array::from(column)) as ArrayRef);
        Ok(Arc::new(StructArray::new(fields(), columns.into(), None)))
    }
}
