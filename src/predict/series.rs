//! Scores rows with a model of series: each goes to the expert that holds its series, and meets only that series.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BinaryArray, BinaryBuilder, BooleanArray, Float64Array, Int64Array, RecordBatch,
    StringArray, UInt8Array,
};
use datafusion::arrow::datatypes::{DataType, Field, Float64Type, Int64Type, Schema, SchemaRef};
use dgp_math::internal::{extend_with_floats, floats};
use dgp_series::{History, Outcomes, Predictor};
use serde::{Deserialize, Serialize};

use super::caveats::{CAVEAT, Caveat};
use super::outputs::Output;
use super::reading::Reading;
use super::stages::{by_row, deal_runs};
use super::{Layout, Scorer, reasons, trivial};
use crate::dataflow::{Flow, Gathered, Port, Step, schema_of};
use crate::features::{finite_values, key_texts};
use crate::model::{ExpertReader, Series, normal_quantile};
use crate::storage::Location;
use crate::{Error, Result};

/// Each row as its time, its target and its other values, and then its key.
pub(super) fn points(reading: &Reading, rows: &RecordBatch) -> Result<ArrayRef> {
    let (encoder, count) = (&reading.specification.encoder, rows.num_rows());
    let (times, values) = encoder.times_and_values(&reading.feature_columns(rows), count)?;
    let keys = key_texts(
        &Vec::from_iter(reading.keys.iter().map(|&column| Arc::clone(rows.column(column)))),
        count,
    )?;
    let targets =
        reading.target.map(|column| finite_values(rows.column(column), &encoder.target.name)).transpose()?;
    let (mut points, mut point) = (BinaryBuilder::new(), Vec::new());
    for row in 0..count {
        point.clear();
        let target = targets.as_ref().and_then(|targets| targets[row]).unwrap_or(f64::NAN);
        [&[times[row], target], values.row(row)]
            .iter()
            .for_each(|numbers| extend_with_floats(&mut point, numbers));
        point.extend(keys.value(row).as_bytes());
        points.append_value(&point);
    }
    Ok(Arc::new(points.finish()))
}

/// Turns `(row_id, point)` into the outputs that need a prediction, with each partition in the order of the ids.
pub(super) fn score(scorer: &Scorer, reading: &Reading, points: Flow) -> Result<Flow> {
    let route = RouteToSeries { experts: scorer.method.experts.count, numbers: 1 + reading.features.len() };
    let stated = (deal_runs(points, scorer.layout)?.step(route)?.shuffle(&["expert_id"])?)
        .sort(ScoreSeries::INPUT_ORDER)?
        .step(ScoreSeries { folder: scorer.folder.clone(), reading: reading.clone() })?;
    let stated = by_row(stated, scorer.layout)?;
    if matches!(scorer.layout, Layout::Spread(_)) { Ok(stated) } else { stated.merge("row_id") }
}

/// The columns of a prediction, or of its components.
pub(super) fn columns(
    series: &Series,
    output: Output,
    rows: &[Outcomes],
    level: f64,
    latent: bool,
) -> Vec<ArrayRef> {
    let reach = -normal_quantile(0.5 - 0.5 * level);
    let (rows, parts): (Vec<Vec<f64>>, Vec<usize>) = match output {
        Output::Components => (
            rows.iter().map(|row| row.components().into()).collect(),
            series.components().into_iter().map(|(_, part)| part).collect(),
        ),
        _ => (
            rows.iter()
                .map(|row| [[row.mean(), row.std(latent)], row.interval(reach, latent)].concat())
                .collect(),
            (0..4).collect(),
        ),
    };
    parts
        .into_iter()
        .map(|part| Arc::new(Float64Array::from_iter_values(rows.iter().map(|row| row[part]))) as _)
        .collect()
}

/// Takes the points apart, so that they can be sorted by series and time.
#[derive(Serialize, Deserialize)]
pub(crate) struct RouteToSeries {
    experts: usize,
    /// Before a point's key.
    numbers: usize,
}

impl Step for RouteToSeries {
    const NAME: &str = "RouteToSeries";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        use DataType::*;
        schema_of([
            ("expert_id", Int64),
            ("key", Utf8),
            ("time", Float64),
            ("row_id", Int64),
            ("numbers", Binary),
        ])
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(batch) = port.next().await? {
            let points = || {
                batch["point"]
                    .as_binary::<i32>()
                    .iter()
                    .flatten()
                    .map(|point| point.split_at(8 * self.numbers))
            };
            let keys = StringArray::from_iter_values(points().map(|(_, key)| String::from_utf8_lossy(key)));
            let experts = keys.iter().flatten().map(|key| Series::expert_of(key, self.experts) as i64);
            let columns: Vec<ArrayRef> = vec![
                Arc::new(Int64Array::from_iter_values(experts)),
                Arc::new(keys),
                Arc::new(Float64Array::from_iter(points().map(|(numbers, _)| floats(numbers).next()))),
                Arc::clone(&batch["row_id"]),
                Arc::new(BinaryArray::from_iter_values(points().map(|(numbers, _)| &numbers[8..]))),
            ];
            port.emit(columns).await?;
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ScoreSeries {
    folder: Location,
    reading: Reading,
}

/// The sorted input, a run of one series at a time.
struct Runs {
    rest: Option<RecordBatch>,
}

impl Runs {
    /// The next row's expert and key.
    async fn peek(&mut self, port: &mut Port) -> Result<Option<(usize, String)>> {
        while self.rest.as_ref().is_some_and(|rest| rest.num_rows() == 0) {
            self.rest = port.next().await?;
        }
        let first = |rows: &RecordBatch| {
            (
                rows["expert_id"].as_primitive::<Int64Type>().value(0) as usize,
                rows["key"].as_string::<i32>().value(0).into(),
            )
        };
        Ok(self.rest.as_ref().map(first))
    }

    /// Some more rows with this key, if there are any.
    async fn take(&mut self, port: &mut Port, key: &str) -> Result<Option<RecordBatch>> {
        self.peek(port).await?;
        let Some(rest) = &mut self.rest else { return Ok(None) };
        let count = rest["key"].as_string::<i32>().iter().take_while(|other| *other == Some(key)).count();
        let run = rest.slice(0, count);
        *rest = rest.slice(count, rest.num_rows() - count);
        Ok((count > 0).then_some(run))
    }
}

impl ScoreSeries {
    fn state(
        &self,
        series: &Series,
        mut predictor: Option<&mut Predictor>,
        rows: &RecordBatch,
    ) -> Result<Vec<ArrayRef>> {
        let (wanted, times) = (&self.reading.wanted, rows["time"].as_primitive::<Float64Type>().values());
        let numbers: Vec<Vec<f64>> = rows["numbers"]
            .as_binary::<i32>()
            .iter()
            .flatten()
            .map(|packed| floats(packed).collect())
            .collect();
        let queries =
            Vec::from_iter(times.iter().zip(&numbers).map(|(time, numbers)| (*time, &numbers[1..])));
        let timed = queries.iter().copied().filter(|(time, _)| !time.is_nan());
        let predictions =
            predictor.as_mut().map(|predictor| predictor.predict(&Vec::from_iter(timed))).transpose()?;
        let mut predictions = predictions.into_iter().flatten();
        let say = |time: &f64| match (!time.is_nan()).then(|| predictions.next()) {
            None => (series.shared.stranger(), Some(Caveat::NoTime)),
            Some(None) => (series.shared.stranger(), Some(Caveat::UnknownSeries)),
            Some(Some(found)) if !series.shared.calendar.is_open(*time) => {
                (found.outcomes, Some(Caveat::Closed))
            }
            Some(Some(found)) if !series.is_measured_at(found.lead) => {
                (found.outcomes, Some(Caveat::FarAhead))
            }
            Some(Some(found)) => {
                (found.outcomes, (wanted.is_evaluation && found.lead == 0.0).then_some(Caveat::InHistory))
            }
        };
        let (outcomes, caveats): (Vec<Outcomes>, Vec<Option<Caveat>>) = times.iter().map(say).unzip();
        if let Some(caveat) =
            caveats.iter().flatten().find(|caveat| wanted.strict && caveat.is_a_difference())
        {
            let words = caveat.in_words(&self.reading, rows["key"].as_string::<i32>().value(0));
            return Err(Error::input(format!(
                "some rows {words}; correct the table, train again, or turn `strict` off"
            )));
        }
        let codes = UInt8Array::from_iter(caveats.iter().map(|caveat| caveat.map(|caveat| caveat as u8)));
        let mut stated = vec![Arc::clone(&rows["row_id"]), Arc::new(codes)];
        for &output in &wanted.outputs {
            match output {
                Output::Prediction | Output::Components => {
                    stated.extend(columns(series, output, &outcomes, wanted.level, wanted.latent))
                }
                Output::PValue => {
                    let p_value = |(row, numbers): (&Outcomes, &Vec<f64>)| {
                        (!numbers[0].is_nan()).then(|| row.p_value(numbers[0]))
                    };
                    stated
                        .push(Arc::new(Float64Array::from_iter(outcomes.iter().zip(&numbers).map(p_value))));
                }
                Output::Uncertain => stated.push(Arc::new(BooleanArray::from_iter(
                    caveats.iter().map(|caveat| Some(caveat.is_some())),
                ))),
                Output::Reasons => {
                    stated.extend(reasons::of_series(predictor.as_deref_mut(), &queries, &outcomes)?)
                }
                Output::Trivial => {
                    let targets = Vec::from_iter(numbers.iter().map(|numbers| numbers[0]));
                    stated.extend(trivial::of_series(predictor.as_deref(), times, &targets, &outcomes));
                }
                Output::Actual | Output::Judged | Output::OutOfRange => {}
            }
        }
        Ok(stated)
    }
}

impl Step for ScoreSeries {
    const NAME: &str = "ScoreSeries";
    const INPUT_ORDER: &[&str] = &["expert_id", "key", "time"];

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        let outputs = self.reading.wanted.outputs.iter().filter(|output| !output.is_of_row());
        let own = [Field::new("row_id", DataType::Int64, true), Field::new(CAVEAT, DataType::UInt8, true)];
        Arc::new(Schema::new(Vec::from_iter(
            own.into_iter().chain(outputs.flat_map(|output| output.fields(&self.reading.specification))),
        )))
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let specification = &self.reading.specification;
        let series = specification.series.as_ref().ok_or_else(|| Error::failed("the model has no series"))?;
        let mut reader =
            ExpertReader::open(Arc::clone(&port.runtime), &self.folder, &specification.method.experts)
                .await?;
        let (mut runs, mut open, mut stated) =
            (Runs { rest: port.next().await? }, (None, Vec::<History>::new()), Gathered::default());
        while let Some((expert, key)) = runs.peek(port).await? {
            if open.0 != Some(expert) {
                open = (Some(expert), Series::read(&mut reader, expert).await?);
                port.hold(open.1.iter().map(|history| 8 * history.len() * (2 + history.width)).sum());
            }
            let history = open.1.iter().find(|history| history.key == key);
            let mut predictor = history.map(|history| Predictor::new(&series.shared, history)).transpose()?;
            while let Some(rows) = runs.take(port, &key).await? {
                stated.push(port, self.state(series, predictor.as_mut(), &rows)?).await?;
            }
        }
        stated.flush(port).await
    }
}
