//! `COPY … TO`.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;

use super::Reply;
use super::execution::Execution;
use super::syntax::Sql;
use crate::dataflow::{Flow, write_in_parts};
use crate::engine::Restartable;
use crate::files::{ColumnHints, Output, WriteOptions};
use crate::predict::is_spread;
use crate::{Error, Result};

impl Execution<'_> {
    pub(super) async fn copy(
        &mut self,
        query: Sql,
        output: &Output,
        overrides: &[(String, String)],
    ) -> Result<Reply> {
        self.session.access.check_write(output.location())?;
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
        let plan = self.with_validations_run(&plan).await?;
        let (engine, this) = (&self.session.engine, &*self);
        let write = || async {
            let mut state = this.state_for(&plan).await?;
            state.config_mut().set_extension(Arc::new(Restartable));
            output.write(this.start_in(&state, &plan).await?, &options, engine.runtime()).await
        };
        let rows = match self.copy_in_parts(&plan, output, &options).await? {
            Some(rows) => rows,
            None => engine.until_not_lost(write).await?,
        };
        log::info!("wrote {} to {}", crate::files::counted(rows, "row"), output.location());
        self.effects.paths_written.push(output.location().to_string());
        Ok(Reply::Done(Some(rows)))
    }

    /// Has the executors write a folder's scores into a folder. Nothing if this process must write the rows.
    async fn copy_in_parts(
        &self,
        plan: &LogicalPlan,
        output: &Output,
        options: &WriteOptions,
    ) -> Result<Option<u64>> {
        let engine = &self.session.engine;
        if !(engine.is_cluster() && output.is_folder) {
            return Ok(None);
        }
        let state = self.state_for(plan).await?;
        let rows = state.create_physical_plan(plan).await?;
        if !is_spread(&rows)? {
            return Ok(None);
        }
        let runner = self.runner(&state);
        write_in_parts(&runner, Flow::new(rows, state.config().target_partitions()), output, options).await
    }
}
