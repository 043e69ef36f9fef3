//! `hash(…)`: a hash of values, whatever their types, that no release changes.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{exec_err, plan_err};
use datafusion::error::Result as PlanResult;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use twox_hash::XxHash3_64;

use crate::features::exact_values;

const NULL: u64 = 0;

pub(crate) fn hash_function() -> Arc<ScalarUDF> {
    Arc::new(Hash(Signature::variadic_any(Volatility::Immutable)).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Hash(Signature);

impl ScalarUDFImpl for Hash {
    fn name(&self) -> &str {
        "hash"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> PlanResult<DataType> {
        if arguments.is_empty() { plan_err!("hash takes one value or more") } else { Ok(DataType::Int64) }
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> PlanResult<ColumnarValue> {
        let mut rows = vec![0; call.number_rows];
        for (value, field) in call.args.into_iter().zip(&call.arg_fields) {
            fold_into(&mut rows, &value.into_array(call.number_rows)?, field)?;
        }
        let hashes = Int64Array::from_iter_values(rows.into_iter().map(|hash| (hash >> 1) as i64));
        Ok(ColumnarValue::Array(Arc::new(hashes)))
    }
}

/// The same of all of a batch's columns, before it is cut to 63 bits.
pub(super) fn hash_rows(batch: &RecordBatch) -> PlanResult<Vec<u64>> {
    let mut rows = vec![0; batch.num_rows()];
    batch
        .columns()
        .iter()
        .zip(batch.schema_ref().fields())
        .try_for_each(|(column, field)| fold_into(&mut rows, column, field))?;
    Ok(rows)
}

fn fold(state: u64, digest: u64) -> u64 {
    XxHash3_64::oneshot((u128::from(state) << 64 | u128::from(digest)).to_le_bytes().as_slice())
}

fn fold_into(rows: &mut [u64], column: &ArrayRef, field: &Field) -> PlanResult<()> {
    rows.iter_mut().zip(digests(column, field)?).for_each(|(state, digest)| *state = fold(*state, digest));
    Ok(())
}

/// Equal values have equal digests, so that a table splits the same way in CSV and in Parquet.
fn digests(column: &ArrayRef, field: &Field) -> PlanResult<Vec<u64>> {
    use DataType::*;
    let of_bytes = |bytes: Option<&[u8]>| bytes.map_or(NULL, XxHash3_64::oneshot);
    let of_items = |items: Option<ArrayRef>, field: &Field| {
        items.map_or(Ok(NULL), |items| Ok(digests(&items, field)?.into_iter().fold(1, fold)))
    };
    match column.data_type() {
        Dictionary(_, values) => {
            digests(&cast(column, values)?, &field.clone().with_data_type(*values.clone()))
        }
        List(item) | LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item) => {
            let lists = cast(column, &LargeList(Arc::clone(item)))?;
            lists.as_list::<i64>().iter().map(|items| of_items(items, item)).collect()
        }
        Map(entry, _) => column
            .as_map()
            .iter()
            .map(|entries| of_items(entries.map(|all| Arc::new(all) as _), entry))
            .collect(),
        Struct(fields) => {
            let mut rows = vec![1; column.len()];
            for (part, field) in column.as_struct().columns().iter().zip(fields) {
                fold_into(&mut rows, part, field)?;
            }
            Ok(rows
                .into_iter()
                .enumerate()
                .map(|(row, hash)| if column.is_null(row) { NULL } else { hash })
                .collect())
        }
        Interval(_) => digests(&cast(column, &Utf8)?, &Field::new("", Utf8, true)),
        other => match exact_values(column, field)? {
            Some(values) => {
                Ok(values.iter().map(|bytes| of_bytes(bytes.as_ref().map(|bytes| &bytes[..]))).collect())
            }
            None => match cast(column, &LargeBinary) {
                Ok(bytes) => Ok(bytes.as_binary::<i64>().iter().map(of_bytes).collect()),
                Err(_) => exec_err!("hash cannot take {other}; cast it"),
            },
        },
    }
}
