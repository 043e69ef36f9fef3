//! No row can go missing between the two ends of scoring unnoticed.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Float64Array, RecordBatch};
use datafusion::execution::TaskContext;
use datafusion::functions::core::expr_fn::named_struct;
use datafusion::logical_expr::{ident, lit};
use datafusion::physical_plan::collect;

use super::outputs::Wanted;
use super::reading::{Reading, SEGMENT_ROWS, SPOOL_ROWS, Shelf};
use super::{RejoinRows, SpoolRows};
use crate::dataflow::{Flow, StoredSchema};
use crate::features::{Convention, Encoding};
use crate::model::{Selector, Warehouse};
use crate::storage::Location;

const ROWS: i64 = 2 * SEGMENT_ROWS + 100;

/// How many rows come back if those at the positions `lost` get no prediction.
async fn rejoined(lost: Range<i64>) -> Result<usize, String> {
    let location = Location::parse(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/models/format-1")).unwrap();
    let store = Warehouse { location, runtime: Arc::default() }.store("rbcm").unwrap();
    let model = store.open(&store.state().await.unwrap(), Selector::Current).await.unwrap();
    let (mut specification, scratch) = (model.specification().clone(), tempfile::tempdir().unwrap());
    specification.encoder.features.retain(|feature| matches!(feature.encoding, Encoding::Number(_)));
    specification.encoder.features.truncate(1);
    let reading = Reading {
        shelf: Shelf::Files(Location::local(scratch.path()).unwrap()),
        specification,
        features: vec![0],
        conventions: vec![Convention::Plain],
        keys: Vec::new(),
        exposure: None,
        target: None,
        trained_rows: 1,
        explainer: None,
        model: model.reference(),
        wanted: Wanted {
            outputs: Vec::new(),
            level: 0.9,
            latent: false,
            class: None,
            strict: false,
            is_evaluation: false,
        },
    };
    let rows =
        RecordBatch::try_from_iter([("x", Arc::new(Float64Array::from_value(0.5, ROWS as usize)) as _)])
            .unwrap();
    let rejoin = RejoinRows { reading: reading.clone(), input: StoredSchema(rows.schema()), tasks: 1 };
    let fields = ["mean", "variance", "noise_variance", "unexplained"].map(|name| [lit(name), lit(1.0)]);
    let is_kept = (ident("row_id") % lit(SPOOL_ROWS)).not_between(lit(lost.start), lit(lost.end - 1));
    let flow = || {
        (Flow::from_rows(&rows, 1, 1)?.step(SpoolRows { reading, is_spread: false })?.filter(is_kept)?)
            .sort(&["row_id"])?
            .select(&[("row_id", ident("row_id")), ("prediction", named_struct(fields.concat()))])?
            .step(rejoin)
    };
    let batches = collect(flow().unwrap().into_plan(), Arc::new(TaskContext::default())).await;
    Ok(batches.map_err(|error| error.to_string())?.iter().map(RecordBatch::num_rows).sum())
}

#[tokio::test]
async fn a_lost_row_or_segment_is_an_error() {
    assert_eq!(rejoined(0..0).await, Ok(ROWS as usize));
    let (second, third) = (SEGMENT_ROWS, 2 * SEGMENT_ROWS);
    for lost in [
        0..1,
        7..8,
        second - 1..second,
        second..second + 1,
        ROWS - 1..ROWS,
        0..second,
        second..third,
        third..ROWS,
        0..ROWS,
    ] {
        let outcome = rejoined(lost.clone()).await;
        assert!(outcome.is_err_and(|error| error.contains("exactly once")), "{lost:?}");
    }
}
