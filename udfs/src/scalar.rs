//! What every scalar function shares.

use std::fmt::Debug;
use std::hash::Hash;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Documentation, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::arguments::{Kind, Outcome, Row, coerce, refusal};

/// A function of one row.
pub(crate) trait Scalar: Debug + Default + Eq + Hash + Send + Sync + 'static {
    const NAME: &str;

    /// The kinds of the arguments, in a call that has `count` of them.
    fn arguments(count: usize) -> Vec<Kind>;

    fn result_type() -> DataType;

    fn documentation(&self) -> Option<&Documentation>;

    fn evaluate<'a>(rows: impl Iterator<Item = Outcome<Row<'a>>>) -> Outcome<ArrayRef>;
}

pub(crate) fn udf<S: Scalar>() -> ScalarUDF {
    Adapter { function: S::default(), signature: Signature::user_defined(Volatility::Immutable) }.into()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Adapter<S> {
    function: S,
    signature: Signature,
}

impl<S: Scalar> ScalarUDFImpl for Adapter<S> {
    fn name(&self) -> &str {
        S::NAME
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        coerce(S::NAME, &S::arguments(given.len()), given)
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(S::result_type())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let columns = call
            .args
            .into_iter()
            .map(|value| value.into_array(call.number_rows))
            .collect::<Result<Vec<_>>>()?;
        let rows = (0..call.number_rows).map(|index| Row::new(&columns, index));
        S::evaluate(rows).map(ColumnarValue::Array).map_err(|error| refusal(S::NAME, error))
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.function.documentation()
    }
}
