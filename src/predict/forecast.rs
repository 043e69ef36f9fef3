//! The relation `forecast`: a scan of a model's series, each of which gives its next rows.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, StringArray};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, ident};
use dgp_series::{History, Predictor};
use serde::{Deserialize, Serialize};

use super::outputs::Output;
use super::relations::prediction_columns;
use super::{ScoreOptions, series};
use crate::dataflow::{Gathered, Port, Step, StoredSchema, scan_flow};
use crate::features::key_values;
use crate::files::quoted;
use crate::model::{Model, Series};
use crate::{Error, Result};

pub(crate) const FORECAST: &str = "forecast";
pub(crate) const FORECAST_OPTIONS: &[&str] = &["horizon", "level", "latent", "components", "prefix"];
const LEVEL: f64 = 0.95;

/// In the order of the keys, then of the times.
pub(crate) fn forecast(model: &Model, options: &ScoreOptions) -> Result<LogicalPlan> {
    let (specification, name) = (model.specification(), &model.name);
    let Some(series) = &specification.series else {
        return Err(Error::input(format!(
            "`{name}` is not a model of series, so it cannot forecast; train it with `time` (--time)"
        )));
    };
    if let [_, inputs @ ..] = &specification.encoder.features[..]
        && !inputs.is_empty()
    {
        return Err(Error::input(format!(
            "`{name}` needs the future values of {}, so give `predict` a table of the times with those; to use `forecast`, \
             train without them (--exclude)",
            inputs.iter().map(|input| quoted(&input.name)).collect::<Vec<_>>().join(", ")
        )));
    }
    let mut fields = Vec::new();
    for column in series.keys.iter().chain([&series.time]) {
        fields.push(Field::new(&column.name, column.data_type()?, true));
    }
    let order: Vec<_> = fields.iter().map(|field| ident(field.name()).sort(true, false)).collect();
    let components = series.components().into_iter().map(|(name, _)| name).filter(|_| options.components);
    for mut name in
        prediction_columns(specification, options.prefix.as_deref(), "").into_iter().chain(components)
    {
        while fields.iter().any(|field| *field.name() == name) {
            name += "_2";
        }
        fields.push(Field::new(name, DataType::Float64, true));
    }
    let step = ForecastSeries {
        series: series.clone(),
        horizon: options.horizon.unwrap_or(series.shared.horizon),
        level: options.level.unwrap_or(LEVEL),
        latent: options.latent,
        components: options.components,
        schema: StoredSchema(Arc::new(Schema::new(fields))),
    };
    if options.horizon.is_some() && !series.is_measured_at(step.horizon as f64) {
        log::warn!("the last of these forecasts lie {}", series.unmeasured());
    }
    // The version is in the plan's text, by which a pipeline tells whether its query has changed.
    let (schema, own) = (Arc::clone(&step.schema.0), model.clone());
    let scan = scan_flow(&model.reference(), schema, move |partitions| {
        own.specification().method.experts.read_in(&own.folder, partitions, partitions)?.step(step.clone())
    })?;
    Ok(LogicalPlanBuilder::from(scan).sort(order)?.alias(FORECAST)?.build()?)
}

/// Turns experts into their series' forecasts.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ForecastSeries {
    series: Series,
    horizon: usize,
    level: f64,
    latent: bool,
    components: bool,
    schema: StoredSchema,
}

impl ForecastSeries {
    /// From seconds, or from plain numbers.
    fn time_column(&self, times: &[f64]) -> Result<ArrayRef> {
        let kind = self.schema.0.field(self.series.keys.len()).data_type();
        let whole = |times_one: f64, then: i64| {
            let whole = |time: &f64| {
                Some((time * times_one).round())
                    .filter(|whole| whole.abs() < 9e15)
                    .and_then(|whole| (whole as i64).checked_mul(then))
            };
            times.iter().map(whole).collect::<Option<Vec<i64>>>().map(Int64Array::from)
        };
        let integers = match kind {
            DataType::Float64 => return Ok(Arc::new(Float64Array::from(times.to_vec()))),
            DataType::Date32 => whole(1.0 / 86_400.0, 1),
            DataType::Timestamp(TimeUnit::Millisecond, _) => whole(1e3, 1),
            DataType::Timestamp(TimeUnit::Microsecond, _) => whole(1e3, 1000),
            DataType::Timestamp(TimeUnit::Nanosecond, _) => whole(1e3, 1_000_000),
            _ => whole(1.0, 1),
        };
        let column = integers
            .filter(|_| times.len() == self.horizon)
            .map(|integers| cast(&integers, kind))
            .transpose()?;
        column.filter(|column| column.null_count() == 0).ok_or_else(|| {
            Error::input(format!(
                "the forecasts would pass the last time that {kind} can hold; lower the horizon"
            ))
        })
    }

    fn rows(&self, history: &History) -> Result<Vec<ArrayRef>> {
        let times: Vec<f64> = self.series.shared.calendar.following(history).take(self.horizon).collect();
        let (mut columns, strictly) = (Vec::new(), CastOptions { safe: false, ..Default::default() });
        for (value, field) in key_values(&history.key).iter().zip(self.schema.0.fields()) {
            let values = StringArray::from_iter(std::iter::repeat_n(value.as_deref(), times.len()));
            columns.push(cast_with_options(&values, field.data_type(), &strictly)?);
        }
        columns.push(self.time_column(&times)?);
        let queries: Vec<(f64, &[f64])> = times.iter().map(|time| (*time, &[][..])).collect();
        let predictions = Predictor::new(&self.series.shared, history)?.predict(&queries)?;
        let outcomes: Vec<_> = predictions.into_iter().map(|prediction| prediction.outcomes).collect();
        for output in [Output::Prediction].into_iter().chain(self.components.then_some(Output::Components)) {
            columns.extend(series::columns(&self.series, output, &outcomes, self.level, self.latent));
        }
        Ok(columns)
    }
}

impl Step for ForecastSeries {
    const NAME: &str = "ForecastSeries";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        Arc::clone(&self.schema.0)
    }

    fn describe(&self) -> String {
        format!("{} steps of {} series", self.horizon, self.series.count)
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut forecasts = Gathered::default();
        while let Some(experts) = port.next().await? {
            for expert in experts["expert"].as_binary::<i64>().iter().flatten() {
                for history in History::read_all(expert)? {
                    forecasts.push(port, self.rows(&history)?).await?;
                }
            }
        }
        forecasts.flush(port).await
    }
}
