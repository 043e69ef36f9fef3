//! The way in: a session runs SQL, for the command line, the server and Rust programs alike.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::catalog::{MemTable, MemoryCatalogProvider, MemorySchemaProvider, TableProvider};
use datafusion::common::{ResolvedTableReference, TableReference};
use datafusion::execution::{SendableRecordBatchStream, SessionState, SessionStateBuilder};
use datafusion::logical_expr::planner::TypePlanner;
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::ast;
use futures::TryStreamExt;
use tokio::runtime::Handle;

use super::Access;
use super::syntax::Sql;
use super::tables::Owners;
use crate::engine::{Engine, EngineOptions, Scratch, unless_files_change};
use crate::extensions::extensions;
use crate::files::{ReadOptions, StandardInput, WriteOptions, parse_switch};
use crate::model::Warehouse;
use crate::notes::Notes;
use crate::predict::{prediction_columns, with_scoring};
use crate::storage::Location;
use crate::{Error, Result};

/// Where a [`Session`] runs its work and keeps its models. By default it is embedded, on every core,
/// with models under `./models`.
#[derive(Clone, Debug, Default)]
pub struct SessionOptions {
    pub(crate) engine: EngineOptions,
    pub(crate) warehouse: Option<String>,
    pub(crate) reading: ReadOptions,
    pub(crate) writing: WriteOptions,
    pub(crate) strict: bool,
}

impl SessionOptions {
    /// The folder or URL of the models that are known by a bare name.
    pub fn with_warehouse(mut self, location: impl Into<String>) -> Self {
        self.warehouse = Some(location.into());
        self
    }

    /// Runs the work on the Ballista cluster at `df://HOST:PORT`.
    pub fn with_scheduler(mut self, url: impl Into<String>) -> Self {
        self.engine.scheduler = Some(url.into());
        self
    }

    /// The number of worker threads.
    pub fn with_threads(mut self, threads: usize) -> Self {
        self.engine.threads = Some(threads);
        self
    }

    /// The memory, in bytes, past which sorts and aggregates spill to disk.
    pub fn with_memory_limit(mut self, bytes: usize) -> Self {
        self.engine.memory_limit = Some(bytes);
        self
    }
}

/// What a session's statements change.
#[derive(Clone, Default)]
pub(crate) struct Settings {
    pub(crate) reading: ReadOptions,
    pub(crate) writing: WriteOptions,
    /// Whether scoring a table that differs from training is an error.
    pub(super) strict: bool,
    /// Each view's `CREATE VIEW`, by its full name.
    pub(super) views: HashMap<String, Sql>,
    /// The version that this session last trained of each model.
    pub(super) trained: HashMap<Location, u64>,
    /// For each statement from `PREPARE`, the files that its text files were converted to.
    pub(super) prepared: HashMap<String, Arc<Scratch>>,
    pub(super) owners: Owners,
}

impl Settings {
    pub(super) fn set(&mut self, name: &str, value: &str) -> Result<()> {
        if name == "strict" {
            self.strict = parse_switch(value)
                .map_err(|reason| Error::input(format!("invalid value `{value}` for strict: {reason}")))?;
            Ok(())
        } else if WriteOptions::NAMES.contains(&name) {
            self.writing.set(name, value)
        } else {
            self.reading.set(name, value)
        }
    }
}

/// Runs dgp's SQL, one statement at a time, and keeps the tables and views that it defines.
pub struct Session {
    pub(crate) engine: Engine,
    pub(crate) warehouse: Warehouse,
    pub(crate) context: SessionContext,
    pub(crate) access: Access,
    /// Whether training is skipped when a version with the same query, options and files exists.
    pub(crate) skips_unchanged: bool,
    /// What the path `-` stands for, on the command line.
    pub(crate) standard_input: Option<StandardInput>,
    /// Threads for queries, so that they need not wait for the engine's while those train.
    query_threads: Option<Handle>,
    settings: Mutex<Settings>,
}

impl Session {
    /// Starts the engine's threads. A cluster is not contacted until there is work for it.
    pub async fn open(options: SessionOptions) -> Result<Self> {
        let location = Location::parse(options.warehouse.as_deref().unwrap_or("models"))?;
        let engine = Engine::start(options.engine, extensions()).await?;
        Ok(Self {
            warehouse: Warehouse { location, runtime: Arc::clone(engine.runtime()) },
            context: SessionContext::new_with_state(with_scoring(engine.state())),
            engine,
            access: Access::default(),
            skips_unchanged: false,
            standard_input: None,
            query_threads: None,
            settings: Mutex::new(Settings {
                reading: options.reading,
                writing: options.writing,
                strict: options.strict,
                ..Default::default()
            }),
        })
    }

    /// Makes rows in memory a table that SQL can name.
    pub fn register_table(&self, name: &str, batches: Vec<RecordBatch>) -> Result<()> {
        let schema = batches
            .first()
            .ok_or_else(|| Error::input(format!("the table `{name}` needs at least one batch")))?
            .schema();
        self.context.register_table(
            TableReference::bare(name),
            Arc::new(MemTable::try_new(schema, vec![batches])?),
        )?;
        Ok(())
    }

    /// Waits briefly for scratch files to be removed. Call it before the process exits.
    pub async fn close(self) {
        self.engine.shutdown().await;
    }

    /// A session on the same engine that starts with these tables, views and settings, and then goes its
    /// own way.
    pub(crate) async fn fork(&self, query_threads: Handle) -> Result<Self> {
        let mut state = with_scoring(self.engine.state());
        *state.config_mut().options_mut() = self.context.copied_config().options().as_ref().clone();
        let context = SessionContext::new_with_state(state);
        for (name, table) in self.tables().await? {
            add_table(&context, name, private_copy(table).await?)?;
        }
        let session = Self {
            engine: self.engine.clone(),
            warehouse: self.warehouse.clone(),
            context,
            access: self.access.clone(),
            skips_unchanged: false,
            standard_input: None,
            query_threads: Some(query_threads),
            settings: Mutex::new(Settings { trained: HashMap::new(), ..self.settings().clone() }),
        };
        session.read_types_as_postgresql();
        Ok(session)
    }

    /// To DataFusion every `FLOAT` has single precision, which would round what PostgreSQL's clients send.
    pub(crate) fn read_types_as_postgresql(&self) {
        let builder = SessionStateBuilder::new_from_existing(self.context.state());
        *self.context.state_ref().write() = builder.with_type_planner(Arc::new(DoubleFloats)).build();
    }

    /// Every table and view.
    pub(crate) async fn tables(&self) -> Result<Vec<(ResolvedTableReference, Arc<dyn TableProvider>)>> {
        let mut tables = Vec::new();
        for name in self.full_table_names() {
            tables.push((name.clone(), self.context.table_provider(name).await?));
        }
        Ok(tables)
    }

    pub(super) fn full_table_names(&self) -> Vec<ResolvedTableReference> {
        let mut names = Vec::new();
        for catalog_name in self.context.catalog_names() {
            let Some(catalog) = self.context.catalog(&catalog_name) else { continue };
            for schema_name in catalog.schema_names() {
                let tables = catalog.schema(&schema_name).into_iter().flat_map(|schema| schema.table_names());
                names.extend(
                    tables.map(|name| TableReference::bare(name).resolve(&catalog_name, &schema_name)),
                );
            }
        }
        names
    }

    /// Starts a query. With threads of its own, a session sends a cluster only those that read files.
    pub(super) async fn start(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        state: &SessionState,
        reads_files: bool,
    ) -> Result<SendableRecordBatchStream> {
        let Some(threads) =
            self.query_threads.as_ref().filter(|_| !(reads_files && self.engine.is_cluster()))
        else {
            return self.engine.execute(plan, state.config()).await;
        };
        let mut output = RecordBatchReceiverStream::builder(plan.schema(), 2);
        let (sender, context) = (output.tx(), state.task_ctx());
        let forward = async move {
            let (runtime, rows) = (context.runtime_env(), execute_stream(Arc::clone(&plan), context));
            let mut rows = unless_files_change(&plan, runtime, rows);
            while let Some(batch) = rows.try_next().await?
                && sender.send(Ok(batch)).await.is_ok()
            {}
            Ok(())
        };
        output.spawn_on(Notes::current().gather(forward), threads);
        Ok(output.build())
    }

    pub(crate) fn settings(&self) -> MutexGuard<'_, Settings> {
        self.settings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn full_name(&self, name: TableReference) -> String {
        self.resolve(name).to_string()
    }

    pub(super) fn resolve(&self, name: TableReference) -> ResolvedTableReference {
        let config = self.context.copied_config();
        name.resolve(&config.options().catalog.default_catalog, &config.options().catalog.default_schema)
    }

    pub(crate) fn table_names(&self) -> Vec<String> {
        let config = self.context.copied_config();
        let catalog = self.context.catalog(&config.options().catalog.default_catalog);
        catalog
            .and_then(|catalog| catalog.schema(&config.options().catalog.default_schema))
            .map_or_else(Vec::new, |schema| schema.table_names())
    }

    /// The names of models, tables and columns, each with what it is.
    pub(crate) async fn names_for_completion(&self) -> BTreeMap<String, &'static str> {
        let mut names: BTreeMap<_, _> =
            super::dependencies::function_names().map(|name| (name.to_string(), "function")).collect();
        for (store, state) in self.warehouse.models().await.unwrap_or_default() {
            if let Ok(model) = store.open(&state, crate::model::Selector::Latest).await {
                let encoder = &model.specification().encoder;
                let outputs = prediction_columns(model.specification(), None, "");
                let inputs = encoder
                    .features
                    .iter()
                    .map(|feature| feature.name.clone())
                    .chain([encoder.target.name.clone()]);
                names.extend(inputs.chain(outputs).map(|name| (name, "column")));
            }
            names.insert(store.name, "model");
        }
        for name in self.table_names() {
            if let Ok(table) = self.context.table_provider(TableReference::bare(name.as_str())).await {
                names.extend(table.schema().fields().iter().map(|field| (field.name().clone(), "column")));
            }
            names.insert(name, "table");
        }
        names
    }
}

#[derive(Debug)]
struct DoubleFloats;

impl TypePlanner for DoubleFloats {
    fn plan_type_field(&self, kind: &ast::DataType) -> datafusion::error::Result<Option<FieldRef>> {
        use ast::ExactNumberInfo::{None, Precision};
        // Single precision has 24 bits.
        let is_double = matches!(kind, ast::DataType::Float(None | Precision(25..)));
        Ok(is_double.then(|| Arc::new(Field::new("", DataType::Float64, true))))
    }
}

/// Registers a table, and its catalogue and schema if they are new.
pub(crate) fn add_table(
    context: &SessionContext,
    name: ResolvedTableReference,
    table: Arc<dyn TableProvider>,
) -> Result<()> {
    let catalog = context.catalog(&name.catalog).unwrap_or_else(|| Arc::new(MemoryCatalogProvider::new()));
    if catalog.schema(&name.schema).is_none() {
        catalog.register_schema(&name.schema, Arc::new(MemorySchemaProvider::new()))?;
    }
    context.register_catalog(name.catalog.as_ref(), catalog);
    context.register_table(name, table)?;
    Ok(())
}

/// A table in memory shares its rows with the copy, but not what is later inserted or deleted.
async fn private_copy(table: Arc<dyn TableProvider>) -> Result<Arc<dyn TableProvider>> {
    let Some(original) = table.downcast_ref::<MemTable>() else { return Ok(table) };
    let (schema, mut partitions) = (table.schema(), Vec::new());
    for partition in &original.batches {
        partitions.push(partition.read().await.clone());
    }
    let names = schema.fields().iter().map(|field| field.name());
    let defaults =
        names.filter_map(|name| Some((name.clone(), table.get_column_default(name)?.clone()))).collect();
    Ok(Arc::new(MemTable::try_new(schema, partitions)?.with_column_defaults(defaults)))
}
