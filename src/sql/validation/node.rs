//! `cross_validate` as a node of a logical plan. Planning only works out its columns; it is run, and replaced by its
//! rows, when the statement starts.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, TimeUnit};
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::error::Result as PlanResult;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};

use crate::features::Task;
use crate::files::TimeSort;
use crate::predict::validation_columns;
use crate::sql::training::Roles;
use crate::train::{GivenOptions, TrainOptions};
use crate::{Error, Result, methods};

pub(in crate::sql) const CROSS_VALIDATE: &str = "cross_validate";
const USUAL_FOLDS: usize = 5;
const MOST_FOLDS: usize = 1000;

/// The relation's named arguments.
#[derive(Debug)]
pub(in crate::sql) struct ValidationOptions {
    pub(in crate::sql) training: TrainOptions,
    pub(super) folds: usize,
}

impl ValidationOptions {
    pub(in crate::sql) fn check(named: Vec<(String, Vec<String>)>) -> Result<Self> {
        let (mut given, mut folds) = (GivenOptions::default(), None);
        for (name, values) in named {
            match name.as_str() {
                "folds" if folds.is_some() => return Err(Error::input("the option `folds` is given twice")),
                "folds" => folds = Some(values.join(",")),
                "fold" | "k" | "cv" => {
                    return Err(Error::input(format!("unknown option `{name}`; did you mean `folds`?")));
                }
                "warm_start" | "promote" => {
                    return Err(Error::input(format!(
                        "{CROSS_VALIDATE} stores no model, so it takes no `{name}`; leave it out"
                    )));
                }
                _ => given.insert(&name, values)?,
            }
        }
        if given.first_of(&["target"]).is_none() {
            return Err(Error::input(format!(
                "name the column to predict, as in {CROSS_VALIDATE}(sales, target => 'price')"
            )));
        }
        let read = |text: String| {
            text.trim().parse().ok().filter(|folds| (2..=MOST_FOLDS).contains(folds)).ok_or_else(|| {
                Error::input(format!(
                    "`folds` (--folds) must be a whole number from 2 to {MOST_FOLDS}, not `{text}`"
                ))
            })
        };
        Ok(Self { training: methods::check_options(given)?, folds: folds.map_or(Ok(USUAL_FOLDS), read)? })
    }
}

#[derive(Clone, Debug)]
pub(in crate::sql) struct Validation {
    pub(super) options: Arc<ValidationOptions>,
    pub(super) roles: Roles,
    /// Of the columns that training reads.
    pub(super) input: LogicalPlan,
    schema: DFSchemaRef,
}

impl Validation {
    pub(in crate::sql) fn plan(options: &Arc<ValidationOptions>, table: LogicalPlan) -> Result<LogicalPlan> {
        let (roles, input) = Roles::assign(table, &options.training)?;
        let is_series = roles.keys.is_some();
        let metrics =
            validation_columns(if is_series { Task::Regression } else { roles.intake.task }, is_series);
        let counts = ["fold", "rows"].map(|name| (name, DataType::Int64));
        let origin = is_series.then(|| ("origin", origin_type(input.schema().field(1))));
        let columns =
            counts.into_iter().chain(metrics.into_iter().map(|name| (name, DataType::Float64))).chain(origin);
        let schema = Schema::new(Vec::from_iter(columns.map(|(name, kind)| Field::new(name, kind, true))));
        let schema = Arc::new(DFSchema::try_from_qualified_schema(CROSS_VALIDATE, &schema)?);
        Ok(LogicalPlan::Extension(Extension {
            node: Arc::new(Self { options: Arc::clone(options), roles, input, schema }),
        }))
    }

    pub(super) fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(Extension { node }) = plan else { return None };
        node.as_any().downcast_ref()
    }

    fn identity(&self) -> (usize, &LogicalPlan) {
        (Arc::as_ptr(&self.options).addr(), &self.input)
    }
}

fn origin_type(time: &Field) -> DataType {
    match time.data_type() {
        kind if kind.is_numeric() => DataType::Float64,
        kind @ (DataType::Date32 | DataType::Timestamp(..)) => kind.clone(),
        _ => DataType::Timestamp(
            TimeUnit::Microsecond,
            (TimeSort::of(time) == Some(TimeSort::Zoned)).then(|| "UTC".into()),
        ),
    }
}

impl PartialEq for Validation {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Validation {}

impl PartialOrd for Validation {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.identity().partial_cmp(&other.identity())
    }
}

impl Hash for Validation {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl UserDefinedLogicalNodeCore for Validation {
    fn name(&self) -> &str {
        "CrossValidate"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "CrossValidate: folds={}, options={:?}", self.options.folds, self.options.training.given)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> PlanResult<Self> {
        Ok(Self { input: inputs.swap_remove(0), ..self.clone() })
    }
}
