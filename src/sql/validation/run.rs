//! Trains a model for each fold in the statement's scratch space, and measures it on the rows that it lacks.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch, new_null_array};
use datafusion::arrow::compute::{cast, concat_batches};
use datafusion::arrow::datatypes::{DataType, Int64Type, SchemaRef, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNodeCore};
use futures::TryStreamExt;
use futures::future::BoxFuture;
use log::Level;

use super::folds::Folds;
use super::node::{CROSS_VALIDATE, Validation};
use crate::dataflow::{BatchFiles, Flow, Runner, scan_batches, scan_flow};
use crate::features::{Encoding, Task};
use crate::files::{counted, quoted};
use crate::model::{Concern, Model, OwnUnits, Selector, Warehouse};
use crate::notes::Notes;
use crate::predict::{ScoreOptions, VALIDATION};
use crate::sql::execution::Execution;
use crate::train::{Job, TrainOptions};
use crate::{Error, Result, methods};

impl Execution<'_> {
    /// The plan with the rows of each `cross_validate` in its place. One that is only explained has none.
    pub(in crate::sql) fn with_validations_run<'a>(
        &'a self,
        plan: &'a LogicalPlan,
    ) -> BoxFuture<'a, Result<Cow<'a, LogicalPlan>>> {
        Box::pin(async move {
            let mut plan = Cow::Borrowed(plan);
            while let Some(validation) = outermost(&plan)? {
                let schema = Arc::clone(UserDefinedLogicalNodeCore::schema(&validation).inner());
                let rows = match *plan {
                    LogicalPlan::Explain(_) => Vec::new(),
                    _ => Validator::new(self, &validation).await?.run(&schema).await?,
                };
                let rows = scan_batches(CROSS_VALIDATE, schema, rows)?;
                let replace = |node: LogicalPlan| match Validation::of(&node) == Some(&validation) {
                    true => Ok(Transformed::yes(rows.clone())),
                    false => Ok(Transformed::no(node)),
                };
                plan = Cow::Owned(plan.into_owned().transform_down_with_subqueries(replace)?.data);
            }
            Ok(plan)
        })
    }
}

fn outermost(plan: &LogicalPlan) -> Result<Option<Validation>> {
    let mut found = None;
    plan.apply_with_subqueries(|node| {
        found = Validation::of(node).cloned();
        Ok(if found.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    })?;
    Ok(found)
}

struct Validator<'a> {
    execution: &'a Execution<'a>,
    validation: &'a Validation,
    runner: Runner,
    /// The input, which is read once.
    table: BatchFiles,
    start: Option<OwnUnits>,
}

impl<'a> Validator<'a> {
    async fn new(execution: &'a Execution<'a>, validation: &'a Validation) -> Result<Self> {
        execution.session.access.check_may_train()?;
        let start = execution.given_hyperparameters(&validation.options.training).await?;
        let input = execution.with_validations_run(&validation.input).await?;
        let state = execution.state_for(&input).await?;
        let runner = execution.runner(&state);
        let rows = Flow::new(state.create_physical_plan(&input).await?, state.config().target_partitions());
        Ok(Self { execution, validation, table: BatchFiles::write(&runner, rows).await?, runner, start })
    }

    /// A row for each fold.
    async fn run(&self, schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
        let (count, mut options) = (self.validation.options.folds, self.validation.options.training.clone());
        let mut folds = match self.validation.roles.keys {
            Some(_) => self.rolling_folds(&mut options).await?,
            None => self.random_folds(false).await?,
        };
        if let Some(weight) = &options.task.weight {
            log::info!(
                "training uses the weight {}, but the metrics count each row once, as evaluate's do",
                quoted(weight)
            );
        }
        let (mut rows, mut told, mut may_have_copies) = (Vec::new(), HashSet::new(), options.group.is_none());
        while rows.len() < count {
            let (fold, notes) = (rows.len(), Notes::hushed());
            log::info!("fold {} of {count}", fold + 1);
            let work = async {
                let model = self.train(&options, fold, || folds.training(&self.runner, fold)).await?;
                let has_copies =
                    model.manifest.cautions.iter().any(|caution| caution.concern == Concern::Copies);
                let row = self.measure(&model, folds.held_out(&self.runner, fold).await?, schema).await?;
                model.folder.remove_all(self.runner.runtime()).await?;
                Ok::<_, Error>((row, has_copies))
            };
            let outcome = notes.clone().gather(work).await;
            // Folds say the same things with other figures.
            for (level, message) in
                notes.take().into_iter().filter(|(level, _)| *level == Level::Warn || fold == 0)
            {
                if told.insert(message.replace(|letter: char| letter.is_ascii_digit(), "")) {
                    log::log!(target: "dgp::validation", level, "in fold {}, {message}", fold + 1);
                }
            }
            let (row, has_copies) =
                outcome.map_err(|error| error.context(format!("in fold {}", fold + 1)))?;
            if row["rows"].as_primitive::<Int64Type>().value(0) == 0 {
                log::warn!("fold {} has no row with a target, and so no metrics", fold + 1);
            }
            rows.push(row);
            if has_copies && std::mem::take(&mut may_have_copies) {
                log::info!(
                    "starting again with equal rows in one fold, since a copy would give its row away"
                );
                (folds, rows) = (self.random_folds(true).await?, Vec::new());
            }
        }
        Ok(rows)
    }

    async fn random_folds(&self, has_copies: bool) -> Result<Folds> {
        let (options, intake) = (&self.validation.options, self.validation.roles.intake);
        let width = self.table.schema().fields().len();
        let features_end =
            width - [intake.has_weight, intake.has_exposure].map(usize::from).iter().sum::<usize>();
        let (units, unit) = match intake.task {
            _ if intake.has_group => ((vec![width - 1], true), "group"),
            // In a tally, one row's class or count tells of the others with its features.
            Task::Classification | Task::Count if intake.has_weight => {
                (((1..features_end).collect(), true), "distinct row")
            }
            _ => (((0..width).collect(), has_copies), "row"),
        };
        Folds::random(&self.runner, &self.table, units, (options.folds, options.training.seed), unit).await
    }

    /// Sets the horizon. A model of all the rows, hardly fitted, tells their calendar.
    async fn rolling_folds(&self, options: &mut TrainOptions) -> Result<Folds> {
        let rough = TrainOptions { max_iterations: 0, ..options.clone() };
        let model = Notes::hushed().gather(self.train(&rough, 0, || self.table.scan(&self.runner))).await?;
        model.folder.remove_all(self.runner.runtime()).await?;
        let (specification, count) = (model.specification(), self.validation.options.folds);
        let Some(series) = &specification.series else {
            return Err(Error::input("the only feature is a time that never changes; give other features"));
        };
        let (folds, horizon) = Folds::rolling(
            &self.runner,
            &self.table,
            (&specification.encoder, series),
            count,
            options.series.horizon,
        )
        .await?;
        let (step, steps) = (series.shared.calendar.step_in_words(), counted(horizon as u64, "step"));
        log::info!(target: "dgp::validation", "each fold forecasts {steps} of {step} from the rows before them");
        options.series.horizon = Some(horizon);
        Ok(folds)
    }

    async fn train<F: Future<Output = Result<Flow>>>(
        &self,
        options: &TrainOptions,
        fold: usize,
        rows: impl Fn() -> F,
    ) -> Result<Model> {
        let runtime = Arc::clone(self.runner.engine.runtime());
        let store = Warehouse { location: self.runner.scratch(), runtime }.store("fold")?;
        let job = Job {
            runner: &self.runner,
            store: &store,
            options,
            method: methods::find(options.method)?,
            start: self.start.clone(),
            kept: None,
            earlier_task: None,
            inputs: Vec::new(),
            fingerprint: None,
            must_be_first: false,
        };
        self.validation.roles.train(job, rows).await?;
        Ok(Model { version: fold as u64 + 1, ..store.open(&store.state().await?, Selector::Latest).await? })
    }

    /// The fold's row. A text target that turns out to be numbers has no metrics of classes.
    async fn measure(&self, model: &Model, held_out: Flow, schema: &SchemaRef) -> Result<RecordBatch> {
        let (own, rows) = (held_out.schema(), held_out.into_plan());
        let input = scan_flow("fold", own, move |partitions| Ok(Flow::new(Arc::clone(&rows), partitions)))?;
        let plan = VALIDATION.plan(model, methods::scoring_of(model)?, input, &ScoreOptions::default())?;
        let metrics = self.execution.start(&plan).await?;
        let metrics = concat_batches(&metrics.schema(), &metrics.try_collect::<Vec<_>>().await?)?;
        let columns = schema.fields().iter().map(|field| match field.name().as_str() {
            "fold" => Ok(Arc::new(Int64Array::from_value(model.version as i64, 1)) as _),
            "origin" => origin(model, field.data_type()),
            name => Ok(metrics
                .column_by_name(name)
                .cloned()
                .unwrap_or_else(|| new_null_array(field.data_type(), 1))),
        });
        Ok(RecordBatch::try_new(Arc::clone(schema), columns.collect::<Result<_>>()?)?)
    }
}

/// The last time that a model of series was trained on.
fn origin(model: &Model, kind: &DataType) -> Result<ArrayRef> {
    let last: ArrayRef =
        match (model.specification().encoder.features.first().map(|time| &time.encoding), kind) {
            (Some(Encoding::Number(scale)), DataType::Float64) => {
                Arc::new(Float64Array::from_value(scale.maximum(), 1))
            }
            (Some(Encoding::Time(scale)), _) => {
                let zone = if let DataType::Timestamp(_, zone) = kind { zone.clone() } else { None };
                let microseconds = Int64Array::from_value((scale.maximum() / 1e3).round() as i64, 1);
                cast(&microseconds, &DataType::Timestamp(TimeUnit::Microsecond, zone))?
            }
            _ => new_null_array(kind, 1),
        };
    Ok(cast(&last, kind)?)
}
