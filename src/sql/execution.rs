//! What one statement has looked at, and starting its plans.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use serde::Serialize;

use super::{Session, Statement};
use crate::dataflow::Runner;
use crate::engine::Scratch;
use crate::files::{Annotation, ColumnHints, ReadOptions, Source, SourceFile, StandardInput, row_bytes};
use crate::model::{Model, ModelStore, State};
use crate::predict::{Prober, ScoringRoom, scoring_config};
use crate::storage::Location;
use crate::{Result, methods};

/// DataFusion sizes its batches in rows, and holds several outside its memory pool.
const BATCH_BYTES: u64 = 4 << 20;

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
    pub(super) scratch: Arc<Scratch>,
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
        let near = beside_model.filter(|folder| session.access.check_adding_to(folder).is_ok());
        let scratch = session.engine.scratch(near.as_ref().unwrap_or(&session.warehouse.location));
        Self {
            session,
            effects,
            scratch: Arc::new(scratch),
            stores: HashMap::new(),
            fresh_views: HashSet::new(),
            spelt_times_as_text: false,
            is_describing: false,
            sources: HashMap::new(),
            tables: HashMap::new(),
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
        let spelt = fields.filter(|field| Annotation::Shape.is_on(field) && !self.spelt_times_as_text);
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
        *state.config_mut() = scoring_config(config.with_extension(Arc::new(self.room())), plan)?;
        Ok(state)
    }

    /// For the flows that are planned in `state`.
    pub(super) fn runner(&self, state: &SessionState) -> Runner {
        Runner::new(self.session.engine.clone(), state.config().clone(), self.scratch.location().clone())
    }

    fn room(&self) -> ScoringRoom {
        ScoringRoom { scratch: Arc::downgrade(&self.scratch), engine: self.session.engine.clone() }
    }

    pub(super) async fn start(&self, plan: &LogicalPlan) -> Result<SendableRecordBatchStream> {
        let plan = self.with_validations_run(plan).await?;
        self.start_in(&self.state_for(&plan).await?, &plan).await
    }

    pub(super) async fn start_in(
        &self,
        state: &SessionState,
        plan: &LogicalPlan,
    ) -> Result<SendableRecordBatchStream> {
        self.session.start(state.create_physical_plan(plan).await?, state, !self.sources.is_empty()).await
    }
}

impl Session {
    /// For a model of a table.
    pub(crate) fn prober(&self, model: &Model) -> Result<Prober> {
        let (method, mut effects) = (methods::find(&model.specification().method.name)?, Effects::default());
        let execution = Execution::near(self, Some(&model.name), &mut effects);
        execution.room().prober(self.context.copied_config(), model, method)
    }
}
