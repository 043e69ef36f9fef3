//! Rows that a client hands over, as a table for a while.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::{ResolvedTableReference, TableReference};
use datafusion::physical_plan::memory::MemoryStream;
use datafusion::sql::sqlparser::tokenizer::Token;

use crate::Result;
use crate::engine::Scratch;
use crate::files::{Output, WriteOptions};
use crate::sql::syntax::Sql;
use crate::sql::{Script, Session};

/// Operators charge each slice of a batch for the whole of it, and so would run out of memory on a larger one.
const MOST_BYTES_IN_PLACE: usize = 4 << 20;

/// When this is dropped the table goes, and whatever had its name comes back.
pub(crate) struct Loan<'a> {
    session: &'a Session,
    name: ResolvedTableReference,
    hidden_table: Option<Arc<dyn TableProvider>>,
    hidden_view: Option<Sql>,
    was_temporary: bool,
    scratch: Option<Scratch>,
}

impl Session {
    fn clear_name(&self, name: &str) -> Result<Loan<'_>> {
        let name = self.resolve(TableReference::bare(name));
        let hidden_table = self.context.deregister_table(name.clone())?;
        let mut settings = self.settings();
        let hidden_view = settings.views.remove(&name.to_string());
        let was_temporary = !settings.owners.temporary.insert(name.to_string());
        Ok(Loan { session: self, name, hidden_table, hidden_view, was_temporary, scratch: None })
    }

    pub(crate) fn lend(&self, name: &str, columns: SchemaRef, rows: Vec<RecordBatch>) -> Result<Loan<'_>> {
        let loan = self.clear_name(name)?;
        self.context.register_table(loan.name.clone(), Arc::new(MemTable::try_new(columns, vec![rows])?))?;
        Ok(loan)
    }

    /// As [`Self::lend`], but by a scratch file if the rows are many, or are for a cluster, whose plans hold few.
    pub(crate) async fn lend_to_engine(
        &self,
        name: &str,
        columns: SchemaRef,
        rows: Vec<RecordBatch>,
    ) -> Result<Loan<'_>> {
        let bytes: usize = rows.iter().map(RecordBatch::get_array_memory_size).sum();
        if !self.engine.is_cluster() && bytes <= MOST_BYTES_IN_PLACE {
            return self.lend(name, columns, rows);
        }
        let mut loan = self.clear_name(name)?;
        let scratch = loan.scratch.insert(self.engine.scratch(&self.warehouse.location));
        let file = scratch.location().join("rows.parquet").to_string();
        let rows = Box::pin(MemoryStream::try_new(rows, columns, None)?);
        Output::new(&file, None, Vec::new())?
            .write(rows, &WriteOptions::default(), self.engine.runtime())
            .await?;
        let definition = Script::new("CREATE VIEW $name AS SELECT * FROM $file")?.bind(|place| {
            Some(vec![match place {
                "name" => Token::make_word(name, Some('"')),
                _ => Token::SingleQuotedString(file.clone()),
            }])
        });
        self.execute(definition.statements()?.swap_remove(0)).await?;
        Ok(loan)
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let (context, name) = (&self.session.context, self.name.to_string());
        context.deregister_table(self.name.clone()).ok();
        if let Some(table) = self.hidden_table.take() {
            context.register_table(self.name.clone(), table).ok();
        }
        let mut settings = self.session.settings();
        settings.views.remove(&name);
        settings.views.extend(self.hidden_view.take().map(|view| (name.clone(), view)));
        if !self.was_temporary {
            settings.owners.temporary.remove(&name);
        }
    }
}
