//! The training rows, encoded, as `(key, point, y)` in scratch files.
//!
//! A row's key is a seeded hash of its values. Every random choice is made on keys: a row's expert is
//! its key modulo the number of experts, the lowest keys are held out, and the highest are a sample.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type, SchemaRef};
use datafusion::functions_aggregate::bit_and_or_xor::bit_xor_udaf;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::min_max::max_udaf;
use datafusion::logical_expr::{Expr, ident, lit};
use dgp_math::Expert;
use dgp_math::internal::{floats, mix};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::dataflow::{BatchFiles, Call, Flow, Port, Runner, Step, gp_scalar, schema_of};
use crate::features::{Encoder, Profile, with_target};

pub(crate) struct Rows {
    files: BatchFiles,
    pub(crate) count: u64,
    pub(crate) dims: usize,
    /// For each input, the mean distance between neighbouring values in a sample.
    pub(crate) spacing: Vec<f64>,
    /// For each input, whether many of the sample's rows share their value with another.
    pub(crate) repeats: Vec<bool>,
    /// Changes, all but surely, if any row does.
    pub(crate) digest: i64,
}

impl Rows {
    /// `buckets` is the number of parts into which the keys must split the rows evenly.
    pub(crate) async fn encode(
        runner: &Runner,
        table: BatchFiles,
        profile: &Profile,
        seed: i64,
        buckets: u64,
    ) -> Result<Self> {
        let key = gp_scalar("gp_hash", vec![ident("point"), ident("y"), lit(seed)]);
        let flow = (table.scan(runner).await?.step(EncodeRows(profile.encoder.clone()))?).select(&[
            ("key", key),
            ("point", ident("point")),
            ("y", ident("y")),
        ])?;
        let mut files = BatchFiles::write(runner, flow).await?;
        table.remove(runner).await?;

        let (fullest, mut digest) = census(runner, &files, buckets).await?;
        let mean = profile.rows as f64 / buckets as f64;
        // Chance alone does not fill a bucket this much. Equal rows, which hash alike, do.
        if fullest as f64 > mean + 6.0 * mean.sqrt() + 8.0 {
            let flow = files
                .scan(runner)
                .await?
                .shuffle(&["key"])?
                .sort(SaltRepeats::INPUT_ORDER)?
                .step(SaltRepeats {})?;
            let salted = BatchFiles::write(runner, flow).await?;
            std::mem::replace(&mut files, salted).remove(runner).await?;
            digest = census(runner, &files, buckets).await?.1;
        }
        let dims = profile.encoder.dimensions().len();
        let mut rows =
            Self { files, count: profile.rows, dims, spacing: Vec::new(), repeats: Vec::new(), digest };
        let sample = rows.sample(runner, 2048).await?;
        let points = sample.expert(0..sample.len())?;
        for dim in 0..dims {
            let mut values: Vec<f64> = points.x()[dim..].iter().step_by(dims).copied().collect();
            values.sort_unstable_by(f64::total_cmp);
            values.dedup();
            rows.spacing.push((values[values.len() - 1] - values[0]) / (values.len() - 1).max(1) as f64);
            rows.repeats.push(10 * values.len() < 9 * points.rows());
        }
        Ok(rows)
    }

    pub(crate) async fn scan(&self, runner: &Runner) -> Result<Flow> {
        self.files.scan(runner).await
    }

    /// Frees their disk, for a method that has a copy.
    pub(crate) async fn remove(&self, runner: &Runner) -> Result<()> {
        self.files.remove(runner).await
    }

    pub(crate) fn packed_bytes(&self, rows: u64) -> usize {
        8 * (self.dims + 1) * rows as usize
    }

    /// The span of keys that holds about `rows` rows.
    pub(crate) fn span(&self, rows: f64) -> i64 {
        (rows / self.count as f64 * i64::MAX as f64) as i64
    }

    /// The `count` rows with the highest keys, highest first.
    pub(crate) async fn sample(&self, runner: &Runner, count: u64) -> Result<Sample> {
        let mut enough = count as f64 + 6.0 * (count as f64).sqrt() + 32.0;
        loop {
            let mut sample =
                self.collect(runner, ident("key").gt_eq(lit(i64::MAX - self.span(enough)))).await?;
            if sample.order.len() as u64 >= count.min(self.count) {
                sample.order.truncate(count as usize);
                return Ok(sample);
            }
            enough *= 2.0;
        }
    }

    /// The rows that meet `condition`, which the caller knows to be few.
    pub(crate) async fn collect(&self, runner: &Runner, condition: Expr) -> Result<Sample> {
        let rows = runner.collect(self.scan(runner).await?.filter(condition)?).await?;
        let mut sample = Sample { order: Vec::new(), dims: self.dims, rows };
        let (keys, y) = (
            sample.rows["key"].as_primitive::<Int64Type>().values(),
            sample.rows["y"].as_primitive::<Float64Type>().values(),
        );
        let points = sample.rows["point"].as_binary::<i32>();
        let mut order: Vec<usize> = (0..keys.len()).collect();
        order.sort_unstable_by(|&a, &b| {
            keys[b]
                .cmp(&keys[a])
                .then_with(|| y[a].total_cmp(&y[b]).then(points.value(a).cmp(points.value(b))))
        });
        sample.order = order;
        Ok(sample)
    }
}

/// The size of the fullest bucket, and all the keys folded into one.
async fn census(runner: &Runner, files: &BatchFiles, buckets: u64) -> Result<(i64, i64)> {
    let fold = |column: &str| Call::new("digest", bit_xor_udaf(), vec![ident(column)]);
    let flow = (files.scan(runner).await?)
        .group_by(
            &[("bucket", ident("key") % lit(buckets as i64))],
            &[Call::new("rows", count_udaf(), vec![ident("key")]), fold("key")],
        )?
        .group_by(&[], &[Call::new("fullest", max_udaf(), vec![ident("rows")]), fold("digest")])?;
    let row = runner.collect(flow).await?;
    Ok(["fullest", "digest"].map(|name| row[name].as_primitive::<Int64Type>().value(0)).into())
}

/// Rows on the driver, by falling key.
pub(crate) struct Sample {
    rows: RecordBatch,
    order: Vec<usize>,
    dims: usize,
}

impl Sample {
    pub(crate) fn len(&self) -> usize {
        self.order.len()
    }

    pub(crate) fn key(&self, rank: usize) -> i64 {
        self.rows["key"].as_primitive::<Int64Type>().value(self.order[rank])
    }

    pub(crate) fn point(&self, rank: usize) -> &[u8] {
        self.rows["point"].as_binary::<i32>().value(self.order[rank])
    }

    pub(crate) fn y(&self, rank: usize) -> f64 {
        self.rows["y"].as_primitive::<Float64Type>().value(self.order[rank])
    }

    pub(crate) fn expert(&self, ranks: impl Iterator<Item = usize>) -> Result<Expert> {
        let (mut x, mut y) = (Vec::new(), Vec::new());
        for rank in ranks {
            x.extend(floats(self.point(rank)));
            y.push(self.y(rank));
        }
        Ok(Expert::new(self.dims, x, y)?)
    }
}

/// Turns the target and the features into `(point, y)`, leaving out the rows without a target.
#[derive(Serialize, Deserialize)]
pub(crate) struct EncodeRows(Encoder);

impl Step for EncodeRows {
    const NAME: &str = "EncodeRows";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        schema_of([("point", DataType::Binary), ("y", DataType::Float64)])
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(batch) = port.next().await? {
            let (batch, schema) = (with_target(&batch)?, batch.schema());
            let features = self
                .0
                .features
                .iter()
                .map(|feature| Ok(Arc::clone(batch.column(schema.index_of(&feature.name)?))));
            let points = self.0.points(&features.collect::<Result<Vec<_>>>()?, batch.num_rows())?;
            port.emit(vec![
                points,
                Arc::new(Float64Array::from(self.0.target.transformed(&batch[&self.0.target.name])?)),
            ])
            .await?;
        }
        Ok(())
    }
}

/// Gives each repeat of a key a new one. Equal rows are interchangeable, so their order does not matter.
#[derive(Serialize, Deserialize)]
pub(crate) struct SaltRepeats {}

impl Step for SaltRepeats {
    const NAME: &str = "SaltRepeats";
    const INPUT_ORDER: &[&str] = &["key", "y", "point"];

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        Arc::clone(input)
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let (mut last, mut repeat) = (-1, 0);
        while let Some(batch) = port.next().await? {
            let keys = Int64Array::from_iter_values(
                batch["key"].as_primitive::<Int64Type>().values().iter().map(|&key| {
                    (last, repeat) = (key, if key == last { repeat + 1 } else { 0 });
                    if repeat == 0 { key } else { mix(key, repeat) }
                }),
            );
            port.emit(vec![Arc::new(keys), Arc::clone(&batch["point"]), Arc::clone(&batch["y"])]).await?;
        }
        Ok(())
    }
}
