//! Learns on the driver's threads, which ask the engine for each likelihood of several series.

use std::sync::{Arc, mpsc};

use datafusion::arrow::array::{Int64Array, LargeBinaryArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{ident, lit};
use dgp_series::{Brief, History, Kernel, Learned, Totals, Window};

use crate::dataflow::{Call, Runner, schema_of};
use crate::train::objective::{packed, sum_up};
use crate::{Error, Result};

struct Question {
    series: Vec<Vec<u8>>,
    kernel: Kernel,
    answer: mpsc::Sender<Totals>,
}

async fn sum(runner: &Runner, tree: &[usize], Question { series, kernel, answer }: Question) -> Result<()> {
    let schema = schema_of([("expert_id", DataType::Int64), ("expert", DataType::LargeBinary)]);
    let ids = Arc::new(Int64Array::from_iter_values(0..series.len() as i64));
    let rows = RecordBatch::try_new(schema, vec![ids, Arc::new(LargeBinaryArray::from_iter_values(series))])?;
    let call =
        Call::gp("sums", "gp_series_likelihood", vec![ident("expert"), lit(serde_json::to_string(&kernel)?)]);
    let totals = sum_up(runner, runner.deal(&rows).await?, call, tree).await?.totals()?;
    answer.send(Totals::from_terms(&totals, &kernel)).ok();
    Ok(())
}

pub(super) async fn learn(
    runner: &Runner,
    tree: &[usize],
    study: Vec<History>,
    brief: Brief,
) -> Result<Learned> {
    let (ask, mut questions) = tokio::sync::mpsc::unbounded_channel();
    let learning = runner.compute(move || {
        let pool = |windows: &[Window], kernel: &Kernel| {
            let series = windows
                .iter()
                .map(|window| Ok(packed(&window.to_expert()?)))
                .collect::<Result<_, dgp_math::Error>>()?;
            let (answer, answered) = mpsc::channel();
            // The engine's own error is the one that is reported.
            ask.send(Question { series, kernel: kernel.clone(), answer }).ok();
            answered.recv().map_err(|_| dgp_math::Error::Invalid("training was stopped".into()))
        };
        dgp_series::learn(&study, &brief, &pool).map_err(|error| Error::input(error.to_string()))
    });
    let serving = async move {
        while let Some(question) = questions.recv().await {
            sum(runner, tree, question).await?;
        }
        Ok::<_, Error>(())
    };
    let (learned, served) = futures::join!(learning, serving);
    served.and(learned)
}
