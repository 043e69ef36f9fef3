//! The types that the functions take, and checked access to one row of them.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type};
use datafusion::common::plan_err;
use datafusion::error::{DataFusionError, Result};
use dgp_math::internal::LARGE_ROWS;
use dgp_math::{Expert, Hyperparameters, Rule};

/// What an argument must be.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    /// A value made by another `gp_` function.
    Packed,
    Number,
    Numbers,
    Integer,
    Text,
}

impl Kind {
    fn coerce(self, given: &DataType) -> Option<DataType> {
        use DataType::*;
        match (self, given) {
            (Self::Packed, Binary | LargeBinary | BinaryView) => Some(given.clone()),
            (Self::Number, _) if given.is_numeric() || matches!(given, Boolean | Null) => Some(Float64),
            (Self::Numbers, List(_) | LargeList(_) | FixedSizeList(..)) => {
                Some(DataType::new_list(Float64, true))
            }
            (Self::Integer, _) if given.is_integer() => Some(Int64),
            (Self::Text, Utf8 | LargeUtf8 | Utf8View) => Some(Utf8),
            _ => None,
        }
    }

    fn description(self) -> &'static str {
        match self {
            Self::Packed => "the result of another gp_ function",
            Self::Number => "a number",
            Self::Numbers => "a list of numbers",
            Self::Integer => "an integer",
            Self::Text => "text",
        }
    }
}

/// The types to which a call's arguments are cast.
pub(crate) fn coerce(function: &str, kinds: &[Kind], given: &[DataType]) -> Result<Vec<DataType>> {
    if kinds.len() != given.len() {
        return plan_err!("{function} takes {} arguments, not {}", kinds.len(), given.len());
    }
    (1..)
        .zip(kinds.iter().zip(given))
        .map(|(position, (kind, given))| match kind.coerce(given) {
            Some(coerced) => Ok(coerced),
            None => {
                plan_err!("argument {position} of {function} must be {}, not {given}", kind.description())
            }
        })
        .collect()
}

/// What a function makes of one row.
pub(crate) type Outcome<T = ()> = Result<T, dgp_math::Error>;

/// Names the function in an error about its arguments.
pub(crate) fn refusal(function: &str, error: dgp_math::Error) -> DataFusionError {
    DataFusionError::Plan(format!("{function}: {error}"))
}

/// One row of a call's arguments, none of them NULL.
pub(crate) struct Row<'a> {
    columns: &'a [ArrayRef],
    index: usize,
    memory_limit: usize,
}

impl<'a> Row<'a> {
    /// SQL would skip a row with a NULL. Here that would change a model in silence.
    pub(crate) fn new(columns: &'a [ArrayRef], index: usize) -> Outcome<Self> {
        match columns.iter().position(|column| column.is_null(index)) {
            Some(at) => {
                Err(dgp_math::Error::Invalid(format!("argument {} is NULL; fill or filter it", at + 1)))
            }
            None => Ok(Self { columns, index, memory_limit: usize::MAX }),
        }
    }

    pub(crate) fn within(self, memory_limit: usize) -> Self {
        Self { memory_limit, ..self }
    }

    /// Refuses an expert of `rows` rows that is large, and whose matrices of `bytes` exceed the memory limit. The
    /// system would grant them, and end the process as they filled.
    pub(crate) fn require_room(&self, rows: usize, bytes: impl FnOnce(u64) -> f64) -> Outcome {
        let (needed, limit) = (bytes(rows as u64), self.memory_limit as f64);
        if rows <= LARGE_ROWS || needed <= limit {
            return Ok(());
        }
        Err(dgp_math::Error::Invalid(format!(
            "an expert of {rows} rows needs {:.1} GB of memory, and the limit is {:.1} GB; make smaller experts, or \
             raise --memory-limit",
            needed / 1e9,
            limit / 1e9
        )))
    }

    pub(crate) fn count(&self) -> usize {
        self.columns.len()
    }

    pub(crate) fn packed(&self, argument: usize) -> &'a [u8] {
        let column = &self.columns[argument];
        match column.data_type() {
            DataType::Binary => column.as_binary::<i32>().value(self.index),
            DataType::LargeBinary => column.as_binary::<i64>().value(self.index),
            _ => column.as_binary_view().value(self.index),
        }
    }

    pub(crate) fn number(&self, argument: usize) -> f64 {
        self.columns[argument].as_primitive::<Float64Type>().value(self.index)
    }

    pub(crate) fn numbers(&self, argument: usize) -> Vec<f64> {
        let list = self.columns[argument].as_list::<i32>().value(self.index);
        list.as_primitive::<Float64Type>().iter().map(|value| value.unwrap_or(f64::NAN)).collect()
    }

    pub(crate) fn integer(&self, argument: usize) -> i64 {
        self.columns[argument].as_primitive::<Int64Type>().value(self.index)
    }

    pub(crate) fn text(&self, argument: usize) -> &'a str {
        self.columns[argument].as_string::<i32>().value(self.index)
    }

    /// An expert's parts: one, unless it is a local expert whose cell overflowed.
    pub(crate) fn parts(&self, argument: usize) -> Outcome<Vec<Expert>> {
        Expert::read_all(self.packed(argument))
    }

    /// For a function that would overlook the rows' own noise.
    pub(crate) fn expert(&self, argument: usize) -> Outcome<Expert> {
        Some(self.weighed_expert(argument)?)
            .filter(|expert| expert.noise().is_empty())
            .ok_or_else(|| dgp_math::Error::Invalid("it takes no expert from gp_weigh".into()))
    }

    pub(crate) fn weighed_expert(&self, argument: usize) -> Outcome<Expert> {
        match <[Expert; 1]>::try_from(self.parts(argument)?) {
            Ok([expert]) => Ok(expert),
            Err(_) => Err(dgp_math::Error::Invalid("expected an expert made by gp_pack".into())),
        }
    }

    /// FITC's inducing inputs, whose statistics are several square matrices in fixed point.
    pub(crate) fn inducing(&self, argument: usize) -> Outcome<Expert> {
        let inducing = self.expert(argument)?;
        self.require_room(inducing.rows(), |rows| 64.0 * (rows as f64).powi(2))?;
        Ok(inducing)
    }

    pub(crate) fn kernel(&self, argument: usize) -> Outcome<Hyperparameters> {
        Hyperparameters::from_bytes(self.packed(argument))
    }

    pub(crate) fn rule(&self, argument: usize) -> Outcome<Rule> {
        self.text(argument).parse()
    }
}
