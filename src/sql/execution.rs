//! One statement, from its plan to its reply.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::compute::concat_batches;
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::TreeNode;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::{DdlStatement, DmlStatement, DropView, LogicalPlan, WriteOp};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast;
use futures::TryStreamExt;
use serde::Serialize;

use super::plan::scan_batches;
use super::statement::{Kind, Sql};
use super::{Session, Statement};
use crate::engine::{MAX_ATTEMPTS, Restartable, Scratch};
use crate::files::{
    ColumnHints, Mark, Output, ReadOptions, Source, SourceFile, StandardInput, name_damaged_input, row_bytes,
};
use crate::model::{ModelStore, State};
use crate::predict::{ScoringRoom, scoring_config};
use crate::storage::Location;
use crate::{Error, ErrorKind, Result};

/// DataFusion sizes its batches in rows, and holds several outside its memory pool.
const BATCH_BYTES: u64 = 4 << 20;

/// What a statement gives back.
pub(crate) enum Reply {
    /// Lazy: the work is done as the stream is read, and stops when it is dropped.
    Rows(SendableRecordBatchStream),
    /// The work is done. It wrote or trained on this many rows.
    Done(Option<u64>),
}

impl From<RecordBatch> for Reply {
    fn from(rows: RecordBatch) -> Self {
        Self::Rows(Box::pin(RecordBatchStreamAdapter::new(rows.schema(), futures::stream::iter([Ok(rows)]))))
    }
}

/// What a statement has read and written, whether or not it then failed.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Effects {
    pub(crate) paths_read: Vec<String>,
    pub(crate) paths_written: Vec<String>,
    pub(crate) versions_read: Vec<String>,
    pub(crate) versions_written: Vec<String>,
    pub(crate) versions_promoted: Vec<String>,
    pub(crate) versions_removed: Vec<String>,
    /// Whether training was skipped because its result exists.
    pub(crate) skipped: bool,
}

/// A statement in progress. It looks at each path and each model once, and so sees one state of them.
pub(super) struct Execution<'a> {
    pub(super) session: &'a Session,
    pub(super) effects: &'a mut Effects,
    pub(super) scratch: Scratch,
    pub(super) stores: HashMap<String, (ModelStore, State)>,
    pub(super) fresh_views: HashSet<String>,
    /// Whether the statement uses months and the like as text.
    pub(super) spelt_times_as_text: bool,
    /// Whether it is only planned, with stand-ins for its parameters.
    pub(super) is_describing: bool,
    sources: HashMap<String, Source>,
    tables: HashMap<(String, ReadOptions, ColumnHints), Arc<dyn TableProvider>>,
}

impl<'a> Execution<'a> {
    pub(super) fn new(session: &'a Session, statement: &Statement, effects: &'a mut Effects) -> Result<Self> {
        Ok(Self::near(session, statement.footprint()?.model.as_deref(), effects))
    }

    /// On a cluster the scratch files go beside the statement's model, which the executors must reach anyway.
    pub(super) fn near(session: &'a Session, model: Option<&str>, effects: &'a mut Effects) -> Self {
        let beside_model = model.and_then(|model| session.warehouse.store(model).ok()?.location.parent());
        let near = beside_model.filter(|folder| session.access.check_read(folder).is_ok());
        let scratch = session.engine.scratch(near.as_ref().unwrap_or(&session.warehouse.location));
        Self {
            session,
            effects,
            scratch,
            stores: HashMap::new(),
            fresh_views: HashSet::new(),
            spelt_times_as_text: false,
            is_describing: false,
            sources: HashMap::new(),
            tables: HashMap::new(),
        }
    }

    pub(super) async fn run(mut self, kind: Kind) -> Result<Reply> {
        let outcome = self.dispatch(kind).await;
        let (inputs, runtime) = (self.input_files(), Arc::clone(self.session.engine.runtime()));
        let rows = match outcome {
            Ok(Reply::Rows(rows)) => rows,
            Ok(done) => return Ok(done),
            Err(error) => return Err(name_damaged_input(error, &inputs, &runtime).await),
        };
        // The scratch files must last as long as the stream.
        let (schema, held) = (rows.schema(), Arc::new((inputs, runtime, self.scratch)));
        let rows = rows.or_else(move |error| {
            let held = Arc::clone(&held);
            async move { Err(name_damaged_input(error.into(), &held.0, &held.1).await.into()) }
        });
        Ok(Reply::Rows(Box::pin(RecordBatchStreamAdapter::new(schema, rows))))
    }

    async fn dispatch(&mut self, kind: Kind) -> Result<Reply> {
        match kind {
            Kind::CreateModel { model, if_exists, options, query } => {
                self.create_model(&model, if_exists, &options, query).await
            }
            Kind::DropModel { model, if_exists } => self.drop_model(&model, if_exists).await,
            Kind::ShowModels => self.show_models().await.map(Reply::from),
            Kind::Promote { model, gate } => self.promote(&model, gate).await.map(Reply::from),
            Kind::RollBack { model } => self.roll_back(&model).await,
            Kind::Prune { model, keep } => self.prune(&model, keep).await,
            Kind::Assert { query, message } => self.assert(query, &message).await,
            Kind::Copy { query, output, options } => self.copy(query, &output, &options).await,
            Kind::Set { name, value } => {
                self.session.settings().set(&name, &value).map(|()| Reply::Done(None))
            }
            Kind::Other(sql) => self.other(sql).await,
        }
    }

    /// The files at `path`, as a table.
    pub(super) async fn table(
        &mut self,
        path: &str,
        overrides: &[(String, String)],
        hints: ColumnHints,
    ) -> Result<Arc<dyn TableProvider>> {
        let (session, mut options) = (self.session, self.session.settings().reading.clone());
        overrides.iter().try_for_each(|(name, value)| options.set(name, value))?;
        let key = (path.to_string(), options, hints);
        if let Some(table) = self.tables.get(&key) {
            return Ok(Arc::clone(table));
        }
        if !self.sources.contains_key(path) {
            session.access.check_source(path)?;
            let runtime = session.engine.runtime();
            let location = match session.standard_input.as_ref().filter(|_| StandardInput::is_meant_by(path))
            {
                Some(input) => input.copy_into(self.scratch.location(), runtime).await?,
                None => Location::parse(path)?,
            };
            let source = Source::list(&location, runtime).await?;
            source.files().iter().try_for_each(|file| session.access.check_read(&file.location))?;
            self.effects.paths_read.push(path.to_string());
            self.sources.insert(path.to_string(), source);
        }
        let table = self.sources[path]
            .open(&key.1, &key.2, &session.context.state(), self.scratch.location())
            .await?;
        self.tables.insert(key, Arc::clone(&table));
        Ok(table)
    }

    /// The files' columns of months or the like, unless these are read as text already.
    pub(super) fn spelt_times(&self) -> Vec<String> {
        let fields = self.tables.values().flat_map(|table| table.schema().fields().to_vec());
        let spelt = fields.filter(|field| Mark::Shape.is_on(field) && !self.spelt_times_as_text);
        spelt.map(|field| field.name().clone()).collect()
    }

    pub(super) fn input_files(&self) -> Vec<SourceFile> {
        let mut files: Vec<_> = self.sources.values().flat_map(Source::files).cloned().collect();
        files.sort_by(|a, b| a.location.cmp(&b.location));
        files.dedup();
        files
    }

    /// The session's state, set up to run `plan` on the engine as it is now.
    pub(super) async fn state_for(&self, plan: &LogicalPlan) -> Result<SessionState> {
        let mut state = self.session.context.state();
        let config = state.config().clone().with_target_partitions(self.session.engine.partitions().await?);
        let widest = self.tables.values().map(|table| row_bytes(table.as_ref())).max().unwrap_or(0);
        let batch_rows = (BATCH_BYTES / widest.max(1)).clamp(1, config.batch_size() as u64);
        let config = config.with_batch_size(batch_rows as usize);
        let room = ScoringRoom {
            scratch: self.scratch.location().clone(),
            lanes_a_partition: self.session.engine.lanes_a_partition(),
        };
        *state.config_mut() = scoring_config(config.with_extension(Arc::new(room)), plan)?;
        Ok(state)
    }

    async fn start(&self, plan: &LogicalPlan) -> Result<SendableRecordBatchStream> {
        self.start_in(&self.state_for(plan).await?, plan).await
    }

    async fn start_in(&self, state: &SessionState, plan: &LogicalPlan) -> Result<SendableRecordBatchStream> {
        self.session.start(state.create_physical_plan(plan).await?, state, !self.sources.is_empty()).await
    }

    /// The result of a query that gives few rows.
    pub(super) async fn collect(&mut self, query: Sql) -> Result<RecordBatch> {
        let plan = self.plan(query, &ColumnHints::default()).await?;
        let rows = self.start(&plan).await?;
        Ok(concat_batches(&rows.schema(), &rows.try_collect::<Vec<_>>().await?)?)
    }

    async fn assert(&mut self, query: Sql, message: &str) -> Result<Reply> {
        let result = self.collect(query).await?;
        let verdict = match result.column(0).as_boolean_opt() {
            Some(verdict) => verdict.iter().next().flatten(),
            None if result.column(0).data_type().is_null() => None,
            None => {
                return Err(Error::input(format!(
                    "ASSERT takes a condition, not {}",
                    result.column(0).data_type()
                )));
            }
        };
        match verdict {
            Some(true) => Ok(Reply::Done(None)),
            Some(false) => Err(Error::new(ErrorKind::Assertion, format!("assertion failed: {message}"))),
            None => Err(Error::new(
                ErrorKind::Assertion,
                format!("assertion failed, as its condition is NULL: {message}"),
            )),
        }
    }

    async fn copy(&mut self, query: Sql, output: &Output, overrides: &[(String, String)]) -> Result<Reply> {
        self.session.access.check_write(output.location())?;
        self.session.access.check_folder(output.location())?;
        let mut options = self.session.settings().writing.clone();
        overrides.iter().try_for_each(|(name, value)| options.set(name, value))?;
        let plan = self
            .plan_to_store(query, &ColumnHints::default(), |column| output.writes_as_text(column))
            .await?;
        output.refuse_overwriting(&self.input_files())?;
        if let Some((store, _)) = self.stores.values().find(|(store, _)| store.holds(output.location())) {
            return Err(Error::input(format!(
                "writing {} would overwrite the model `{}`; choose another path",
                output.location(),
                store.name
            )));
        }
        let (session, mut attempts) = (self.session, 1);
        let rows = loop {
            let mut state = self.state_for(&plan).await?;
            state.config_mut().set_extension(Arc::new(Restartable));
            match output.write(self.start_in(&state, &plan).await?, &options, session.engine.runtime()).await
            {
                Err(error) if error.is_lost() && attempts < MAX_ATTEMPTS => {
                    log::warn!("{error}; running the job again");
                    attempts += 1;
                }
                written => break written?,
            }
        };
        log::info!("wrote {} to {}", crate::files::counted(rows, "row"), output.location());
        self.effects.paths_written.push(output.location().to_string());
        Ok(Reply::Done(Some(rows)))
    }

    async fn other(&mut self, mut sql: Sql) -> Result<Reply> {
        // DataFusion has no `IF NOT EXISTS` for views.
        if let Sql::Statement(statement) = &mut sql
            && let ast::Statement::CreateView(view) = statement.as_mut()
            && std::mem::take(&mut view.if_not_exists)
            && self.session.context.table_exist(object_name_to_table_reference(view.name.clone(), true)?)?
        {
            return Ok(Reply::Done(None));
        }
        let stores = matches!(&sql, Sql::Statement(statement) if matches!(**statement, ast::Statement::CreateTable(_)));
        let mut plan = self.plan_to_store(sql.clone(), &ColumnHints::default(), |_| stores).await?;
        self.session.access.check_plan(&plan)?;
        if matches!(plan, LogicalPlan::Ddl(_) | LogicalPlan::Statement(_)) {
            plan = self.define(plan, sql).await?;
            if plan.schema().fields().is_empty() {
                return Ok(Reply::Done(None));
            }
        }
        if self.matches_no_row(&plan)? {
            return Ok(Reply::Done(Some(0)));
        }
        let rows = self.start(&plan).await?;
        if matches!(plan, LogicalPlan::Dml(_)) {
            let counts: Vec<RecordBatch> = rows.try_collect().await?;
            let count = counts.first().and_then(|count| {
                count.column(0).as_primitive_opt::<datafusion::arrow::datatypes::UInt64Type>()
            });
            return Ok(Reply::Done(count.map(|count| count.value(0))));
        }
        Ok(Reply::Rows(rows))
    }

    /// DataFusion drops a condition that is never true, and would then delete or update every row.
    fn matches_no_row(&self, plan: &LogicalPlan) -> Result<bool> {
        let LogicalPlan::Dml(DmlStatement { op: WriteOp::Delete | WriteOp::Update, input, .. }) = plan else {
            return Ok(false);
        };
        let optimised = self.session.context.state().optimize(input)?;
        Ok(optimised.exists(|node| Ok(matches!(node, LogicalPlan::EmptyRelation(_))))?)
    }

    /// Changes the session's catalogue or settings, and returns what is left to run.
    async fn define(&mut self, mut plan: LogicalPlan, sql: Sql) -> Result<LogicalPlan> {
        let session = self.session;
        let (mut defined, mut dropped) = (None, None);
        if let LogicalPlan::Ddl(statement) = &mut plan {
            match statement {
                DdlStatement::CreateView(view) => {
                    let name = session.full_name(view.name.clone());
                    if self.fresh_views.contains(&name) {
                        return Err(Error::input(format!(
                            "the view `{}` cannot be defined by itself",
                            view.name
                        )));
                    }
                    defined = Some(name);
                }
                DdlStatement::DropView(view) => dropped = Some(session.full_name(view.name.clone())),
                // An external table is kept as a view.
                DdlStatement::DropTable(table)
                    if session.settings().views.contains_key(&session.full_name(table.name.clone())) =>
                {
                    dropped = Some(session.full_name(table.name.clone()));
                    let view = DropView {
                        name: table.name.clone(),
                        if_exists: table.if_exists,
                        schema: Arc::clone(&table.schema),
                    };
                    *statement = DdlStatement::DropView(view);
                }
                DdlStatement::CreateMemoryTable(table)
                    if !matches!(*table.input, LogicalPlan::EmptyRelation(_) | LogicalPlan::Values(_)) =>
                {
                    let rows = self.start(&table.input).await?;
                    table.input = Arc::new(scan_batches("rows", rows.schema(), rows.try_collect().await?)?);
                    dropped = table.or_replace.then(|| session.full_name(table.name.clone()));
                }
                _ => {}
            }
        }
        let rest = session.context.execute_logical_plan(plan).await?.into_unoptimized_plan();
        let views = &mut session.settings().views;
        views.retain(|name, _| Some(name) != dropped.as_ref());
        views.extend(defined.map(|name| (name, sql)));
        Ok(rest)
    }
}
