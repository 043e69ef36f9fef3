//! Which rows each fold holds out: by a hash of the row or of its group, or by the time.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Int64Type, SchemaBuilder, SchemaRef};
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::{Expr, ident, lit};
use dgp_math::internal::mix;
use dgp_series::Calendar;
use serde::{Deserialize, Serialize};

use crate::dataflow::{BatchFiles, Call, Flow, Port, Runner, Step, findings_schema};
use crate::features::Encoder;
use crate::files::counted;
use crate::model::Series;
use crate::sql::hash::hash_rows;
use crate::{Error, Result};

/// The column that follows the table's own: a row's hash, then its fold; or its place in the calendar.
const MARK: &str = "__dgp_fold";
/// Up to this many distinct hashes are dealt so that the folds are even. Chance makes more even enough.
const MOST_DEALT: usize = 4096;

/// A table with each row marked, and each fold's marks.
pub(super) struct Folds {
    files: BatchFiles,
    /// A fold holds out the marks above the first, up to the second.
    ranges: Vec<[i64; 2]>,
    /// Whether a fold trains only on what comes before it.
    are_rolling: bool,
}

impl Folds {
    /// Rows whose `columns` are equal stay `together`, or else go to one fold after another. `unit` names such rows.
    pub(super) async fn random(
        runner: &Runner,
        table: &BatchFiles,
        (columns, together): (Vec<usize>, bool),
        (folds, seed): (usize, i64),
        unit: &str,
    ) -> Result<Self> {
        let hashed =
            || async { table.scan(runner).await?.step(MarkRows::Hash { columns: columns.clone(), seed }) };
        let mut sizes = BTreeMap::<i64, u64>::new();
        for (hash, rows) in
            runner.findings::<Vec<(i64, u64)>>(hashed().await?.step(CountMarks {})?).await?.concat()
        {
            *sizes.entry(hash).or_default() += rows;
        }
        let units = if together { sizes.len() as u64 } else { sizes.values().sum() };
        if units < folds as u64 {
            let found = counted(units, unit);
            return Err(Error::input(format!(
                "the table has only {found}, too few for {folds} folds; give fewer `folds` (--folds)"
            )));
        }
        let mut sizes = Vec::from_iter(sizes.into_iter().take(MOST_DEALT + 1));
        sizes.truncate(if sizes.len() > MOST_DEALT { 0 } else { MOST_DEALT });
        sizes.sort_by_key(|&(_, rows)| std::cmp::Reverse(rows));
        let (mut filled, mut first_folds) = (vec![0; folds], BTreeMap::new());
        for (hash, rows) in sizes {
            let emptiest = (0..folds).min_by_key(|&fold| filled[fold]).unwrap_or(0);
            first_folds.insert(hash, emptiest as i64);
            // Whole rounds of the folds leave them as even as they were.
            match together {
                true => filled[emptiest] += rows,
                false => (0..rows as usize % folds).for_each(|row| filled[(emptiest + row) % folds] += 1),
            }
        }
        let sorted = hashed().await?.shuffle(&[MARK])?.sort(DealFolds::INPUT_ORDER)?;
        let files =
            BatchFiles::write(runner, sorted.step(DealFolds { folds: folds as i64, first_folds, together })?)
                .await?;
        Ok(Self {
            files,
            ranges: (0..folds as i64).map(|fold| [fold - 1, fold]).collect(),
            are_rolling: false,
        })
    }

    /// The last horizons of the table, whose times are those of this model. Also gives the horizon.
    pub(super) async fn rolling(
        runner: &Runner,
        table: &BatchFiles,
        (encoder, series): (&Encoder, &Series),
        folds: usize,
        horizon: Option<usize>,
    ) -> Result<(Self, usize)> {
        let calendar = series.shared.calendar.clone();
        let (stride, mark) =
            (calendar.stride(), MarkRows::Time { encoder: Box::new(encoder.clone()), calendar });
        let files = BatchFiles::write(runner, table.scan(runner).await?.step(mark)?).await?;
        let ends = [
            Call::new("first", min_udaf(), vec![ident(MARK)]),
            Call::new("last", max_udaf(), vec![ident(MARK)]),
        ];
        let ends = runner.collect(files.scan(runner).await?.group_by(&[], &ends)?).await?;
        let [first, last] = ["first", "last"].map(|end| ends[end].as_primitive::<Int64Type>().value(0));
        let steps = ((last - first) as f64 / stride).round() as usize + 1;
        let horizon = horizon.unwrap_or((steps / (2 * folds)).clamp(1, series.shared.horizon));
        if folds * horizon + 2 > steps {
            return Err(Error::input(format!(
                "the times span {}, too few for {folds} folds of {horizon}; give fewer `folds` (--folds) or a shorter `horizon` (--horizon)",
                counted(steps as u64, "step")
            )));
        }
        let origin = |fold: usize| series.shared.calendar.before(last, (folds - fold) * horizon);
        let ranges = (0..folds).map(|fold| [origin(fold), origin(fold + 1)]).collect();
        Ok((Self { files, ranges, are_rolling: true }, horizon))
    }

    async fn rows(&self, runner: &Runner, condition: Expr) -> Result<Flow> {
        let own = self
            .files
            .schema()
            .fields()
            .iter()
            .map(|field| field.name().as_str())
            .filter(|name| *name != MARK);
        self.files
            .scan(runner)
            .await?
            .filter(condition)?
            .select(&Vec::from_iter(own.map(|name| (name, ident(name)))))
    }

    pub(super) async fn training(&self, runner: &Runner, fold: usize) -> Result<Flow> {
        let [after, last] = self.ranges[fold];
        let before = ident(MARK).lt_eq(lit(after));
        self.rows(runner, if self.are_rolling { before } else { before.or(ident(MARK).gt(lit(last))) }).await
    }

    pub(super) async fn held_out(&self, runner: &Runner, fold: usize) -> Result<Flow> {
        let [after, last] = self.ranges[fold];
        self.rows(runner, ident(MARK).gt(lit(after)).and(ident(MARK).lt_eq(lit(last)))).await
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum MarkRows {
    Hash {
        columns: Vec<usize>,
        seed: i64,
    },
    /// A row without a time or a target has no mark.
    Time {
        encoder: Box<Encoder>,
        calendar: Calendar,
    },
}

impl MarkRows {
    fn marks(&self, rows: &RecordBatch) -> Result<Int64Array> {
        Ok(match self {
            Self::Hash { columns, seed } => {
                let hashes = hash_rows(&rows.project(columns)?)?;
                Int64Array::from_iter_values(hashes.into_iter().map(|hash| mix(hash as i64, *seed)))
            }
            Self::Time { encoder, calendar } => {
                let (times, _) = encoder.times_and_values(&encoder.columns_of(rows)?, rows.num_rows())?;
                let place = |(time, target): (f64, Option<f64>)| {
                    (!time.is_nan() && target.is_some()).then(|| calendar.position(time))
                };
                times.into_iter().zip(encoder.target.measured(rows.column(0))?).map(place).collect()
            }
        })
    }
}

impl Step for MarkRows {
    const NAME: &str = "MarkRows";

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        let mut schema = SchemaBuilder::from(input.as_ref());
        schema.push(Field::new(MARK, DataType::Int64, true));
        Arc::new(schema.finish())
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(rows) = port.next().await? {
            port.emit([rows.columns(), &[Arc::new(self.marks(&rows)?) as _]].concat()).await?;
        }
        Ok(())
    }
}

/// Reports each hash with its rows, until they are too many to deal.
#[derive(Serialize, Deserialize)]
pub(crate) struct CountMarks {}

impl Step for CountMarks {
    const NAME: &str = "CountMarks";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        findings_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut sizes = BTreeMap::<i64, u64>::new();
        while let Some(rows) = port.next().await?.filter(|_| sizes.len() <= MOST_DEALT) {
            rows[MARK]
                .as_primitive::<Int64Type>()
                .values()
                .iter()
                .for_each(|hash| *sizes.entry(*hash).or_default() += 1);
        }
        port.report(&Vec::from_iter(sizes)).await
    }
}

/// Replaces each hash by a fold. Equal rows are interchangeable, so their order does not matter.
#[derive(Serialize, Deserialize)]
pub(crate) struct DealFolds {
    folds: i64,
    first_folds: BTreeMap<i64, i64>,
    together: bool,
}

impl Step for DealFolds {
    const NAME: &str = "DealFolds";
    const INPUT_ORDER: &[&str] = &[MARK];

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        Arc::clone(input)
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let (mut last, mut repeat) = (-1, 0);
        while let Some(rows) = port.next().await? {
            let fold = |&hash: &i64| {
                (last, repeat) = (hash, if hash == last && !self.together { repeat + 1 } else { 0 });
                (self.first_folds.get(&hash).unwrap_or(&hash) % self.folds + repeat) % self.folds
            };
            let folds = Int64Array::from_iter_values(
                rows[MARK].as_primitive::<Int64Type>().values().iter().map(fold),
            );
            port.emit([&rows.columns()[..rows.num_columns() - 1], &[Arc::new(folds) as _]].concat()).await?;
        }
        Ok(())
    }
}
