//! Transactions, settings and cursors.
//!
//! Every statement takes effect at once. A transaction only groups them: after a failure the rest are refused.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::datatypes::SchemaRef;
use pgwire::messages::response::TransactionStatus;

use super::command::{Command, Control};
use super::connection::{Connection, Outcome};
use super::extended::{Portal, keep, no_portal};
use super::failure::Answer;
use super::rows::Rows;
use super::settings::READ_ONLY;

impl Connection<'_> {
    pub(super) async fn control(&mut self, control: Control) -> Answer<Outcome> {
        let tag = match control {
            Control::Begin { read_only } => {
                if let Some(read_only) = read_only {
                    self.settings.set(READ_ONLY, Some(read_only.to_string()), &self.session)?;
                }
                self.has_changed &= self.transaction != TransactionStatus::Idle;
                self.transaction = TransactionStatus::Transaction;
                "BEGIN"
            }
            Control::Commit if self.transaction != TransactionStatus::Error => {
                self.transaction = TransactionStatus::Idle;
                self.settings.end_transaction();
                "COMMIT"
            }
            Control::Commit | Control::Rollback => {
                self.settings.end_transaction();
                self.roll_back(TransactionStatus::Idle)?
            }
            Control::RollbackToSavepoint => self.roll_back(TransactionStatus::Transaction)?,
            Control::Ignored(tag) => tag,
            Control::Set { name, value } => {
                self.settings.set(name, value, &self.session)?;
                self.settings.report(name, self.outbox)?;
                "SET"
            }
            Control::ResetAll => self.reset_settings().map(|()| "RESET")?,
            Control::Show(name) => return Ok(Outcome::Rows(Rows::of(self.setting_row(name)?))),
            Control::Discard => {
                self.session = self.shared.template.fork(self.shared.query_threads.clone()).await?;
                self.prepared.clear();
                self.portals.clear();
                self.reset_settings().map(|()| "DISCARD ALL")?
            }
            Control::Deallocate(Some((name, statement))) => match self.prepared.remove(&name) {
                Some(_) => "DEALLOCATE",
                None => self.session.execute(*statement).await.map(|_| "DEALLOCATE")?,
            },
            Control::Deallocate(None) => {
                self.prepared.clear();
                "DEALLOCATE ALL"
            }
            Control::Declare { name, is_held, query } => self.declare(name, is_held, *query).await?,
            Control::Fetch { name, count } => {
                // Out of the map while it runs, so that a cancellation drops it and its work.
                let mut portal = self.portals.remove(&name).ok_or_else(|| no_portal(&name))?;
                let Outcome::Rows(rows) = &mut portal.outcome else { return Err(no_portal(&name)) };
                let fetched = rows.fetch(count).await?;
                self.portals.insert(name, portal);
                return Ok(Outcome::Rows(fetched));
            }
            Control::Close(Some(name)) => {
                self.portals.remove(&name).map(|_| "CLOSE CURSOR").ok_or_else(|| no_portal(&name))?
            }
            Control::Close(None) => {
                self.portals.clear();
                "CLOSE CURSOR ALL"
            }
        };
        Ok(Outcome::Done(tag.into()))
    }

    pub(super) fn control_columns(&self, control: &Control) -> Answer<Option<SchemaRef>> {
        match control {
            Control::Show(name) => Ok(Some(self.setting_row(name)?.schema())),
            Control::Fetch { name, .. } => match self.portals.get(name).map(|portal| &portal.outcome) {
                Some(Outcome::Rows(rows)) => Ok(Some(rows.schema())),
                _ => Err(no_portal(name)),
            },
            _ => Ok(None),
        }
    }

    fn roll_back(&mut self, to: TransactionStatus) -> Answer<&'static str> {
        if self.transaction != TransactionStatus::Idle {
            self.transaction = to;
            if std::mem::take(&mut self.has_changed) {
                self.outbox.warning("nothing was undone: in dgp every statement takes effect at once")?;
            }
        }
        Ok("ROLLBACK")
    }

    async fn declare(&mut self, name: String, is_held: bool, query: Command) -> Answer<&'static str> {
        let cursor = Portal::cursor(self.run(query).await?, is_held);
        keep(&mut self.portals, name, cursor, "42P03").map(|()| "DECLARE CURSOR")
    }

    fn reset_settings(&mut self) -> Answer<()> {
        self.settings.reset(&self.session)?;
        self.settings.report_all(self.outbox)
    }

    fn setting_row(&self, name: &str) -> Answer<RecordBatch> {
        let value: ArrayRef = Arc::new(StringArray::from(vec![self.settings.get(name)]));
        Ok(RecordBatch::try_from_iter([(name, value)])?)
    }
}
