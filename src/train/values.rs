//! The training rows of an adapted model, as `(key, point, y)`: the point holds the row's values, any notes and then
//! any group, and `y` is the measured target. Wild values and copies are dealt with here.

use std::sync::Arc;

use datafusion::arrow::array::{Float64Array, Int64Array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::{ident, lit};
use dgp_math::internal::hash_row;
use serde::{Deserialize, Serialize};

use super::TrainOptions;
use super::copies::{DropCopies, Repeats, repeats};
use super::rows::{Rows, SaltRepeats, Sample, rows_schema};
use super::wild::{MaskWild, find_wild};
use crate::Result;
use crate::dataflow::{BatchFiles, Call, Port, Runner, Step};
use crate::features::{
    Encoder, Profile, Purpose, group_numbers, packed_points, profile, with_notes, with_target,
};
use crate::model::{Cautions, Concern};

/// The driver holds at most this many rows of values, and this many numbers.
const MOST_STUDIED_ROWS: u64 = 24_576;
const MOST_STUDIED_NUMBERS: u64 = 1 << 21;
const MOST_SMALL_ROWS: u64 = 8192;
/// Rows whose keys differ only in this many last bits are held out together.
pub(crate) const UNIT_SHIFT: u32 = 20;

/// How many rows of `width` values the driver may hold.
pub(crate) fn most_studied(width: usize) -> u64 {
    MOST_STUDIED_ROWS.min(MOST_STUDIED_NUMBERS / width.max(1) as u64)
}

/// Whether every row can take part in every choice, so that none need be left to chance.
pub(crate) fn is_small(rows: u64, width: usize) -> bool {
    rows <= MOST_SMALL_ROWS.min(most_studied(width))
}

/// The table as values, with a sample of its distinct rows.
struct Reading {
    profile: Profile,
    files: BatchFiles,
    dims: usize,
    /// Each with its number of `copies`.
    distinct: Sample,
    /// The share of the distinct rows that are in that sample.
    share: f64,
}

impl Reading {
    async fn new(
        runner: &Runner,
        table: &BatchFiles,
        profile: Profile,
        purpose: &Purpose,
        seed: i64,
    ) -> Result<Self> {
        let (encoder, has_group) = (profile.encoder.clone(), purpose.has_group);
        let (width, dims) =
            (encoder.width(), encoder.width() + encoder.observation.note_count() + usize::from(has_group));
        let seed = if is_small(profile.rows, width) { 0 } else { seed };
        let files = BatchFiles::write(
            runner,
            table.scan(runner).await?.step(EncodeValues { encoder, has_group, seed })?,
        )
        .await?;
        let share = (most_studied(width) as f64 / profile.rows as f64).min(1.0);
        let flow =
            (files.scan(runner).await?.filter(ident("key").lt_eq(lit((share * i64::MAX as f64) as i64)))?)
                .group_by(
                    &["key", "point", "y"].map(|name| (name, ident(name))),
                    &[Call::new("copies", count_udaf(), vec![ident("key")])],
                )?;
        Ok(Self { profile, files, dims, distinct: Sample::new(runner.collect(flow).await?, dims), share })
    }
}

/// Removes `table`. `first` is its profile, and the keys must split its rows evenly into `buckets`.
pub(super) async fn read_values(
    runner: &Runner,
    mut table: BatchFiles,
    first: Profile,
    purpose: &Purpose,
    options: &TrainOptions,
    buckets: u64,
    cautions: &Cautions,
) -> Result<(Profile, Rows)> {
    let seed = options.seed;
    let mut reading = Reading::new(runner, &table, first, purpose, seed).await?;
    let wild =
        find_wild(runner, &reading.profile.encoder, &reading.files, &reading.distinct, reading.share).await?;
    if !wild.is_empty() {
        reading.files.remove(runner).await?;
        let masked =
            BatchFiles::write(runner, table.scan(runner).await?.step(MaskWild(wild.clone()))?).await?;
        std::mem::replace(&mut table, masked).remove(runner).await?;
        let mut second = profile(runner, &table, purpose).await?;
        for feature in &mut second.encoder.features {
            feature.fences = wild.iter().find(|found| found.column == feature.name).map(|found| found.fences);
        }
        wild.iter()
            .for_each(|found| cautions.warn(Concern::WildValues, found.in_words(&reading.profile, &second)));
        reading = Reading::new(runner, &table, second, purpose, seed).await?;
    }
    table.remove(runner).await?;

    let Reading { profile, mut files, dims, distinct, share } = reading;
    // Tallies repeat by design, and a plain model takes each row as it is.
    let counts_all = profile.encoder.observation.is_tallied() || options.hyperparameters.is_some();
    let repeats = if counts_all { Repeats::Rare } else { repeats(&distinct, share) };
    if repeats != Repeats::Rare {
        // With one key, rows that are equal by chance would all be held out together, and leave a false picture.
        let sorted = files.scan(runner).await?.shuffle(&["key"])?.sort(DropCopies::INPUT_ORDER)?;
        let flow = if repeats == Repeats::Copies {
            sorted.step(DropCopies {})?
        } else {
            sorted.step(SaltRepeats {})?
        };
        std::mem::replace(&mut files, BatchFiles::write(runner, flow).await?).remove(runner).await?;
    }
    let rows = Rows::with_even_keys(runner, files, dims, buckets).await?;
    if rows.count < profile.rows {
        let (all, copies) = (profile.rows, profile.rows - rows.count);
        let message = format!(
            "{copies} of {all} rows repeat another row exactly, as after a join, so each is used once"
        );
        cautions.warn(Concern::Copies, message);
    }
    Ok((profile, rows))
}

#[derive(Serialize, Deserialize)]
pub(crate) struct EncodeValues {
    encoder: Encoder,
    has_group: bool,
    seed: i64,
}

impl EncodeValues {
    /// Of the standardised values, so that a change of units moves no row.
    fn key(&self, values: &[f64], y: f64) -> i64 {
        let standardised =
            self.encoder.features.iter().zip(values).map(|(feature, &value)| match feature.scale() {
                _ if value.is_nan() => f64::MAX,
                Some(scale) => scale.standardise_measured(value),
                None => value,
            });
        let group = self.has_group.then(|| values[values.len() - 1] / f64::from(1 << 20));
        let (observation, target) =
            (&self.encoder.observation, self.encoder.target.seen().standardise_measured(y));
        // Notes that say nothing leave the key as it is without them.
        let usual = [1.0, f64::from(observation.family().is_some())];
        let notes = &values[self.encoder.width()..][..observation.note_count()];
        let notes = notes.iter().copied().filter(|_| notes != usual);
        let place = standardised.chain(group);
        let key = hash_row(self.seed, place.clone().chain([target]).chain(notes));
        if observation.is_tallied() {
            hash_row(self.seed, place) >> UNIT_SHIFT << UNIT_SHIFT | key & ((1 << UNIT_SHIFT) - 1)
        } else {
            key
        }
    }
}

impl Step for EncodeValues {
    const NAME: &str = "EncodeValues";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        rows_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(batch) = port.next().await? {
            let batch = with_target(&batch)?;
            let (rows, last) = (batch.num_rows(), batch.num_columns() - 1);
            let mut values = self.encoder.values(&self.encoder.columns_of(&batch)?, rows)?;
            values.cells = with_notes(values.cells, &self.encoder.notes(&batch));
            values.width += self.encoder.observation.note_count();
            if self.has_group {
                let groups = group_numbers(batch.column(last), batch.schema_ref().field(last))?;
                (values.cells, values.width) =
                    (with_notes(values.cells, groups.as_chunks::<1>().0), values.width + 1);
            }
            let y = Float64Array::from(self.encoder.target.measured(batch.column(0))?);
            let keys = Int64Array::from_iter_values(
                values.each_row().zip(y.values()).map(|(row, &y)| self.key(row, y)),
            );
            port.emit(vec![Arc::new(keys), packed_points(&values.into_packed(), rows)?, Arc::new(y)]).await?;
        }
        Ok(())
    }
}
