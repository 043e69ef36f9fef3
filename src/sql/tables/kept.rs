//! Keeps a session's tables in step with the shelf: it takes them before a statement, and stores what one changed.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{CatalogProvider, MemTable, MemorySchemaProvider, TableProvider};
use datafusion::common::{DFSchema, ResolvedTableReference, TableReference};
use datafusion::logical_expr::TableType;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{self, SetExpr};
use datafusion::sql::sqlparser::tokenizer::Span;
use datafusion::sql::unparser::expr_to_sql;
use futures::FutureExt;

use super::shelf::{Contents, Listing, Shelf, Table, View};
use super::{Outline, inner, unsupported};
use crate::sql::dependencies::Dependencies;
use crate::sql::execution::Execution;
use crate::sql::statement::Kind;
use crate::sql::syntax::Sql;
use crate::sql::{Effects, Reply, Session, Statement, add_table, parse_script};
use crate::storage::Location;
use crate::{Error, Result};

const MOST_ATTEMPTS: usize = 100;
/// Parts are merged up to about this size.
const PART_BYTES: usize = 32 << 20;

impl Session {
    pub(crate) fn kept_tables_folder(&self) -> Location {
        self.warehouse.location.join("_tables")
    }

    /// Makes the present tables those that every fork begins with. With `keeps`, forks share any later ones.
    pub(crate) async fn share_tables(&self, keeps: bool) -> Result<()> {
        let initial: HashSet<String> = self.full_table_names().iter().map(ToString::to_string).collect();
        let mut shelf = None;
        if keeps {
            let opened = Shelf::open(self.kept_tables_folder(), Arc::clone(self.engine.runtime())).await?;
            for (name, table) in &opened.newest().await?.listing.tables {
                if initial.contains(name) {
                    log::warn!(
                        "the kept table `{}` is hidden by the --init script's; rename one",
                        table.name[2]
                    );
                }
            }
            shelf = Some(Arc::new(opened));
        }
        self.settings().owners = super::Owners { initial, shelf, ..Default::default() };
        Ok(())
    }

    pub(crate) fn keeps_tables(&self) -> bool {
        self.settings().owners.shelf.is_some()
    }

    /// Whether there is a shelf, and the statement is not plainly one that only reads.
    pub(in crate::sql) fn keeps_changes_of(&self, statement: &Statement) -> bool {
        fn reads(body: &SetExpr) -> bool {
            match body {
                SetExpr::Select(select) => select.into.is_none(),
                SetExpr::Query(query) => reads(&query.body),
                SetExpr::SetOperation { left, right, .. } => reads(left) && reads(right),
                other => matches!(other, SetExpr::Values(_)),
            }
        }
        let Kind::Other(sql) = &statement.kind else { return false };
        self.keeps_tables()
            && match inner(sql) {
                Some(ast::Statement::Query(query)) => !reads(&query.body),
                Some(ast::Statement::Execute { .. }) => true,
                _ => !statement.is_query() && statement.command != "SET",
            }
    }

    /// Runs the statement on the newest tables, and again if another server changed them meanwhile.
    pub(in crate::sql) async fn execute_and_keep(
        &self,
        statement: &Statement,
        effects: &mut Effects,
    ) -> Result<Reply> {
        let shelf =
            self.settings().owners.shelf.clone().ok_or_else(|| Error::failed("no tables are kept"))?;
        let _turn = shelf.turn.lock().await;
        for _ in 0..MOST_ATTEMPTS {
            self.take_kept_tables().await?;
            // From here, a failure or a cancellation makes the next statement take every table afresh.
            let before = self.settings().owners.taken.take().unwrap_or_default();
            let was_temporary = self.settings().owners.temporary.clone();
            let reply = Execution::new(self, statement, effects)?.run(statement.kind.clone()).boxed().await?;
            if self.store_tables(&shelf, &before, &was_temporary).await? {
                return Ok(reply);
            }
        }
        Err(Error::failed("other servers keep changing the tables; try again"))
    }

    fn default_catalog(&self) -> Result<Arc<dyn CatalogProvider>> {
        let name = self.resolve(TableReference::bare("")).catalog;
        self.context.catalog(&name).ok_or_else(|| Error::failed(format!("there is no catalogue `{name}`")))
    }

    pub(crate) async fn take_kept_tables(&self) -> Result<()> {
        let Some(shelf) = self.settings().owners.shelf.clone() else { return Ok(()) };
        let newest = shelf.newest().await?;
        let owners = self.settings().owners.clone();
        if owners.taken.as_ref().is_some_and(|taken| Arc::ptr_eq(taken, &newest)) {
            return Ok(());
        }
        let Listing { schemas, tables } = &newest.listing;
        for name in self.full_table_names() {
            if !owners.is_private(&name.to_string()) && !tables.contains_key(&name.to_string()) {
                self.settings().views.remove(&name.to_string());
                self.context.deregister_table(name)?;
            }
        }
        let (catalog, default_schema) =
            (self.default_catalog()?, self.resolve(TableReference::bare("")).schema);
        for name in catalog
            .schema_names()
            .iter()
            .filter(|name| !schemas.contains(*name) && ***name != *default_schema)
        {
            // This fails, as it should, on one that holds a table. A new shelf lists none of the first ones.
            if !schemas.is_empty() {
                catalog.deregister_schema(name, false).ok();
            }
        }
        for name in schemas.iter().filter(|name| catalog.schema(name).is_none()) {
            catalog.register_schema(name, Arc::new(MemorySchemaProvider::new()))?;
        }
        for (_, table) in tables.iter().filter(|(name, _)| !owners.is_private(name)) {
            self.install(table, table.parts.iter().map(|part| newest.rows[part].clone()).collect()).await?;
        }
        self.settings().owners.taken = Some(newest);
        Ok(())
    }

    async fn install(&self, table: &Table, rows: Vec<RecordBatch>) -> Result<()> {
        let [catalog, schema, own] = table.name.clone().map(Arc::from);
        let (name, columns) = (ResolvedTableReference { catalog, schema, table: own }, rows[0].schema());
        self.settings().views.remove(&name.to_string());
        let present = self.context.deregister_table(name.clone()).ok().flatten();
        let provider: Arc<dyn TableProvider> = if let Some(view) = &table.view {
            let definition = definition(view)?;
            self.settings().views.insert(name.to_string(), definition);
            // A view is planned afresh whenever a statement names it.
            Arc::new(Outline { columns, kind: TableType::View, refusal: "name the view in a FROM clause" })
        } else if let Some(present) = present
            && let Some(memory) = present.downcast_ref::<MemTable>()
            && (present.schema(), defaults(present.as_ref())?)
                == (Arc::clone(&columns), table.defaults.clone())
        {
            // A statement from `PREPARE` holds this very table.
            let mut rows = rows;
            for partition in &memory.batches {
                *partition.write().await = std::mem::take(&mut rows);
            }
            present
        } else {
            let state = self.context.state();
            let mut defaults = HashMap::new();
            for (column, sql) in &table.defaults {
                defaults.insert(column.clone(), state.create_logical_expr(sql, &DFSchema::empty())?);
            }
            Arc::new(MemTable::try_new(columns, vec![rows])?.with_column_defaults(defaults))
        };
        add_table(&self.context, name, provider)
    }

    /// False if the shelf is no longer as it was `before`.
    async fn store_tables(
        &self,
        shelf: &Shelf,
        before: &Contents,
        was_temporary: &HashSet<String>,
    ) -> Result<bool> {
        let owners = self.settings().owners.clone();
        let mut parts = Parts { shelf, rows: before.rows.clone() };
        // A table that one of the session's own has hidden stays as it is.
        let mut tables = before.listing.tables.clone();
        tables.retain(|name, _| owners.is_private(name) || was_temporary.contains(name));
        for (name, table) in self.tables().await? {
            let full_name = name.to_string();
            if owners.is_private(&full_name) {
                continue;
            }
            let (view, earlier) = (self.view_to_keep(&name)?, before.listing.tables.get(&full_name));
            let mut batches = Vec::new();
            match (table.downcast_ref::<MemTable>(), earlier) {
                (Some(memory), _) => {
                    for partition in &memory.batches {
                        batches.extend(partition.read().await.iter().cloned());
                    }
                }
                (None, _) if view.is_none() => {
                    return Err(unsupported("a table of this kind cannot be kept"));
                }
                (None, Some(earlier)) if earlier.view == view => {
                    batches.push(before.rows[&earlier.parts[0]].clone())
                }
                (None, _) => {}
            }
            let name = [name.catalog, name.schema, name.table].map(|part| part.to_string());
            let parts = parts.of(batches, table.schema()).await?;
            tables.insert(full_name, Table { name, parts, defaults: defaults(table.as_ref())?, view });
        }
        let listing =
            Listing { schemas: self.default_catalog()?.schema_names().into_iter().collect(), tables };
        let is_still_new =
            before.listing.schemas.is_empty() && listing.tables.is_empty() && listing.schemas.len() == 1;
        if listing == before.listing || is_still_new || self.access.read_only {
            return Ok(true);
        }
        shelf.replace(before, listing, parts.rows).await
    }

    fn view_to_keep(&self, name: &ResolvedTableReference) -> Result<Option<View>> {
        let Some(sql) = self.settings().views.get(&name.to_string()).cloned() else { return Ok(None) };
        for used in Dependencies::extract(&mut sql.clone())?.tables {
            let full_name = self.full_name(object_name_to_table_reference(used.clone(), true)?);
            if self.settings().owners.temporary.contains(&full_name) {
                return Err(Error::input(format!(
                    "the view `{}` reads the temporary table {used}, which others cannot; use CREATE TEMP VIEW",
                    name.table
                )));
            }
        }
        let view = View { definition: sql.to_string(), is_external_table: !self.is_view(name) };
        if definition(&view).is_ok_and(|again| again == sql) {
            Ok(Some(view))
        } else {
            Err(unsupported(
                "this view's SQL cannot be stored unchanged; write its quotes with chr(39), or use CREATE TEMP VIEW",
            ))
        }
    }
}

fn definition(view: &View) -> Result<Sql> {
    if let Some(Statement { kind: Kind::Other(mut sql), .. }) = parse_script(&view.definition)?.pop()
        && let Sql::Statement(statement) = &mut sql
        && let ast::Statement::CreateView(created) = statement.as_mut()
    {
        if let (SetExpr::Select(select), true) = (created.query.body.as_mut(), view.is_external_table) {
            select.select_token.0.span = Span::empty();
        }
        return Ok(sql);
    }
    Err(Error::failed("a kept view's definition is damaged"))
}

fn defaults(table: &dyn TableProvider) -> Result<BTreeMap<String, String>> {
    let columns = table.schema();
    let given = columns
        .fields()
        .iter()
        .filter_map(|field| Some((field.name(), table.get_column_default(field.name())?)));
    given.map(|(name, value)| Ok((name.clone(), expr_to_sql(value)?.to_string()))).collect()
}

/// The stored parts, and those that a change adds.
struct Parts<'a> {
    shelf: &'a Shelf,
    rows: HashMap<String, RecordBatch>,
}

impl Parts<'_> {
    /// The stored part that holds these very arrays.
    fn find(&self, batch: &RecordBatch, columns: &SchemaRef) -> Option<String> {
        let is_same = |part: &RecordBatch| {
            (part.schema_ref(), part.num_rows()) == (columns, batch.num_rows())
                && part.columns().iter().zip(batch.columns()).all(|(ours, theirs)| Arc::ptr_eq(ours, theirs))
        };
        self.rows.iter().find(|(_, part)| is_same(part)).map(|(name, _)| name.clone())
    }

    /// Stores the batches that are new. Each is merged with smaller ones before it, so that a table that grows by
    /// single rows has few parts, and each row is written only a few times.
    async fn of(&mut self, mut batches: Vec<RecordBatch>, columns: SchemaRef) -> Result<Vec<String>> {
        if batches.is_empty() {
            batches.push(RecordBatch::new_empty(Arc::clone(&columns)));
        }
        let bytes = |batch: &RecordBatch| -> usize {
            batch
                .columns()
                .iter()
                .map(|column| column.to_data().get_slice_memory_size().unwrap_or(PART_BYTES))
                .sum()
        };
        let mut parts: Vec<(Option<String>, RecordBatch)> = Vec::new();
        for mut batch in batches {
            let stored = self.find(&batch, &columns);
            if stored.is_none() {
                batch = concat_batches(&columns, [&batch])?;
                while let Some((_, last)) = parts.pop_if(|(_, last)| {
                    last.num_rows() <= batch.num_rows() && bytes(last) + bytes(&batch) <= PART_BYTES
                }) {
                    batch = concat_batches(&columns, [&last, &batch])?;
                }
            }
            parts.push((stored, batch));
        }
        let mut names = Vec::new();
        for (stored, batch) in parts {
            let name = match stored {
                Some(name) => name,
                None => self.shelf.write_part(&batch).await?,
            };
            self.rows.insert(name.clone(), batch);
            names.push(name);
        }
        Ok(names)
    }
}
