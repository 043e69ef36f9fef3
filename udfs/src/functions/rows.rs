//! `gp_rows`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, LargeBinaryBuilder, ListArray, StructArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;
use dgp_math::internal::Sums;

use crate::arguments::{Kind, Outcome, Row};
use crate::scalar::Scalar;

#[user_doc(
    doc_section(label = "Scalar functions"),
    description = "Splits a block's sums into a list of `{row_id, sums}`, ready for `unnest`.",
    syntax_example = "gp_rows(sums)",
    argument(name = "sums", description = "From `gp_predict` or `gp_sum`.")
)]
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Rows;

fn fields() -> Fields {
    vec![Field::new("row_id", DataType::Int64, true), Field::new("sums", DataType::LargeBinary, true)].into()
}

impl Scalar for Rows {
    const NAME: &str = "gp_rows";

    fn arguments(_: usize) -> Vec<Kind> {
        vec![Kind::Packed]
    }

    fn result_type() -> DataType {
        DataType::new_list(DataType::Struct(fields()), true)
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.doc()
    }

    fn evaluate<'a>(rows: impl Iterator<Item = Outcome<Row<'a>>>) -> Outcome<ArrayRef> {
        let (mut lengths, mut ids, mut split, mut packed) =
            (Vec::new(), Vec::new(), LargeBinaryBuilder::new(), Vec::new());
        for row in rows {
            let sums = Sums::from_bytes(row?.packed(0))?;
            lengths.push(sums.ids().len());
            ids.extend_from_slice(sums.ids());
            for index in 0..sums.ids().len() {
                packed.clear();
                sums.write_rows(index..index + 1, &mut packed);
                split.append_value(&packed);
            }
        }
        let items =
            StructArray::new(fields(), vec![Arc::new(Int64Array::from(ids)), Arc::new(split.finish())], None);
        let item = Arc::new(Field::new_list_field(DataType::Struct(fields()), true));
        Ok(Arc::new(ListArray::new(item, OffsetBuffer::from_lengths(lengths), Arc::new(items), None)))
    }
}
