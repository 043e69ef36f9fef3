//! The statements that make and manage models.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray,
};
use datafusion::arrow::datatypes::{DataType, Field, Float64Type, Schema, SchemaRef};
use datafusion::catalog::MemTable;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan, Volatility};
use datafusion::sql::sqlparser::ast;

use super::Reply;
use super::execution::Execution;
use super::statement::{Gate, IfExists};
use super::syntax::Sql;
use super::training::{Roles, hints_of};
use super::{Effects, Session};
use crate::dataflow::Flow;
use crate::error::Condition;
use crate::files::{ColumnHints, counted};
use crate::model::{Choice, Draft, Model, ModelStore, OwnUnits, Selector, Specification, State};
use crate::train::{Job, TrainOptions, fingerprint, read_hyperparameters};
use crate::{Error, Result, methods};

impl Execution<'_> {
    /// A model's store and state, which may be empty.
    async fn look_up(&mut self, name: &str) -> Result<(ModelStore, State)> {
        if let Some(known) = self.stores.get(name) {
            return Ok(known.clone());
        }
        let store = self.session.warehouse.store(name)?;
        self.session.access.check_read(&store.location)?;
        let (store, state) = self.session.warehouse.find(store).await?;
        store.own_folders().iter().try_for_each(|folder| self.session.access.check_folder(folder))?;
        self.stores.insert(name.to_string(), (store.clone(), state.clone()));
        Ok((store, state))
    }

    pub(super) async fn existing(&mut self, name: &str) -> Result<(ModelStore, State)> {
        let (store, state) = self.look_up(name).await?;
        if state.versions.is_empty() {
            Err(self.session.warehouse.not_found(&store).await)
        } else {
            Ok((store, state))
        }
    }

    /// For a statement that changes the whole model, and so takes no version.
    async fn writable(&mut self, name: &str) -> Result<(ModelStore, State)> {
        if let (bare, Some(_)) = Selector::split(name) {
            return Err(Error::input(format!(
                "`{name}` names one version, but this takes a whole model, such as `{bare}`"
            )));
        }
        self.session.access.check_write(&self.session.warehouse.store(name)?.location)?;
        self.look_up(name).await
    }

    pub(super) async fn model(&mut self, reference: &str) -> Result<Model> {
        self.version(reference, Selector::Current).await.map(|(_, model)| model)
    }

    async fn version(&mut self, reference: &str, unless_named: Selector) -> Result<(ModelStore, Model)> {
        let (name, selector) = Selector::split(reference);
        let (store, state) = self.existing(name).await?;
        // Another run's newer version is not what a pipeline means by its latest.
        let selector =
            match (selector.unwrap_or(unless_named), self.session.settings().trained.get(&store.location)) {
                (Selector::Latest, Some(&own)) => Selector::Number(own),
                (selector, _) => selector,
            };
        let model = store.open(&state, selector).await?;
        self.session.access.check_read(&model.folder)?;
        if !self.effects.versions_read.contains(&model.reference()) {
            self.effects.versions_read.push(model.reference());
        }
        Ok((store, model))
    }

    pub(super) async fn create_model(
        &mut self,
        name: &str,
        if_exists: IfExists,
        options: &TrainOptions,
        query: Sql,
    ) -> Result<Reply> {
        let (session, (store, state)) = (self.session, self.writable(name).await?);
        let must_be_first = matches!(if_exists, IfExists::Fail | IfExists::Skip);
        if must_be_first && !state.versions.is_empty() {
            return self.leave_existing(&store, if_exists);
        }
        let mut start = self.given_hyperparameters(options).await?;
        let (roles, plan) =
            Roles::assign(self.plan(query.clone(), &training_hints(&query, options)).await?, options)?;
        let (inputs, reading) = (self.input_files(), session.settings().reading.clone());
        let recipe =
            (query.to_string(), plan.display_indent().to_string(), &options.given, &start, &inputs, reading);
        let fingerprint = is_repeatable(&plan)?.then(|| fingerprint(&recipe)).transpose()?;
        let unchanged = state.versions.iter().rfind(|entry| {
            session.skips_unchanged && fingerprint.is_some() && entry.fingerprint == fingerprint
        });
        if let Some(version) = unchanged.map(|entry| entry.version) {
            log::info!(
                "skipped training: the query, options and files of {}@{version} are unchanged; --force trains again",
                store.name
            );
            self.effects.skipped = true;
            session.settings().trained.insert(store.location.clone(), version);
            if options.promote && state.current() != Some(version) {
                self.make_current(&store, version, |_| true).await?;
            }
            return Ok(Reply::Done(None));
        }
        let (mut kept, mut earlier_task) = (None, None);
        if options.warm_start && state.current().is_some() {
            let model = self.model(name).await?;
            let Specification { encoder, kernel, series, .. } = model.specification();
            // A table's choices do not suit series, or the reverse.
            if series.is_some() == roles.keys.is_some() {
                start = series.is_none().then(|| kernel.in_own_units(encoder));
                earlier_task = Some(encoder.observation.task());
                let transform = encoder.target.transform.power();
                kept = Some(model.manifest.choice.unwrap_or(Choice { transform, ..Choice::default() }));
            }
        }

        let plan = self.with_validations_run(&plan).await?;
        let planning = self.state_for(&plan).await?;
        let table = || async {
            Ok(Flow::new(planning.create_physical_plan(&plan).await?, planning.config().target_partitions()))
        };
        let runner = self.runner(&planning);
        let job = Job {
            runner: &runner,
            store: &store,
            options,
            method: methods::find(options.method)?,
            start,
            kept,
            earlier_task,
            inputs,
            fingerprint,
            must_be_first,
        };
        let Some((version, manifest)) = roles.train(job, table).await? else {
            return self.leave_existing(&store, if_exists);
        };
        let reference = format!("{}@{version}", store.name);
        let rows = manifest.rows;
        log::info!("trained {reference} on {}: {}", counted(rows, "row"), manifest.in_words());
        session.settings().trained.insert(store.location, version);
        self.effects.versions_promoted.extend(options.promote.then(|| reference.clone()));
        self.effects.versions_written.push(reference);
        Ok(Reply::Done(Some(rows)))
    }

    /// Those in the file that the options name, if they name one.
    pub(super) async fn given_hyperparameters(&self, options: &TrainOptions) -> Result<Option<OwnUnits>> {
        let Some(file) = &options.hyperparameters else { return Ok(None) };
        self.session.access.check_read(file)?;
        read_hyperparameters(self.session.engine.runtime(), file, options).await.map(Some)
    }

    /// Ends a `CREATE MODEL` that may not add a version.
    fn leave_existing(&mut self, store: &ModelStore, if_exists: IfExists) -> Result<Reply> {
        if if_exists == IfExists::Fail {
            return Err(store.exists_already());
        }
        log::info!("the model `{}` exists already, so it is left as it is", store.name);
        self.effects.skipped = true;
        Ok(Reply::Done(None))
    }

    async fn make_current(
        &mut self,
        store: &ModelStore,
        version: u64,
        allowed: impl Fn(Option<u64>) -> bool,
    ) -> Result<bool> {
        let promoted = store.promote(version, allowed).await?;
        if promoted {
            log::info!("{}@{version} is now current", store.name);
            self.effects.versions_promoted.push(format!("{}@{version}", store.name));
        }
        Ok(promoted)
    }

    pub(super) async fn promote(&mut self, reference: &str, gate: Option<Gate>) -> Result<RecordBatch> {
        let (store, Model { version, .. }) = self.version(reference, Selector::Latest).await?;
        self.session.access.check_write(&store.location)?;
        let ours = self.metric(gate.as_ref(), &store, Some(version)).await?;
        // If another run promotes meanwhile, the comparison is made again with its version.
        let (current, theirs, promoted) = loop {
            self.stores.clear();
            let current = self.existing(&store.name).await?.1.current();
            let theirs = if current == Some(version) {
                ours
            } else {
                self.metric(gate.as_ref(), &store, current).await?
            };
            if let (Some(gate), Some(ours), Some(theirs)) = (&gate, ours, theirs)
                && current != Some(version)
                && gate.is_worse(ours, theirs)
            {
                log::warn!(
                    "{}@{version} is not promoted: its {} is {ours:.6}, and the current version's is {theirs:.6}",
                    store.name,
                    gate.metric
                );
                break (current, Some(theirs), false);
            }
            if self.make_current(&store, version, |now| now == current).await? {
                break (current, theirs, true);
            }
        };
        let values: Vec<ArrayRef> = vec![
            Arc::new(StringArray::from(vec![store.name])),
            Arc::new(Int64Array::from(vec![version as i64])),
            Arc::new(BooleanArray::from(vec![promoted])),
            Arc::new(Int64Array::from(vec![current.map(|version| version as i64)])),
            Arc::new(StringArray::from(vec![gate.map(|gate| gate.metric)])),
            Arc::new(Float64Array::from(vec![ours])),
            Arc::new(Float64Array::from(vec![theirs])),
        ];
        Ok(RecordBatch::try_new(promotion_columns(), values)?)
    }

    async fn metric(
        &mut self,
        gate: Option<&Gate>,
        store: &ModelStore,
        version: Option<u64>,
    ) -> Result<Option<f64>> {
        let (Some(gate), Some(version)) = (gate, version) else { return Ok(None) };
        let result = self.collect(gate.query(&format!("{}@{version}", store.name))?).await?;
        let metric = result.column(0).as_primitive::<Float64Type>().iter().next().flatten();
        metric.map(Some).ok_or_else(|| {
            Error::input(format!(
                "the table to compare the versions on has no row with a target, or gives no {}",
                gate.metric
            ))
        })
    }

    pub(super) async fn roll_back(&mut self, name: &str) -> Result<Reply> {
        self.writable(name).await?;
        let (store, _) = self.existing(name).await?;
        let reference = format!("{}@{}", store.name, store.roll_back().await?);
        log::info!("{reference} is current again");
        self.effects.versions_promoted.push(reference);
        Ok(Reply::Done(None))
    }

    pub(super) async fn prune(&mut self, name: &str, keep: usize) -> Result<Reply> {
        let (store, state) = self.writable(name).await?;
        // A first run that was killed leaves files but no version.
        if state.versions.is_empty() && !store.has_files().await? {
            return Err(self.session.warehouse.not_found(&store).await);
        }
        let removed = store.prune(keep).await?;
        let beside =
            store.location.parent().filter(|folder| self.session.access.check_adding_to(folder).is_ok());
        let folders = self
            .session
            .engine
            .prune_scratch(beside.as_ref().unwrap_or(&self.session.warehouse.location))
            .await?;
        log::info!(
            "removed {} of `{}`, and {}",
            counted(removed.len() as u64, "version"),
            store.name,
            counted(folders as u64, "scratch folder")
        );
        self.effects
            .versions_removed
            .extend(removed.iter().map(|version| format!("{}@{version}", store.name)));
        Ok(Reply::Done(None))
    }

    pub(super) async fn drop_model(&mut self, name: &str, if_exists: bool) -> Result<Reply> {
        let (store, state) = self.writable(name).await?;
        if !state.versions.is_empty() {
            store.remove().await?;
            self.session.settings().trained.remove(&store.location);
            self.effects
                .versions_removed
                .extend(state.versions.iter().map(|entry| format!("{}@{}", store.name, entry.version)));
        } else if !if_exists {
            return Err(self.session.warehouse.not_found(&store).await);
        }
        Ok(Reply::Done(None))
    }
}

pub(super) fn promotion_columns() -> SchemaRef {
    let columns = [
        ("model", DataType::Utf8),
        ("version", DataType::Int64),
        ("promoted", DataType::Boolean),
        ("previous_version", DataType::Int64),
        ("metric", DataType::Utf8),
        ("value", DataType::Float64),
        ("previous_value", DataType::Float64),
    ];
    Arc::new(Schema::new(columns.map(|(name, kind)| Field::new(name, kind, true)).to_vec()))
}

/// Where the query is `SELECT *`, the options say which of a file's columns matter.
fn training_hints(query: &Sql, options: &TrainOptions) -> ColumnHints {
    let Sql::Statement(statement) = query else { return ColumnHints::default() };
    let ast::Statement::Query(query) = statement.as_ref() else { return ColumnHints::default() };
    let is_whole_table = |select: &&ast::Select| {
        matches!(select.projection[..], [ast::SelectItem::Wildcard(_)])
            && matches!(&select.from[..], [from] if from.joins.is_empty() && matches!(from.relation, ast::TableFactor::Table { sample: None, .. }))
    };
    if query.with.is_some() || query.body.as_select().filter(is_whole_table).is_none() {
        return ColumnHints::default();
    }
    hints_of(options)
}

/// Whether the same files must give the same rows: no clock, no chance, and no table in memory.
fn is_repeatable(plan: &LogicalPlan) -> Result<bool> {
    let varies = |expression: &Expr| {
        Ok(
            matches!(expression, Expr::ScalarFunction(call) if call.func.signature().volatility != Volatility::Immutable),
        )
    };
    let walk = plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && source_as_provider(&scan.source)?.is::<MemTable>()
        {
            return Ok(TreeNodeRecursion::Stop);
        }
        node.apply_expressions(|expression| {
            Ok(if expression.exists(varies)? { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
        })
    })?;
    Ok(walk != TreeNodeRecursion::Stop)
}

impl Session {
    /// Adds a version of one model to another as its current one, and returns its number there.
    pub(crate) async fn copy_model(&self, from: &str, to: &str, replace: bool) -> Result<u64> {
        let mut effects = Effects::default();
        let mut execution = Execution::near(self, None, &mut effects);
        let (model, (store, _)) = (execution.model(from).await?, execution.writable(to).await?);
        Draft::begin(&store).await?.publish_copy(&model, !replace).await?.ok_or_else(|| {
            Error::input(format!("the model `{to}` exists already; give replace=True to add a version"))
                .with_condition(Condition::ModelExists)
        })
    }
}
