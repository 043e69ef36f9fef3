//! Rows that only repeat another. They say nothing new, and a fit takes their agreement for a lack of noise.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{Float64Type, SchemaRef};
use serde::{Deserialize, Serialize};

use super::rows::Sample;
use crate::Result;
use crate::dataflow::{Port, Step};

/// Fewer distinct rows than this are settings that were each tried many times.
const FEWEST_DISTINCT: usize = 30;
/// At least one distinct row in this many must be repeated.
const RARITY: usize = 100;
/// Repeats must be this many times as common as rows with equal features and another target.
const DOMINANCE: f64 = 10.0;
/// If two rows have the same target more often than this, their agreement shows nothing.
const MOST_CHANCE: f64 = 0.6;

/// Why rows are equal.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Repeats {
    /// Too few are for it to matter.
    Rare,
    Copies,
    /// The features and the target have few values, so each of the rows counts.
    ByChance,
}

/// `distinct` is a `share` of the distinct rows, each with its number of `copies`.
pub(super) fn repeats(distinct: &Sample, share: f64) -> Repeats {
    let rows = distinct.len();
    let repeated = (0..rows).filter(|&rank| distinct.integer("copies", rank) > 1).count();
    if repeated < (rows / RARITY).max(3) {
        return Repeats::Rare;
    }
    let (mut points, mut targets) = (HashSet::new(), HashMap::<u64, u64>::new());
    for rank in 0..rows {
        points.insert(distinct.point(rank));
        *targets.entry(distinct.y(rank).to_bits()).or_default() += 1;
    }
    let by_chance = targets.values().map(|count| count * count).sum::<u64>() as f64 / (rows * rows) as f64;
    // Copies have one key, and so are sampled together. Other rows with equal features are not.
    let differing = (rows - points.len()) as f64 / share;
    let are_copies =
        rows >= FEWEST_DISTINCT && repeated as f64 > DOMINANCE * differing && by_chance < MOST_CHANCE;
    if are_copies { Repeats::Copies } else { Repeats::ByChance }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct DropCopies {}

impl Step for DropCopies {
    const NAME: &str = "DropCopies";
    const INPUT_ORDER: &[&str] = &["key", "y", "point"];

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        Arc::clone(input)
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut last = (f64::NAN, Vec::new());
        while let Some(batch) = port.next().await? {
            let rows = batch["y"]
                .as_primitive::<Float64Type>()
                .values()
                .iter()
                .zip(batch["point"].as_binary::<i32>().iter().flatten());
            let is_new = rows.map(|(&y, point)| {
                let is_new = (y, point) != (last.0, &last.1[..]);
                last = (y, point.to_vec());
                Some(is_new)
            });
            let is_new: BooleanArray = is_new.collect();
            port.emit(filter_record_batch(&batch, &is_new)?.columns().to_vec()).await?;
        }
        Ok(())
    }
}
