//! Finds a target's classes, and numbers them.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

use super::keys::shortest;
use super::numbers::{finite_values, read_text};
use super::observation::Classes;
use super::training_table::TARGET;
use crate::dataflow::{BatchFiles, Port, Runner, Step, findings_schema};
use crate::files::{Annotation, counted, lookalikes, missing_words, quoted};
use crate::{Error, Result};

const MOST_CLASSES: usize = 100;

/// Each value as the text that names its class.
pub(super) fn read_labels(column: &ArrayRef, field: &Field) -> Result<Vec<Option<String>>> {
    if !column.data_type().is_numeric() {
        return Ok(read_text(column, field)?
            .as_string::<i32>()
            .iter()
            .map(|label| Some(label?.to_string()))
            .collect());
    }
    let texts = cast(column, &DataType::Utf8)?;
    let label = |(value, text): (Option<f64>, Option<&str>)| {
        Some(if value? == 0.0 { "0" } else { shortest(text?) }.to_string())
    };
    Ok(finite_values(column, field.name())?.into_iter().zip(texts.as_string::<i32>()).map(label).collect())
}

#[derive(Default, Serialize, Deserialize)]
struct Census {
    /// The rows of the first labels, of which there may be one too many.
    labels: BTreeMap<String, u64>,
    rows: u64,
    /// How many of the labels are no numbers, and the least of those.
    words: (u64, Option<String>),
}

impl Census {
    fn add(&mut self, label: String, rows: u64) {
        *self.labels.entry(label).or_default() += rows;
        if self.labels.len() > MOST_CLASSES + 1 {
            self.labels.pop_last();
        }
    }

    fn add_words(&mut self, rows: u64, least: Option<&String>) {
        self.words.0 += rows;
        if least.is_some() && self.words.1.as_ref().is_none_or(|known| least < Some(known)) {
            self.words.1 = least.cloned();
        }
    }
}

/// The classes of the first column. `is_asked` says that the options ask for classes. Without that, a boolean that
/// never varies has none.
pub(super) async fn find_classes(
    runner: &Runner,
    table: &BatchFiles,
    is_asked: bool,
) -> Result<Option<Classes>> {
    let mut census = Census::default();
    for found in runner.findings::<Census>(table.scan(runner).await?.step(ListClasses {})?).await? {
        census.rows += found.rows;
        census.add_words(found.words.0, found.words.1.as_ref());
        found.labels.into_iter().for_each(|(label, rows)| census.add(label, rows));
    }
    let field = table.schema().field(TARGET);
    let (name, is_boolean) = (quoted(field.name()), field.data_type() == &DataType::Boolean);
    let refuse = |reason: String| Err(Error::input(format!("the target {name} {reason}")));
    match (&census.words, census.labels.len()) {
        ((words, Some(word)), _) if !is_asked && 2 * words < census.rows => {
            return refuse(format!(
                "holds numbers as text, but for {} such as {}, which is not a number; correct that and cast the column, or if \
                 these are classes, set `task` (--task) to classification",
                counted(*words, "cell"),
                quoted(word)
            ));
        }
        (_, ..2) if is_boolean && !is_asked => return Ok(None),
        (_, 0) => return refuse("has no value in any row, or there are no rows to train on".into()),
        (_, 1) => {
            let only = String::from_iter(census.labels.into_keys());
            return refuse(format!(
                "is {} in every row, so there are no classes to tell apart; add rows of another class",
                quoted(&only)
            ));
        }
        (_, count) if count > MOST_CLASSES => {
            return refuse(format!(
                "has more than {MOST_CLASSES} classes; merge the rare ones, or if they are quantities, cast the column and leave `task` (--task) out"
            ));
        }
        _ => {}
    }
    let mut by_rows = Vec::from_iter(&census.labels);
    by_rows.sort_by_key(|(_, rows)| std::cmp::Reverse(**rows));
    if let Some((usual, rare)) = lookalikes(by_rows.into_iter().map(|(label, _)| label.as_str())) {
        log::warn!(
            "the target {name} has both {} and {}, which count as two classes",
            quoted(usual),
            quoted(rare)
        );
    }
    let (mut labels, is_numeric) =
        (Vec::from_iter(census.labels.into_keys()), field.data_type().is_numeric());
    if is_numeric {
        let value = |label: &String| label.parse().unwrap_or(f64::NAN);
        labels.sort_by(|a, b| value(a).total_cmp(&value(b)));
    }
    Ok(Some(Classes {
        labels,
        data_type: if is_numeric || is_boolean { field.data_type() } else { &DataType::Utf8 }.to_string(),
        missing_words: if Annotation::MissingWords.is_on(field) { missing_words() } else { Vec::new() },
        as_number: is_boolean && !is_asked,
    }))
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ListClasses {}

impl Step for ListClasses {
    const NAME: &str = "ListClasses";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        findings_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut census = Census::default();
        while let Some(batch) = port.next().await? {
            for label in
                read_labels(batch.column(TARGET), batch.schema_ref().field(TARGET))?.into_iter().flatten()
            {
                census.rows += 1;
                if label.parse::<f64>().is_err() {
                    census.add_words(1, Some(&label));
                }
                census.add(label, 1);
            }
        }
        port.report(&census).await
    }
}

/// Replaces each label by its position among these.
#[derive(Serialize, Deserialize)]
pub(crate) struct NumberClasses(pub(super) Vec<String>);

impl Step for NumberClasses {
    const NAME: &str = "NumberClasses";

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        let mut fields = input.fields().to_vec();
        fields[TARGET] = Arc::new(Field::new(fields[TARGET].name(), DataType::Float64, true));
        Arc::new(Schema::new(fields))
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let numbers: BTreeMap<&String, f64> = self.0.iter().zip((0..).map(f64::from)).collect();
        while let Some(batch) = port.next().await? {
            let labels = read_labels(batch.column(TARGET), batch.schema_ref().field(TARGET))?;
            let mut columns = batch.columns().to_vec();
            let number = |label: Option<String>| numbers.get(&label?).copied();
            columns[TARGET] = Arc::new(labels.into_iter().map(number).collect::<Float64Array>());
            port.emit(columns).await?;
        }
        Ok(())
    }
}
