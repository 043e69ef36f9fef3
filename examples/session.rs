//! Trains a model and predicts with it from a Rust program: `cargo run --example session`.

use std::sync::Arc;

use dgp::arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch};
use dgp::arrow::datatypes::Float64Type;
use dgp::arrow::util::pretty::pretty_format_batches;
use dgp::{Session, SessionOptions};
use futures::TryStreamExt;

fn floats(values: impl IntoIterator<Item = f64>) -> ArrayRef {
    Arc::new(Float64Array::from_iter_values(values))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let warehouse = tempfile::tempdir()?;
    let options = SessionOptions::default().with_warehouse(warehouse.path().to_string_lossy());
    let session = Session::open(options).await?;

    // Two days of noisy temperatures. SQL can name rows in memory, as it can a 'path'.
    let hours = (0..192).map(|quarter| f64::from(quarter) / 4.0);
    let celsius =
        |hour: f64| 15.0 - 6.0 * (hour * std::f64::consts::TAU / 24.0).cos() + rand::random_range(-1.0..1.0);
    let readings = [("hour", floats(hours.clone())), ("celsius", floats(hours.map(celsius)))];
    session.register_table("readings", vec![RecordBatch::try_from_iter(readings)?])?;

    session.sql("CREATE MODEL weather OPTIONS (target = 'celsius') AS SELECT * FROM readings").await?;
    println!("{}", pretty_format_batches(&session.sql("SELECT * FROM evaluate(weather)").await?)?);

    // `stream` binds parameters and gives rows as they are computed. Past the data, the interval widens.
    let wanted = RecordBatch::try_from_iter([("hour", floats([12.0, 30.0, 72.0]))])?;
    session.register_table("wanted", vec![wanted])?;
    let sql = "SELECT hour, predicted_celsius, predicted_celsius_lower, predicted_celsius_upper
               FROM predict($model, wanted, level => $level)";
    let mut predictions = session.stream(sql, &[("model", "weather"), ("level", "0.9")]).await?;
    while let Some(batch) = predictions.try_next().await? {
        for row in 0..batch.num_rows() {
            let [hour, mean, lower, upper] =
                [0, 1, 2, 3].map(|column| batch.column(column).as_primitive::<Float64Type>().value(row));
            println!("hour {hour}: {mean:.1} °C, and with 90% probability {lower:.1} to {upper:.1}");
        }
    }
    drop(predictions);
    session.close().await;
    Ok(())
}
