//! Whatever the method, a fault in a shuffle cannot pass unseen.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::{BinaryArray, Int64Array, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take_record_batch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, collect, replace_children_if_necessary};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::dataflow::{Flow, Port, Step, StepExec};
use crate::model::{Selector, Specification, Warehouse};
use crate::predict::{Layout, Scorer, points_schema};
use crate::storage::Location;

const ROWS: usize = 3;

/// Passes on the row at `position` `copies` times.
#[derive(Serialize, Deserialize)]
struct Tamper {
    position: usize,
    copies: usize,
    #[serde(skip)]
    seen: Arc<AtomicUsize>,
}

impl Step for Tamper {
    const NAME: &str = "Tamper";

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        input.clone()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(batch) = port.next().await? {
            let rows = (0..batch.num_rows() as u32).flat_map(|row| {
                let is_chosen = self.seen.fetch_add(1, Ordering::Relaxed) == self.position;
                std::iter::repeat_n(row, if is_chosen { self.copies } else { 1 })
            });
            let rows = UInt32Array::from(rows.collect::<Vec<_>>());
            port.emit(take_record_batch(&batch, &rows)?.columns().to_vec()).await?;
        }
        Ok(())
    }
}

async fn scoring_plan(name: &str) -> Arc<dyn ExecutionPlan> {
    let location = Location::parse(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/models/format-1")).unwrap();
    let store = Warehouse { location, runtime: Arc::default() }.store(name).unwrap();
    let model = store.open(&store.state().await.unwrap(), Selector::Current).await.unwrap();
    let Specification { kernel, method, .. } = model.specification();
    let dims = kernel.length_scales.len();
    let points = (0..ROWS).map(|row| (row as f64 / 2.0).to_le_bytes().repeat(dims));
    let columns: Vec<datafusion::arrow::array::ArrayRef> = vec![
        Arc::new(Int64Array::from_iter_values(0..ROWS as i64)),
        Arc::new(BinaryArray::from_iter_values(points)),
    ];
    let points = Flow::from_rows(&RecordBatch::try_new(points_schema(), columns).unwrap(), 1, 3).unwrap();
    let scorer = Scorer {
        folder: &model.folder,
        kernel,
        method,
        combine: None,
        tells_far: false,
        latent: false,
        further: 0,
        layout: Layout::Ordered,
        sorts_a_thread: 1,
    };
    super::find(name).unwrap().score(&scorer, points).unwrap().into_plan()
}

/// The plan with `tamper` before the shuffle that is `shuffle`th from the start.
fn tampered(plan: Arc<dyn ExecutionPlan>, shuffle: usize, tamper: Tamper) -> Arc<dyn ExecutionPlan> {
    let (mut tamper, mut shuffles) = (Some(tamper), 0..);
    let insert = |node: Arc<dyn ExecutionPlan>| match tamper
        .take_if(|_| node.is::<RepartitionExec>() && shuffles.next() == Some(shuffle))
    {
        Some(tamper) => {
            let input = StepExec::plan(tamper, Arc::clone(node.children()[0]))?;
            replace_children_if_necessary(node, vec![input]).map(Transformed::yes)
        }
        None => Ok(Transformed::no(node)),
    };
    plan.transform_up(insert).unwrap().data
}

#[tokio::test]
async fn no_row_can_be_dropped_or_repeated_in_any_shuffle_unnoticed() {
    for name in ["local", "rbcm", "grbcm", "fitc"] {
        for (shuffle, copies) in (0..3).flat_map(|shuffle| [(shuffle, 0), (shuffle, 2)]) {
            for position in 0.. {
                let seen = Arc::new(AtomicUsize::new(0));
                let tamper = Tamper { position, copies, seen: Arc::clone(&seen) };
                let plan = tampered(scoring_plan(name).await, shuffle, tamper);
                let outcome = collect(Arc::clone(&plan), Arc::new(TaskContext::default())).await;
                let rows =
                    outcome.map(|batches| concat_batches(&plan.schema(), &batches).unwrap().num_rows());
                if position >= seen.load(Ordering::Relaxed) {
                    assert!(position >= ROWS && rows.unwrap() == ROWS);
                    break;
                }
                // A row that is gone altogether is missed by whoever matches the predictions with the rows.
                let is_noticed = rows.map_or(true, |rows| rows < ROWS);
                assert!(is_noticed, "{name}: {copies} copies of row {position} in shuffle {shuffle}");
            }
        }
    }
}
