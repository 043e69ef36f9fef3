//! Runs each kind of statement.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::TreeNode;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::Statement::{Deallocate, Prepare};
use datafusion::logical_expr::{DdlStatement, DmlStatement, DropView, LogicalPlan, WriteOp};
use datafusion::physical_plan::EmptyRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast;
use futures::{FutureExt, TryStreamExt};

use super::execution::{Effects, Execution};
use super::statement::Kind;
use super::syntax::Sql;
use super::{Reply, Script, Session, Statement};
use crate::dataflow::scan_batches;
use crate::files::{ColumnHints, name_damaged_input};
use crate::{Error, ErrorKind, Result};

impl Session {
    /// Runs the statements in `sql`, and returns the last one's rows.
    pub async fn sql(&self, sql: &str) -> Result<Vec<RecordBatch>> {
        Ok(self.stream(sql, &[]).await?.try_collect().await?)
    }

    /// As [`Self::sql`], but the last statement's rows are computed as they are read. Each `$name` in
    /// `sql` takes the value of that parameter, which stays text whatever it holds.
    pub async fn stream(&self, sql: &str, parameters: &[(&str, &str)]) -> Result<SendableRecordBatchStream> {
        let mut script = Script::new(sql)?;
        if !parameters.is_empty() {
            script = script.with_parameters(
                &parameters.iter().map(|&(name, value)| (name.into(), value.into())).collect(),
            )?;
        }
        self.run_script(script).await
    }

    pub(crate) async fn run_script(&self, script: Script) -> Result<SendableRecordBatchStream> {
        let mut reply = Reply::Done(None);
        for statement in script.statements()? {
            if let Reply::Rows(mut earlier) = reply {
                while earlier.try_next().await?.is_some() {}
            }
            reply = self.execute(statement).await?;
        }
        Ok(match reply {
            Reply::Rows(rows) => rows,
            Reply::Done(_) => Box::pin(EmptyRecordBatchStream::new(Arc::new(Schema::empty()))),
        })
    }

    pub(crate) async fn execute(&self, statement: Statement) -> Result<Reply> {
        self.execute_recording(statement, &mut Effects::default()).await
    }

    pub(crate) async fn execute_recording(
        &self,
        statement: Statement,
        effects: &mut Effects,
    ) -> Result<Reply> {
        if self.keeps_changes_of(&statement) {
            return self.execute_and_keep(&statement, effects).boxed().await;
        }
        self.take_kept_tables().await?;
        Execution::new(self, &statement, effects)?.run(statement.kind).boxed().await
    }
}

impl Execution<'_> {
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
            Kind::Other(sql) => self.standard(sql).await,
        }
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

    pub(super) async fn through_datafusion(&mut self, mut sql: Sql, is_temporary: bool) -> Result<Reply> {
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
            let created = self.session.check_change(&plan, is_temporary)?;
            plan = self.define(plan, sql).await?;
            self.session.note_temporary(created.filter(|_| is_temporary));
            if plan.schema().fields().is_empty() {
                return Ok(Reply::Done(None));
            }
        }
        // Only now is it known what `EXECUTE` does.
        self.session.check_change(&plan, false)?;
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
        let prepared = match &plan {
            LogicalPlan::Statement(Prepare(statement)) => Some((statement.name.clone(), true)),
            LogicalPlan::Statement(Deallocate(statement)) => Some((statement.name.clone(), false)),
            _ => None,
        };
        let rest = session.context.execute_logical_plan(plan).await?.into_unoptimized_plan();
        match prepared {
            Some((name, true)) => session.settings().prepared.insert(name, Arc::clone(&self.scratch)),
            Some((name, false)) => session.settings().prepared.remove(&name),
            None => None,
        };
        let views = &mut session.settings().views;
        views.retain(|name, _| Some(name) != dropped.as_ref());
        views.extend(defined.map(|name| (name, sql)));
        Ok(rest)
    }
}
