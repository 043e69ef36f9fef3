//! Joins blocks of rows to their experts by looking the experts up, so that only those are read.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, LargeBinaryArray, LargeBinaryBuilder};
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type, SchemaRef};
use dgp_math::Expert;
use dgp_math::internal::{Block, Sums};
use serde::{Deserialize, Serialize};

use super::tally::{mark, miscounted};
use crate::Result;
use crate::dataflow::{Port, Step, schema_of};
use crate::model::{ExpertFiles, ExpertReader};
use crate::storage::Location;

/// Packs each destination's rows into blocks, and gives one row for each pair of a block and an expert.
#[derive(Serialize, Deserialize)]
pub(crate) struct MeetExperts {
    pub(super) folder: Location,
    pub(super) experts: ExpertFiles,
    pub(super) tree: Vec<usize>,
    pub(super) slices: usize,
    pub(super) block_rows: usize,
    pub(super) empty_experts_score: bool,
}

impl MeetExperts {
    /// How many experts lie under a node of each level below the root, the highest first.
    fn level_spans(&self) -> Vec<usize> {
        (1..self.tree.len())
            .rev()
            .map(|level| {
                self.tree[..level].iter().fold(1, |span: usize, &fan_out| span.saturating_mul(fan_out))
            })
            .collect()
    }

    /// The keys of the tree's first `GROUP BY`. Each later level drops the last one.
    pub(super) fn keys(&self) -> Vec<String> {
        let nodes = self
            .level_spans()
            .into_iter()
            .enumerate()
            .map(|(depth, span)| format!("level_{}_of_{span}", depth + 1));
        ["block_id".to_string()].into_iter().chain(nodes).collect()
    }

    fn experts_of(&self, destination: usize) -> Range<usize> {
        let (count, slice) = (self.experts.count, destination % self.slices);
        slice * count / self.slices..(slice + 1) * count / self.slices
    }

    async fn meet(
        &self,
        port: &mut Port,
        reader: &mut ExpertReader,
        block_id: i64,
        rows: OpenBlock,
    ) -> Result<()> {
        let OpenBlock { destination, block, mut openings } = rows;
        let packed = |bytes: &[u8]| Arc::new(LargeBinaryArray::from_iter_values([bytes])) as ArrayRef;
        let block = packed(&block.to_bytes()?);
        openings.sort_unstable();
        let (row_ids, openings): (Vec<_>, Vec<_>) =
            openings.into_iter().map(|(id, tally)| (id, tally as f64)).unzip();
        let mut unsent = Sums::default();
        unsent.add(&row_ids, &openings)?;

        let spans = self.level_spans();
        // `covered` ends with the expert. The ids before it in the range have no rows, and count as met.
        let mut pair =
            |covered: RangeInclusive<usize>, expert: &[u8], block: &ArrayRef| -> Result<Vec<ArrayRef>> {
                let id = *covered.end();
                let keys =
                    [block_id].into_iter().chain(spans.iter().chain([&1]).map(|span| (id / span) as i64));
                let mut columns: Vec<ArrayRef> =
                    keys.map(|key| Arc::new(Int64Array::from_value(key, 1)) as _).collect();

                columns.extend([
                    packed(expert),
                    Arc::clone(block),
                    packed(&std::mem::take(&mut unsent).to_bytes()),
                    Arc::new(Int64Array::from_value(covered.map(mark).sum(), 1)),
                ]);
                Ok(columns)
            };
        let mut ids = self.experts_of(destination);
        let Range { start: mut next, end } = ids;
        while let Some(experts) = reader.next(&mut ids).await? {
            for row in 0..experts.num_rows() {
                let id = experts["expert_id"].as_primitive::<Int64Type>().value(row) as usize;
                port.emit(pair(next.min(id)..=id, experts["expert"].as_binary::<i64>().value(row), &block)?)
                    .await?;
                next = id + 1;
            }
        }
        if next < end {
            let block = if self.empty_experts_score { block } else { packed(&Block::default().to_bytes()?) };
            let mut empty = Vec::new();
            Expert::default().write(&mut empty);
            port.emit(pair(next..=end - 1, &empty, &block)?).await?;
        }
        Ok(())
    }
}

/// A block in the making.
#[derive(Default)]
struct OpenBlock {
    destination: usize,
    block: Block,
    /// Each row's id, and what it brings to its tally.
    openings: Vec<(i64, i64)>,
}

impl Step for MeetExperts {
    const NAME: &str = "MeetExperts";
    const INPUT_ORDER: &[&str] = &["destination"];

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        let keys = self.keys();
        let values = [
            ("expert_id", DataType::Int64),
            ("expert", DataType::LargeBinary),
            ("block", DataType::LargeBinary),
            ("openings", DataType::LargeBinary),
            ("marks", DataType::Int64),
        ];
        schema_of(keys.iter().map(|key| (key.as_str(), DataType::Int64)).chain(values))
    }

    fn output_order(&self) -> Vec<String> {
        self.keys()
    }

    fn describe(&self) -> String {
        format!("blocks of up to {} rows", self.block_rows)
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut reader = ExpertReader::open(Arc::clone(&port.runtime), &self.folder, &self.experts).await?;
        let (mut open, mut block_id) = (None::<OpenBlock>, 0);
        while let Some(batch) = port.next().await? {
            let [destinations, ids, openings] =
                ["destination", "row_id", "opening"].map(|name| batch[name].as_primitive::<Int64Type>());
            let (points, weights) =
                (batch["point"].as_binary::<i32>(), batch["weight"].as_primitive::<Float64Type>());
            for row in 0..batch.num_rows() {
                let destination = destinations.value(row) as usize;
                if let Some(full) = open.take_if(|open| {
                    open.destination != destination || open.block.ids.len() == self.block_rows
                }) {
                    self.meet(port, &mut reader, block_id, full).await?;
                    block_id += 1;
                }
                let rows = open.get_or_insert_with(|| OpenBlock { destination, ..Default::default() });
                rows.block.push(ids.value(row), points.value(row), weights.value(row))?;
                rows.openings.push((ids.value(row), openings.value(row)));
            }
            port.hold(
                open.as_ref().map_or(0, |open| open.block.bytes() + size_of_val(open.openings.as_slice())),
            );
        }
        match open {
            Some(last) => self.meet(port, &mut reader, block_id, last).await,
            None => Ok(()),
        }
    }
}

/// Splits each block's sums by row, and gives each row its part of the tally.
#[derive(Serialize, Deserialize)]
pub(crate) struct Flatten {}

impl Step for Flatten {
    const NAME: &str = "Flatten";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        schema_of([("row_id", DataType::Int64), ("sums", DataType::LargeBinary), ("tally", DataType::Int64)])
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(batch) = port.next().await? {
            for block in 0..batch.num_rows() {
                let read = |name: &str| Sums::from_bytes(batch[name].as_binary::<i64>().value(block));
                let (sums, openings) = (read("sums")?, read("openings")?);
                // An aggregate that is short of memory may pass a block on in pieces, and only one has the openings.
                let (is_scored, is_opened) = (!sums.ids().is_empty(), !openings.ids().is_empty());
                let ids = if is_scored { sums.ids() } else { openings.ids() };
                if is_opened && openings.ids() != ids {
                    return Err(miscounted());
                }
                let (mut split, mut packed) = (LargeBinaryBuilder::new(), Vec::new());
                for row in 0..ids.len() {
                    packed.clear();
                    if is_scored {
                        sums.write_row_briefly(row, &mut packed)
                    } else {
                        sums.write_rows(0..0, &mut packed)
                    }
                    split.append_value(&packed);
                }
                let marks = batch["marks"].as_primitive::<Int64Type>().value(block);
                let openings = openings.values().chain(std::iter::repeat(0.0)).take(ids.len());
                port.emit(vec![
                    Arc::new(Int64Array::from(ids.to_vec())),
                    Arc::new(split.finish()),
                    Arc::new(Int64Array::from_iter_values(openings.map(|opening| opening as i64 + marks))),
                ])
                .await?;
            }
        }
        Ok(())
    }
}
