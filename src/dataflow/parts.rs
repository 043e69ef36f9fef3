//! Has the tasks of a flow's last stage write an output folder, so that no row passes through the driver.

use std::sync::Arc;

use datafusion::arrow::array::{NullArray, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::physical_plan::EmptyRecordBatchStream;
use log::Level;
use serde::{Deserialize, Serialize};

use super::{Flow, Port, Runner, Step, StoredSchema, findings_schema};
use crate::files::{Output, StagedPart, WriteOptions};
use crate::notes::Notes;
use crate::storage::Location;
use crate::{Error, Result};

/// Stages its input as parts of an output, and reports them.
#[derive(Serialize, Deserialize)]
pub(crate) struct WriteParts {
    staging: Location,
    /// Without it, the step only finds out whether it could write.
    work: Option<(Output, WriteOptions, StoredSchema)>,
}

#[derive(Serialize, Deserialize)]
enum Outcome {
    /// With the writer's remark on its rows. Only warnings reach the driver by themselves.
    Staged(Vec<StagedPart>, Option<String>),
    Unable(String),
}

impl Step for WriteParts {
    const NAME: &str = "WriteParts";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        findings_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let runtime = Arc::clone(&port.runtime);
        let outcome = match (StagedPart::rehearse(&self.staging, false, &runtime).await, &self.work) {
            (Err(error), _) => Outcome::Unable(error.to_string()),
            (Ok(()), None) => Outcome::Staged(Vec::new(), None),
            (Ok(()), Some((output, options, schema))) => {
                let parts = output.stage(port.rows(), &schema.0, options, &self.staging, &runtime).await?;
                Outcome::Staged(parts, Notes::current().first_at(Level::Info))
            }
        };
        port.report(&outcome).await
    }
}

/// Replaces the folder `output` with the rows, and returns their number. If the executors may not write there, it
/// says so and returns nothing, with the output as it was.
pub(crate) async fn write_in_parts(
    runner: &Runner,
    rows: Flow,
    output: &Output,
    options: &WriteOptions,
) -> Result<Option<u64>> {
    let (runtime, schema, folder) = (runner.runtime(), rows.schema(), output.location());
    let foreign = output.check(&schema, runtime).await?;
    let staging = runner.engine.scratch(folder);
    let staged = async {
        // Nothing is made there unless it can be removed too.
        let rehearsal = async {
            folder.join(".dgp-rehearsal").remove(runtime).await?;
            StagedPart::rehearse(staging.location(), true, runtime).await
        };
        if let Err(error) = rehearsal.await {
            return Ok(Err(error.to_string()));
        }
        let step = |work| WriteParts { staging: staging.location().clone(), work };
        let tasks = RecordBatch::try_from_iter([("task", Arc::new(NullArray::new(rows.partitions())) as _)])?;
        if let Err(why) = stage(runner, runner.deal(&tasks).await?.step(step(None))?).await? {
            return Ok(Err(why));
        }
        let work = (output.clone(), options.clone(), StoredSchema(Arc::clone(&schema)));
        stage(runner, rows.step(step(Some(work)))?).await
    };
    let count = match staged.await? {
        Ok(parts) if parts.is_empty() => {
            output.write(Box::pin(EmptyRecordBatchStream::new(schema)), options, runtime).await?
        }
        Ok(parts) => {
            // A cancellation must not remove the parts while they are being moved.
            let (output, runtime) = (output.clone(), runtime.clone());
            let adopt = async move { (output.adopt(parts, &foreign, &runtime).await, staging).0 };
            tokio::spawn(adopt).await.map_err(|error| Error::failed(error.to_string()))??
        }
        Err(why) => {
            log::warn!(
                "the executors cannot write {folder} in parts, so every row passes through this process: {why}"
            );
            return Ok(None);
        }
    };
    if let Err(error) = runner.engine.prune_scratch(folder).await {
        log::debug!("cannot look for the parts that a killed run left: {error}");
    }
    Ok(Some(count))
}

/// The parts that all the tasks wrote, or why one could write none.
async fn stage(runner: &Runner, writers: Flow) -> Result<std::result::Result<Vec<StagedPart>, String>> {
    let (mut parts, mut remarks) = (Vec::new(), Vec::new());
    for outcome in runner.findings(writers).await? {
        match outcome {
            Outcome::Unable(why) => return Ok(Err(why)),
            Outcome::Staged(own, remark) => {
                parts.extend(own);
                remarks.extend(remark);
            }
        }
    }
    if let Some(remark) = remarks.iter().min() {
        log::info!("{remark}");
    }
    Ok(Ok(parts))
}
