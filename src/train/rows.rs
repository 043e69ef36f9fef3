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
use crate::features::{Encoder, Profile, packed_points, with_notes, with_target};
use datafusion::functions_aggregate::sum::sum_udaf;
use dgp_tabular::Table;

const SPACING_ROWS: usize = 2048;

pub(crate) struct Rows {
    files: BatchFiles,
    pub(crate) count: u64,
    pub(crate) dims: usize,
    /// How many numbers follow the inputs in each point: the row's noise, or its weight and prior means.
    pub(crate) notes: usize,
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
        let files = BatchFiles::write(runner, flow).await?;
        table.remove(runner).await?;
        let dims = profile.encoder.dimensions().len();
        let notes = profile.encoder.observation.note_count();
        Self { notes, ..Self::with_even_keys(runner, files, dims, buckets).await? }.with_spacing(runner).await
    }

    /// `files` hold `(key, point, y)`.
    pub(super) async fn with_even_keys(
        runner: &Runner,
        mut files: BatchFiles,
        dims: usize,
        buckets: u64,
    ) -> Result<Self> {
        let [count, fullest, mut digest] = census(runner, &files, buckets).await?;
        let mean = count as f64 / buckets as f64;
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
            digest = census(runner, &files, buckets).await?[2];
        }
        Ok(Self {
            files,
            count: count as u64,
            dims,
            notes: 0,
            spacing: Vec::new(),
            repeats: Vec::new(),
            digest,
        })
    }

    /// Replaces the rows by the `count` that `step` makes of them, with points of `dims` inputs and `notes`, and keys as even.
    pub(crate) async fn rewrite(
        &self,
        runner: &Runner,
        step: impl Step,
        count: u64,
        [dims, notes]: [usize; 2],
    ) -> Result<Self> {
        let files = BatchFiles::write(runner, self.scan(runner).await?.step(step)?).await?;
        self.remove(runner).await?;
        Ok(Self { files, count, dims, notes, spacing: Vec::new(), repeats: Vec::new(), digest: self.digest })
    }

    async fn with_spacing(self, runner: &Runner) -> Result<Self> {
        let sample = self.sample(runner, SPACING_ROWS as u64).await?;
        self.with_spacing_of(&sample)
    }

    pub(crate) fn with_spacing_of(self, sample: &Sample) -> Result<Self> {
        let (spacing, repeats) = spacing(&sample.inputs()?);
        Ok(Self { spacing, repeats, ..self })
    }

    pub(crate) async fn scan(&self, runner: &Runner) -> Result<Flow> {
        self.files.scan(runner).await
    }

    /// Frees their disk, for a method that has a copy.
    pub(crate) async fn remove(&self, runner: &Runner) -> Result<()> {
        self.files.remove(runner).await
    }

    pub(crate) fn packed_bytes(&self, rows: u64) -> usize {
        8 * (self.dims + self.notes + 1) * rows as usize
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
        Ok(Sample::new(runner.collect(self.scan(runner).await?.filter(condition)?).await?, self.dims))
    }
}

/// What [`Rows::spacing`] and [`Rows::repeats`] are for a sample.
pub(crate) fn spacing(points: &Expert) -> (Vec<f64>, Vec<bool>) {
    let of_input = |dim: usize| {
        let mut values: Vec<f64> =
            points.x()[dim..].iter().step_by(points.dims()).take(SPACING_ROWS).copied().collect();
        let rows = values.len();
        values.sort_unstable_by(f64::total_cmp);
        values.dedup();
        (
            (values[values.len() - 1] - values[0]) / (values.len() - 1).max(1) as f64,
            10 * values.len() < 9 * rows,
        )
    };
    (0..points.dims()).map(of_input).unzip()
}

/// The schema of `(key, point, y)`.
pub(crate) fn rows_schema() -> SchemaRef {
    schema_of([("key", DataType::Int64), ("point", DataType::Binary), ("y", DataType::Float64)])
}

/// The number of rows, the size of the fullest bucket, and all the keys folded into one.
async fn census(runner: &Runner, files: &BatchFiles, buckets: u64) -> Result<[i64; 3]> {
    let fold = |column: &str| Call::new("digest", bit_xor_udaf(), vec![ident(column)]);
    let flow = (files.scan(runner).await?)
        .group_by(
            &[("bucket", ident("key") % lit(buckets as i64))],
            &[Call::new("rows", count_udaf(), vec![ident("key")]), fold("key")],
        )?
        .group_by(
            &[],
            &[
                Call::new("all", sum_udaf(), vec![ident("rows")]),
                Call::new("fullest", max_udaf(), vec![ident("rows")]),
                fold("digest"),
            ],
        )?;
    let row = runner.collect(flow).await?;
    Ok(["all", "fullest", "digest"].map(|name| row[name].as_primitive::<Int64Type>().value(0)))
}

/// Rows on the driver, by falling key.
pub(crate) struct Sample {
    rows: RecordBatch,
    order: Vec<usize>,
    dims: usize,
}

impl Sample {
    /// `rows` begin with `(key, point, y)`.
    pub(crate) fn new(rows: RecordBatch, dims: usize) -> Self {
        let (keys, y) = (
            rows["key"].as_primitive::<Int64Type>().values(),
            rows["y"].as_primitive::<Float64Type>().values(),
        );
        let points = rows["point"].as_binary::<i32>();
        let mut order: Vec<usize> = (0..keys.len()).collect();
        order.sort_unstable_by(|&a, &b| {
            keys[b]
                .cmp(&keys[a])
                .then_with(|| y[a].total_cmp(&y[b]).then(points.value(a).cmp(points.value(b))))
        });
        Self { rows, order, dims }
    }

    /// Of rows whose points are values.
    pub(crate) fn values(&self) -> Table {
        Table::unpack(self.len(), self.dims, (0..self.len()).flat_map(|rank| floats(self.point(rank))))
    }

    pub(super) fn integer(&self, column: &str, rank: usize) -> i64 {
        self.rows[column].as_primitive::<Int64Type>().value(self.order[rank])
    }

    pub(crate) fn len(&self) -> usize {
        self.order.len()
    }

    pub(crate) fn key(&self, rank: usize) -> i64 {
        self.integer("key", rank)
    }

    pub(crate) fn point(&self, rank: usize) -> &[u8] {
        self.rows["point"].as_binary::<i32>().value(self.order[rank])
    }

    pub(crate) fn y(&self, rank: usize) -> f64 {
        self.rows["y"].as_primitive::<Float64Type>().value(self.order[rank])
    }

    /// With whole points, notes and all.
    fn noted(&self, ranks: impl Iterator<Item = usize>) -> Result<Expert> {
        let (mut x, mut y) = (Vec::new(), Vec::new());
        for rank in ranks {
            x.extend(floats(self.point(rank)));
            y.push(self.y(rank));
        }
        Ok(Expert::new(x.len().checked_div(y.len()).unwrap_or(self.dims), x, y)?)
    }

    /// All the rows, without any notes.
    pub(crate) fn inputs(&self) -> Result<Expert> {
        Ok(self.noted(0..self.len())?.with_inputs(self.dims))
    }

    /// Any notes are the rows' noise.
    pub(crate) fn expert(&self, ranks: impl Iterator<Item = usize>) -> Result<Expert> {
        let noted = self.noted(ranks)?;
        Ok(if noted.dims() > self.dims { noted.weighed()? } else { noted })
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
            let batch = with_target(&batch)?;
            let x = self.0.inputs_of(&self.0.columns_of(&batch)?, batch.num_rows())?;
            let points = packed_points(&with_notes(x, &self.0.notes(&batch)), batch.num_rows())?;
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
